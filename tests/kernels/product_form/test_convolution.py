import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpmath import mp

import fastqn as fq
from tests.reference import product_form as reference

LOADS = st.one_of(st.sampled_from([0.0, 1.0, 0.5]), st.floats(-6, 6).map(lambda x: 10**x))
QUEUES = st.lists(st.tuples(LOADS, st.sampled_from([1, 1, 2, 3, 7, 60])), min_size=1, max_size=5)


def one_node(loads, servers, buffer):
    """A loss node whose queues have these loads."""
    rate = float(np.sum(loads))
    node = fq.Node(
        buffer=buffer,
        service_rates=np.ones(len(loads)),
        split=np.divide(loads, rate),
        servers=servers,
    )
    return fq.solve(fq.Network(nodes=[node], arrival_rate=rate))


def close(value, truth, tolerance=1e-10):
    return abs(value - truth) <= tolerance * abs(truth)


@given(QUEUES, st.integers(0, 40))
def test_log_normalization_matches_the_definition(queues, buffer):
    loads, servers = zip(*queues, strict=True)
    truth = mp.log(mp.fsum(reference.totals(loads, servers, buffer)))
    assert close(fq.log_normalization(loads, buffer, servers), truth, 1e-13)


@pytest.mark.parametrize("seed", range(12))
def test_every_distribution_matches_the_enumerated_states(seed):
    rng = np.random.default_rng(seed)
    loads, servers = 10 ** rng.uniform(-3, 2, 4), rng.choice([1, 2, 3, 9], 4)
    weights = reference.state_weights(loads, servers, 7)
    states = np.array(list(weights))
    chances = np.array([float(weight / mp.fsum(weights.values())) for weight in weights.values()])
    found = one_node(loads, servers, 7)
    occupancy = np.bincount(states.sum(axis=1), chances)
    np.testing.assert_allclose(found.node_distribution(0), occupancy, rtol=1e-12)
    np.testing.assert_allclose(found.queues.mean_number, chances @ states, rtol=1e-12)
    for queue in range(4):
        marginal = np.bincount(states[:, queue], chances)
        np.testing.assert_allclose(found.queue_distribution(0, queue), marginal, rtol=1e-12)


@pytest.mark.needs_jit
@pytest.mark.parametrize("load", [1e-6, 0.99, 1.0, 1e6])
@pytest.mark.parametrize("servers", [1, 2])
def test_a_thousand_equal_queues_with_the_largest_buffer(load, servers):
    truth = mp.log(mp.fsum(reference.equal_totals(load * servers, 1000, 100_000, servers)))
    assert close(fq.log_normalization([load * servers] * 1000, 100_000, servers), truth)


@pytest.mark.needs_jit
def test_a_thousand_unlike_queues_keep_the_digits_of_a_tiny_blocking():
    loads = np.append(np.random.default_rng(1).uniform(0, 0.9, 999), 0.997)
    whole = reference.distinct_constant(loads, 100_000)
    assert close(fq.log_normalization(loads, 100_000), mp.log(whole), 1e-13)
    # g(N) by partial fractions. The other poles' terms are smaller by (0.9 / 0.997) ** N.
    with mp.workdps(300):
        poles = [mp.mpf(float(load)) for load in loads]
        full = poles[-1] ** 100_999 / mp.fprod(poles[-1] - pole for pole in poles[:-1])
    blocking = one_node(loads, 1, 100_000).nodes.blocking[0]
    assert 0 < blocking < 1e-100
    assert close(blocking, full / whole)


@pytest.mark.needs_jit
def test_loads_across_twelve_orders_of_magnitude():
    loads = 10 ** np.random.default_rng(2).uniform(-6, 6, 200)
    truth = mp.log(reference.distinct_constant(loads, 100_000))
    assert close(fq.log_normalization([*loads, 0.0, 0.0], 100_000), truth, 1e-13)


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    ("loads", "servers", "buffer"),
    [([2.9999, 0.5, 1.9997], [3, 1, 2], 30_000), ([390.0, 140.0, 1e-6], [400, 150, 30], 700)],
)
def test_large_pools(loads, servers, buffer):
    g = reference.totals_with_tails(loads, servers, buffer)
    total, found = mp.fsum(g), one_node(loads, servers, buffer)
    assert close(found.nodes.log_normalization[0], mp.log(total))
    assert close(found.nodes.blocking[0], g[-1] / total)
    assert close(found.nodes.mean_number[0], mp.fdot(range(buffer + 1), g) / total)
    for queue, mean in enumerate(found.queues.mean_number):
        assert close(mean, found.queue_distribution(0, queue) @ np.arange(buffer + 1))


@pytest.mark.needs_jit
def test_one_pool_as_large_as_its_buffer_is_erlangs_loss_system():
    loss = mp.mpf(1)
    for count in range(1, 100_001):
        loss = 97_000 * loss / (count + 97_000 * loss)
    found = one_node([97_000.0], [100_000], 100_000)
    assert close(found.nodes.blocking[0], loss)
    assert close(found.queues.mean_time[0], 1.0)


def test_no_load_and_no_buffer_give_zero():
    assert fq.log_normalization([0, 0], 50, [1, 4]) == fq.log_normalization([3.0], 0) == 0.0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([-1.0], 5), "loads.0"),
        (([1.0, math.nan], 5), "loads.1"),
        (([], 5), "loads"),
        (([1.0], 2.5), "buffer"),
        (([1.0], 5, [0]), "servers.0"),
        (([1.0], 5, [1, 2]), "servers has length 2"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(fq.InputError, match=message):
        fq.log_normalization(*arguments)
