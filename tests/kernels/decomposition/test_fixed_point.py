import numpy as np
import pytest

import fastqn as fq
from fastqn._engines.decomposition.one_class import Decomposition
from fastqn.kernels.decomposition.fixed_point import FIND_RETRIALS
from fastqn.kernels.linear_algebra.flow_balance import DENSE_UP_TO
from tests.reference import decomposition as reference
from tests.reference.networks import random_network, written_out


def assert_balanced(model, found, tolerance=1e-9):
    net, nodes = written_out(model), found.nodes
    retrials = nodes.offered_rate @ nodes.blocking if model.orbit else 0.0
    inflow = net.arrival_rate * net.entry + retrials * net.retrial_entry
    inflow += nodes.carried_rate @ net.routing
    np.testing.assert_allclose(nodes.offered_rate, inflow, rtol=tolerance, atol=1e-270)
    served = model.arrival_rate * (1 - found.loss_probability)
    assert found.throughput == pytest.approx(served, rel=tolerance)


@pytest.mark.parametrize("seed", range(40))
def test_both_algorithms_match_the_papers_method(seed):
    model = random_network(seed)
    truth = reference.solve(model)
    for algorithm in ("newton", "substitution"):
        found = fq.solve(model, algorithm=algorithm, tolerance=1e-12)
        for path, value in truth.items():
            np.testing.assert_allclose(found[path], value, rtol=1e-9, atol=1e-300, err_msg=path)


@pytest.mark.needs_jit
@pytest.mark.parametrize("load", [1e-6, 0.5, 0.9999])
@pytest.mark.parametrize("buffers", [(1, 4), (1, 40), (500, 3000)])
def test_newton_converges_at_any_load(load, buffers):
    for seed in range(40):
        model = random_network(seed, buffers=buffers, load=load)
        found = fq.solve(model)
        assert_balanced(model, found)
        assert found.convergence.iterations < 80


@pytest.mark.parametrize("load", [0.05, 0.9999])
@pytest.mark.parametrize("seed", range(6))
def test_networks_too_large_to_factor(seed, load):
    model = random_network(seed, size=DENSE_UP_TO + 30, buffers=(2, 60), load=load)
    assert_balanced(model, fq.solve(model))


def test_the_sparse_solver_gives_the_delivered_time():
    model = random_network(3, size=DENSE_UP_TO + 1, policy="lost")
    truth = reference.solve(model)["delivered_time"]
    assert fq.solve(model).delivered_time == pytest.approx(truth, rel=1e-9)


@pytest.mark.needs_jit
@pytest.mark.parametrize("onward", [1.0, 0.1])
def test_a_long_chain_in_shuffled_order(onward):
    order = np.random.default_rng(0).permutation(400)
    routing = np.zeros((400, 400))
    routing[order[:-1], order[1:]] = onward
    model = fq.Network(
        nodes=[fq.Node(buffer=30, service_rates=[1.0], count=400)],
        arrival_rate=0.7,
        entry=np.eye(400)[order[0]],
        routing=routing,
        orbit=fq.Orbit(rate=1.0),
    )
    assert_balanced(model, fq.solve(model))


@pytest.mark.parametrize("seed", range(30))
def test_newton_converges_from_any_start(seed):
    model = random_network(seed, buffers=(1, 200), policy="classical", load=0.97)
    decomposition = Decomposition(model._flat)
    offered = decomposition.flows.offered
    decomposition.start(10 ** np.random.default_rng(seed).uniform(-8, 8, offered.size))
    decomposition._newton(FIND_RETRIALS, 1e-10, 100)
    np.testing.assert_allclose(offered, fq.solve(model).nodes.offered_rate, rtol=1e-8, atol=1e-200)


def test_the_history_of_substitution_is_the_papers_rising_sequence():
    model = random_network(5, policy="classical", load=0.8)
    found = fq.solve(model, algorithm="substitution", history=True).convergence
    assert found.history.shape[0] == found.iterations + 1
    assert not found.history[0].any()
    assert np.all(np.diff(found.history[:20], axis=0) >= 0)
    for before, after in zip(found.history[:20], found.history[1:], strict=False):
        np.testing.assert_allclose(after, reference.substitution_step(written_out(model), before))


def test_substitution_stops_on_its_error_not_on_its_step(symmetric):
    model = symmetric.with_values({"arrival_rate": 0.99 * 50 / 11})
    slow = fq.solve(model, algorithm="substitution", tolerance=1e-6)
    error = np.abs(slow.nodes.offered_rate / fq.solve(model).nodes.offered_rate - 1).max()
    assert error <= 1e-6
    assert slow.convergence.error == pytest.approx(error, rel=0.01)


@pytest.mark.needs_jit
@pytest.mark.parametrize("options", [{"algorithm": "substitution"}, {"max_iterations": 3}])
def test_an_unconverged_answer_is_never_returned(symmetric, options):
    with pytest.raises(fq.ConvergenceError, match="iterations"):
        fq.solve(symmetric.with_values({"arrival_rate": 0.9999 * 50 / 11}), **options)


def test_a_load_that_rounding_cannot_tell_from_the_limit_is_refused(symmetric):
    with pytest.raises(fq.ConvergenceError, match="too close to the limit"):
        fq.solve(symmetric.with_values({"arrival_rate": (1 - 1e-11) * 50 / 11}))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("seed", range(5))
def test_the_unit_of_time_only_rescales(seed, unit):
    model = random_network(seed, policy="classical")
    values = {"arrival_rate": model.arrival_rate * unit, "orbit.rate": model.orbit.rate * unit}
    for position, node in enumerate(model.nodes):
        values[f"nodes.{position}.service_rates"] = np.multiply(node.service_rates, unit)
    found, scaled = fq.solve(model), fq.solve(model.with_values(values))
    assert scaled.sojourn_time * unit == pytest.approx(found.sojourn_time, rel=1e-11)
    np.testing.assert_allclose(scaled.nodes.blocking, found.nodes.blocking, rtol=1e-10)
