import collections
import itertools

import numpy as np
import pytest

import fastqn as fq
from fastqn._engines.exact.chain import NodeChain
from fastqn.kernels.exact import state_space as labels
from tests.reference import chain, sharing
from tests.reference.networks import chain_sized_network, written_out


def explored(model, starts=None):
    """The chain, given far too little room at first, and each state's numbers."""
    found = NodeChain(model._flat, 0, starts=starts)
    return found, [tuple(row) for row in found.number.tolist()]


@pytest.mark.parametrize("policy", [None, "constant", "classical"])
@pytest.mark.parametrize("seed", range(9))
def test_the_moves_are_those_of_the_chain_written_out(seed, policy):
    model = chain_sized_network(seed, policy)
    (found, numbers), size = explored(model), int(policy is not None)
    states, moves, _, blocked = chain.written_chain(written_out(model), largest_orbit=2)
    truth, rates = collections.Counter(), collections.Counter()
    for origin, target, rate in moves:
        (before, orbit), (after, later) = states[origin], states[target]
        if orbit == size and before in numbers and rate > 1e-15:
            truth[before, after, later - orbit] += rate
    full_rates = found.rates * np.where(found.retried, model._flat.retries.rate, 1)
    for move, rate in zip(found.moves, full_rates, strict=True):
        rates[numbers[move["origin"]], numbers[move["target"]], int(move["rise"])] += rate
    assert rates == pytest.approx(truth, rel=1e-12)
    refused = full_rates * (found.moves["outcome"] == labels.IS_BLOCKED)
    by_state = [blocked[states.index((own, size))].sum() for own in numbers]
    np.testing.assert_allclose(np.bincount(found.moves["origin"], refused), by_state, rtol=1e-12)


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_admission_follows_the_sharing_policy(seed, dynamic):
    node = sharing.random_node(np.random.default_rng(seed), 5, dynamic)
    found, numbers = explored(fq.Network(nodes=[node], arrival_rate=1))
    arrivals = found.moves[found.moves["event"] == labels.ON_ARRIVAL]
    pairs = itertools.product(numbers, range(len(node.service_rates)))
    assert list(arrivals["outcome"] == labels.JOINS) == [sharing.admits(node, *p) for p in pairs]


def test_a_customer_who_abandons_retries_or_gives_up():
    node = fq.Node(buffer=3, service_rates=[2], abandonment_rate=5)
    orbit = {"rate": 1, "persistence": 0.25}
    found, numbers = explored(fq.Network(nodes=[node], arrival_rate=1, orbit=orbit))
    abandons = found.moves["outcome"] == labels.ABANDONS
    waiting = np.maximum(np.ravel(numbers) - 1, 0)
    assert found.leaving(abandons & (found.moves["rise"] == 1)) == pytest.approx(1.25 * waiting)
    assert found.leaving(abandons & (found.moves["fate"] == labels.GIVES_UP)) == pytest.approx(
        3.75 * waiting
    )


def test_a_server_that_is_taken_away_finishes_its_customer():
    node = fq.Node(buffer=4, servers=2, service_rates=[1])
    # A row has those in service, those waiting, and the one source of arrivals.
    starts = np.array([[3, 1, 1], [1, 2, 1], [2, 1, 1]])
    found, _ = explored(fq.Network(nodes=[node], arrival_rate=1), starts)
    assert found.states[found.start_numbers].tolist() == [[3, 1, 1], [2, 1, 1], [2, 1, 1]]
    (service,) = found.moves[(found.moves["origin"] == 0) & (found.moves["sink"] < 0)]
    assert (service["rate"], found.states[service["target"]].tolist()) == (3, [2, 1, 1])
