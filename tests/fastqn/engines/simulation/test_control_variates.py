import numpy as np
import pytest

import fastqn as fq
from fastqn._engines.simulation.lane_customers import CustomerLanes
from fastqn._engines.simulation.stopping import relative_error
from tests.reference.classes import random_classes
from tests.reference.coverage import small_network, two_classes
from tests.reference.statistics import assert_near

pytestmark = pytest.mark.needs_jit


@pytest.mark.parametrize(
    ("setting", "paths"),
    [
        (lambda: small_network(0.8), ["sojourn_time", "orbit_size", "nodes.blocking"]),
        (lambda: small_network(0.8, {"orbit": None}), ["sojourn_time", "loss_probability"]),
        (two_classes, ["sojourn_time", "orbit_size", "nodes.blocking"]),
    ],
)
def test_intervals_are_narrower_and_still_hold_the_truth(setting, paths):
    model, truth, _ = setting()
    controlled, plain = (fq.simulate(model, seed=1, control_variates=on) for on in (True, False))
    assert (controlled.control_variates, plain.control_variates) == (True, False)
    for path in paths:
        assert_near(controlled[path], truth[path], 0.01, path)
        assert relative_error(controlled[path]) < relative_error(plain[path]) / 2, path


@pytest.mark.parametrize("policy", ["lost", "classical", "constant"])
def test_with_classes_every_control_has_mean_zero(policy):
    model = random_classes(2, size=3, buffers=(2, 5), policy=policy, load=0.5)
    simulator = CustomerLanes(model._flat, controlled=True)
    batch = simulator.start(np.random.SeedSequence(1))
    batch.advance(200 * simulator.stride)
    batch.reset()
    batch.advance(4000 * simulator.stride)
    sums = batch.totals.controls
    assert np.count_nonzero(sums.std(axis=1)) > 20
    assert np.all(np.abs(sums.mean(axis=1)) <= 5.5 * sums.std(axis=1) / np.sqrt(sums.shape[1]))


def test_other_models_are_simulated_without_them(symmetric):
    model = symmetric.with_values({"nodes.service": "deterministic"})
    assert not fq.simulate(model, customers=10_000, seed=1).control_variates


def test_the_switch_must_be_true_or_false(symmetric):
    with pytest.raises(fq.InputError, match="control_variates"):
        fq.simulate(symmetric, control_variates="no")


@pytest.mark.needs_jit
@pytest.mark.parametrize("rare", [1e-5, 1e-7, 1e-9])
@pytest.mark.parametrize("way", ["entry", "routing", "split"])
def test_a_path_that_is_hardly_ever_taken_biases_nothing(way, rare):
    fields = {"entry": [1, 0], "routing": [[0, 0], [0, 0]], "split": [1, 0]}
    fields[way] = [[0, rare], [0, 0]] if way == "routing" else [1 - rare, rare]
    first = fq.Node(buffer=5, servers=2, service_rates=[0.2, 0.1], split=fields.pop("split"))
    nodes = [first, fq.Node(buffer=2, service_rates=[0.6])]
    model = fq.Network(nodes=nodes, arrival_rate=0.2, orbit={"rate": 0.06}, **fields)
    found, true = fq.simulate(model, seed=1).sojourn_time, fq.solve(model, "exact").sojourn_time
    assert abs(found.mean - true) < found.high - found.low
