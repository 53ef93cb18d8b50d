"""`target_wait` only asks for a measure: it changes no engine, no other number and no warning."""

import numpy as np
import pytest

import fastqn as fq
from fastqn.kernels.outcomes import SYSTEM_NAMES

TARGET = {"nodes.target_wait": 1.5}
SYMMETRIC = fq.example("symmetric")
POOL = fq.Network(nodes=[fq.Node(buffer=9, service_rates=[1.0, 0.5], servers=2)], arrival_rate=1.5)
MODELS = {
    "trusted": SYMMETRIC,
    "congested": SYMMETRIC.with_values({"arrival_rate": 4.3}),
    "classes": fq.example("crossing"),
    "losses": POOL,
    "small": POOL.with_values({"orbit": {"rate": 0.5}}),
}
CALLS = [(name, "decomposition", {}) for name in MODELS] + [
    ("trusted", "decomposition", {"algorithm": "substitution", "history": True}),
    *((name, "refined", {}) for name in ("trusted", "congested", "small")),
    *((name, method, {}) for name in ("losses", "small") for method in ("exact", "auto")),
]


@pytest.mark.parametrize(("name", "method", "options"), CALLS)
def test_a_solution_gains_a_service_level_and_nothing_else(name, method, options):
    models = MODELS[name], MODELS[name].with_values(TARGET)
    plain, found = (fq.solve(model, method, **options) for model in models)
    assert plain.nodes.service_level is None
    assert np.all((found.nodes.service_level > 0) & (found.nodes.service_level < 1))
    assert found.warnings == plain.warnings
    assert found.convergence.algorithm == plain.convergence.algorithm
    for path in *SYSTEM_NAMES, "nodes.blocking", "nodes.waiting_time", "queues.mean_number":
        np.testing.assert_allclose(found[path], plain[path], 1e-12, err_msg=path)


@pytest.mark.parametrize("name", MODELS)
def test_derivatives_and_limits_stay_the_same(name):
    plain, targeted = MODELS[name], MODELS[name].with_values(TARGET)
    assert str(fq.stability(targeted)) == str(fq.stability(plain))
    found, expected = (fq.sensitivities(model).queues.derivative for model in (targeted, plain))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("name", ["trusted", "classes"])
def test_a_sweep_gives_the_levels_of_single_calls_and_changes_nothing_else(name):
    loads = {"arrival_rate": MODELS[name]._total_rate * np.array([0.5, 1.2, 9])}
    targeted = MODELS[name].with_values(TARGET)
    plain, found = fq.sweep(MODELS[name], loads), fq.sweep(targeted, loads)
    assert found.status.tolist() == plain.status.tolist()
    for path in "sojourn_time", "max_arrival_rate", "nodes.blocking":
        np.testing.assert_array_equal(found[path], plain[path])
    assert np.isnan(found["nodes.service_level"][2]).all()
    for levels, rate in zip(found["nodes.service_level"], loads["arrival_rate"][:2], strict=False):
        single = fq.solve(targeted.with_values({"arrival_rate": rate}))
        np.testing.assert_allclose(levels, single.nodes.service_level, 1e-8)


def test_only_a_node_with_a_target_has_a_level_and_it_is_exact_for_poisson_input():
    nodes = [POOL.nodes[0], fq.Node(buffer=4, service_rates=[1.0], target_wait=0.7)]
    model = fq.Network(nodes=nodes, arrival_rate=2.0)
    found, exact = (fq.solve(model, each).nodes.service_level for each in (None, "exact"))
    assert np.isnan(found[0])
    np.testing.assert_allclose(found, exact, 1e-10)


@pytest.mark.needs_jit
@pytest.mark.parametrize("name", ["trusted", "congested"])
def test_the_refined_level_is_near_the_simulated_one(name):
    model = MODELS[name].with_values(TARGET)
    truth = fq.simulate(model, customers=2e6, seed=1).nodes.service_level.mean.mean()
    np.testing.assert_allclose(fq.solve(model, "refined").nodes.service_level, truth, atol=0.02)
