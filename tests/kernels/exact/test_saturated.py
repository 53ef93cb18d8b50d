import numpy as np
import pytest

import fastqn as fq
from fastqn._engines.exact.saturated import SaturatedNetwork
from tests.reference import limits, sharing
from tests.reference.networks import chain_sized_network, random_network


@pytest.mark.parametrize("policy", ["classical", "constant"])
@pytest.mark.parametrize("seed", range(9))
def test_the_limit_is_the_output_of_the_chain_written_out(seed, policy):
    model = chain_sized_network(seed, policy)
    limit = SaturatedNetwork(model._flat).limit()
    assert limits.exact_output(model.with_values({"arrival_rate": limit})) == pytest.approx(
        limit, rel=1e-4
    )


@pytest.mark.needs_jit
@pytest.mark.parametrize("policy", ["classical", "constant"])
@pytest.mark.parametrize("seed", range(12))
def test_the_band_solver_agrees_with_the_sparse_one(seed, policy):
    model = random_network(seed, size=1 + seed % 3, buffers=(1, 5), policy=policy)
    found, sparse = SaturatedNetwork(model._flat, np.inf), SaturatedNetwork(model._flat, 0)
    for rate in (model.arrival_rate, found.limit()):
        assert found.margin(rate) == pytest.approx(sparse.margin(rate), abs=1e-10)


@pytest.mark.parametrize("policy", ["classical", "constant"])
@pytest.mark.parametrize("seed", [1, 2, 5])
def test_the_flood_is_the_output_at_a_huge_arrival_rate(seed, policy):
    model = chain_sized_network(seed, policy).with_values({"entry": np.eye(1 + seed % 3)[-1]})
    truth = limits.exact_output(model.with_values({"arrival_rate": 1e6}))
    assert SaturatedNetwork(model._flat).flood() == pytest.approx(truth, rel=1e-4)


@pytest.mark.needs_jit
@pytest.mark.parametrize("rate", [1e-3, 1e3])
def test_probabilities_may_span_thousands_of_decades(rate):
    nodes = [fq.Node(buffer=1, service_rates=[rate]), fq.Node(buffer=2000, service_rates=[1])]
    model = fq.Network(
        nodes=nodes, arrival_rate=1e-4, entry=[1, 0], routing=[[0, 1], [0, 0]], orbit={"rate": 1}
    )
    assert SaturatedNetwork(model._flat).limit() == pytest.approx(min(rate, 1), rel=1e-12)


@pytest.mark.needs_jit
@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_retrials_refill_a_shared_buffer_as_a_huge_stream_would(seed, dynamic):
    model = sharing.random_network(seed, dynamic).with_values({"orbit": {"rate": 1}})
    flooded = model.with_values({"orbit": None, "arrival_rate": 1e9})
    truth = fq.solve(flooded, "exact").throughput
    assert SaturatedNetwork(model._flat).limit() == pytest.approx(truth, rel=1e-6)


def test_those_who_give_up_help_a_constant_orbit_to_drain():
    model = fq.RetrialQueue(arrival_rate=3, service_rate=2, retrial_rate=5, persistence=0.25)
    full = (3 + 5) / (3 + 5 + 2)
    drain = 5 * (1 - 0.25 * full) - 3 * 0.25 * full
    assert SaturatedNetwork(model._network._flat).margin(3) == pytest.approx(drain / 3)


@pytest.mark.needs_jit
def test_full_nodes_of_one_queue_add_no_states():
    nodes = [fq.Node(buffer=5, service_rates=[2], count=20_000)]
    model = fq.Network(nodes=nodes, arrival_rate=1, orbit={"rate": 1})
    assert SaturatedNetwork(model._flat).limit() == pytest.approx(40_000)


def test_a_large_chain_is_not_small(symmetric):
    assert not SaturatedNetwork(symmetric.with_values({"entry": [1, 0, 0, 0, 0]})._flat).small
