import numpy as np
import pytest

import fastqn as fq
from fastqn._engines.simulation.lane_phases import PhaseLayout, PhaseSimulator
from fastqn._engines.simulation.stopping import relative_error
from fastqn._models.phase_type import phase_type
from tests.reference.coverage import classical_queue, erlang_pool
from tests.reference.networks import random_network
from tests.reference.statistics import assert_near

pytestmark = pytest.mark.needs_jit

ERLANG = {"dist": "erlang", "shape": 3}
# Given in no order, and with a phase that is never chosen. Its second moment is 2 × 4.51 / 1.45².
MIXED = {
    "dist": "hyperexponential",
    "probabilities": [0.25, 0.5, 0, 0.25],
    "means": [4, 0.2, 9, 1.4],
}


@pytest.mark.parametrize(("service", "second_moment"), [(ERLANG, 4 / 3), (MIXED, 9.02 / 1.45**2)])
def test_one_server_matches_its_formula_with_far_less_noise(service, second_moment):
    model, truth, _ = classical_queue(0.7, 0.5, service, second_moment)
    found, plain = (fq.simulate(model, seed=1, control_variates=on) for on in (True, False))
    assert (found.engine, found.control_variates) == ("phases", True)
    assert relative_error(found.sojourn_time) < relative_error(plain.sojourn_time) / 3
    for path, value in truth.items():
        assert_near(found[path], value, 0.01, path)
        assert_near(plain[path], value, 0.05, path)


@pytest.mark.parametrize("service", [ERLANG, MIXED])
def test_a_pool_loses_what_erlangs_formula_says(service):
    model, truth, _ = erlang_pool(service, 7, 5.0)
    found = fq.simulate(model, seed=2)
    assert found.engine == "phases"
    assert_near(found.loss_probability, truth["loss_probability"], 0.01)


@pytest.mark.parametrize("policy", ["lost", "classical", "constant"])
@pytest.mark.parametrize(("service", "gaps"), [(ERLANG, MIXED), (MIXED, ERLANG)])
def test_every_control_has_mean_zero(policy, service, gaps):
    model = random_network(2, size=3, buffers=(2, 5), policy=policy, load=0.4)
    values = {"nodes.service": service, "interarrival": gaps, "nodes.servers": 1}
    model = model.with_values(values | {"nodes.0.servers": 1 if policy == "lost" else 2})
    simulator = PhaseSimulator(PhaseLayout(model), controlled=True)
    batch = simulator.start(np.random.SeedSequence(1))
    batch.advance(500 * simulator.stride)
    batch.reset()
    batch.advance(20_000 * simulator.stride)
    sums = batch.totals.controls
    assert np.count_nonzero(sums[simulator.first_function :].std(axis=1)) > 10
    assert np.all(np.abs(sums.mean(axis=1)) <= 5.5 * sums.std(axis=1) / np.sqrt(sums.shape[1]))


@pytest.mark.parametrize(
    ("law", "phases"),
    [
        ({"dist": "gamma", "cv": 0.5}, 4),
        ({"dist": "gamma", "shape": 0.5}, None),
        ({"dist": "weibull", "shape": 2}, None),
        ({"dist": "hyperexponential", "probabilities": [0.5, 0.5], "means": [1, 1e9]}, None),
        (MIXED, 3),
    ],
)
def test_which_distributions_have_phases(law, phases):
    found = phase_type(fq.Distribution(**law))
    assert (found and found.start.size) == phases
    assert found is None or found.start @ found.remaining == pytest.approx(1)
