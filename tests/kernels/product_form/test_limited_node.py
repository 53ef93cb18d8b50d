"""Queue limits and reserved places in the convolution, against sums in high precision."""

import mpmath as mp
import numpy as np
import pytest

import fastqn as fq
from fastqn.kernels.product_form.window_sums import window_sums
from tests.reference.sharing import precise_node, random_node, solve_chain


@pytest.mark.parametrize("ratio", [1e-3, 0.7, 1.0, 1.3, 50.0])
@pytest.mark.parametrize("width", [1, 2, 7, 16, 45, 90])
def test_window_sums_keep_the_digits_of_small_values(ratio, width):
    values, rows = 10.0 ** np.random.default_rng(width).uniform(-100, 0, 70), np.empty((4, 70))
    weights = ratio ** np.arange(width) / max(ratio, 1) ** (width - 1)
    row = window_sums(values, ratio, width, rows, True)
    np.testing.assert_allclose(rows[row], np.convolve(values, weights)[:70], 1e-13, 1e-290)
    moments = np.convolve(values, weights * np.arange(width))[:70]
    np.testing.assert_allclose(rows[row + 2], moments, 1e-13, 1e-290)


def switch(loads, buffer, **policy):
    node = fq.Node(buffer=buffer, service_rates=1.0, split=loads / loads.sum(), **policy)
    return fq.Network(nodes=[node], arrival_rate=loads.sum())


COLD = np.linspace(0.3, 0.8, 62)
# The loads, buffer, limits and reserved places, and the digits that the reference needs.
SWITCHES = {
    "hot ports that fill the buffer": (
        [1.5, 1.2, *COLD],
        10_000,
        [6000, 7000, *[190] * 62],
        3,
        1300,
    ),
    "hot ports within their limits": (
        [1.5, 0.97, *COLD],
        10_000,
        [2000, 7500, *[200] * 62],
        0,
        1800,
    ),
    "all overloaded": (np.linspace(1.1, 3, 16), 1500, np.arange(100, 260, 10), 20, 900),
    "flooded": (np.geomspace(1e3, 1e9, 6), 200, [60] * 6, [0, 5, 0, 5, 0, 5], 2200),
    "reserved beside a hot port": ([4, 0.01, 0.5], 500, [500] * 3, [0, 50, 300], 300),
    "nearly idle": ([1e-9, 2e-12, 3e-10], 12, [6, 5, 9], [1, 0, 2], 150),
}


@pytest.mark.needs_jit
@pytest.mark.parametrize("name", SWITCHES)
def test_a_switch_is_right_to_ten_digits(name):
    loads, buffer, limits, reserved, digits = SWITCHES[name]
    loads, reserved = np.array(loads, float), np.broadcast_to(reserved, len(loads))
    policy = {"queue_limits": limits, "reserved": reserved}
    logarithm, truths = precise_node(loads, buffer, limits, reserved, [0, 1, 2], digits)
    found = fq.solve(switch(loads, buffer, **policy))
    assert not found.warnings
    for value in fq.log_normalization(loads, buffer, **policy), found.nodes.log_normalization[0]:
        assert value == pytest.approx(logarithm, rel=1e-12, abs=0)
    for queue, truth in truths.items():
        own = found.queues.blocking[queue], found.queues.mean_number[queue]
        np.testing.assert_allclose(own, truth, rtol=1e-10)
    if name in ("hot ports within their limits", "reserved beside a hot port"):
        assert 0 < found.queues.blocking[:3].min() < 1e-95


def test_a_complete_partition_is_separate_queues():
    loads, places = np.array([0.2, 1.0 + 1e-9, 30.0]), [100, 40, 7]
    found = fq.solve(switch(loads, sum(places), reserved=places))
    weights = [
        [mp.mpf(load) ** n for n in range(k + 1)] for load, k in zip(loads, places, strict=True)
    ]
    np.testing.assert_allclose(
        found.queues.blocking, [float(w[-1] / sum(w)) for w in weights], 1e-12
    )


def test_a_limit_that_never_binds_changes_nothing():
    loads = np.linspace(0.5, 1.3, 9)
    plain, limited = (fq.solve(switch(loads, 300, queue_limits=limit)) for limit in (None, 300))
    for path in "sojourn_time", "queues.blocking", "queues.mean_time", "nodes.log_normalization":
        np.testing.assert_allclose(limited[path], plain[path], 1e-12)


@pytest.mark.parametrize("seed", range(16))
def test_a_node_with_pools_and_abandonment_matches_its_chain(seed):
    random = np.random.default_rng(seed)
    model = fq.Network(nodes=[random_node(random, 9)], arrival_rate=10 ** random.uniform(-0.5, 1.5))
    model = model.with_values({"nodes.abandonment_rate": 0.4 * (seed % 3 == 0)})
    found, truth = fq.solve(model), solve_chain(model)
    np.testing.assert_allclose(found.node_distribution(0), truth.pop("totals"), 1e-8, 1e-14)
    np.testing.assert_allclose(
        found.queue_distribution(0, 0), truth.pop("first queue"), 1e-8, 1e-14
    )
    for path, value in truth.items():
        np.testing.assert_allclose(found[path], value, 1e-8, 1e-14, err_msg=path)
    timed = model.with_values({"nodes.target_wait": 0.5})
    for path in "nodes.waiting_time", "nodes.service_level", "delivered_time":
        np.testing.assert_allclose(
            fq.solve(timed)[path], fq.solve(timed, "exact")[path], 1e-8, 1e-14
        )
