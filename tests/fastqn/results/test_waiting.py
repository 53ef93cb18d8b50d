"""The system's `waiting_time` and its quantiles, from every kind of engine."""

import json
import math
import pickle
from unittest import mock

import numpy as np
import pytest
from typer.testing import CliRunner

import fastqn as fq
from fastqn._cli.app import app
from tests.reference.brief_runs import SIMULATORS
from tests.reference.statistics import assert_near

pytestmark = pytest.mark.needs_jit

# M/M/1 with classical retrials: the wait is ρ / (1 − ρ) × (1 / μ + 1 / ν).
RETRIALS = fq.RetrialQueue(arrival_rate=0.8, service_rate=1, retrial_rate=0.5, policy="classical")
POOL = fq.Network(nodes=[fq.Node(buffer=120, service_rates=[1.0], servers=3)], arrival_rate=2.0)
# Erlang C for that pool. The wait of those who wait at all is exponential, at the rate 1.
DELAYED = 4 / 9
# Nobody is blocked here, so the first wait is that of an M/M/1 queue at the load 0.6.
LINE = fq.Network(
    nodes=[fq.Node(buffer=100, service_rates=[rate]) for rate in (1.0, 0.8)],
    arrival_rate=0.6,
    entry=[1, 0],
    routing=[[0, 1], [0, 0]],
)
REDIALS = fq.Network(
    nodes=[fq.Node(buffer=4, service_rates=[1.0], servers=2, abandonment_rate=0.7)],
    arrival_rate=2.0,
    orbit=fq.Orbit(rate=0.5, persistence=0.7),
)


def pool_quantiles(probabilities):
    return np.maximum(np.log(DELAYED / (1 - np.asarray(probabilities))), 0.0)


@pytest.mark.parametrize("method", ["exact", "refined", "auto"])
def test_a_solver_counts_the_time_in_orbit(method):
    found = fq.solve(RETRIALS, method)
    assert found.waiting_time == pytest.approx(12, rel=1e-3)
    assert found.nodes.waiting_time[0] == 0


def test_a_tiny_wait_keeps_its_digits():
    model = fq.RetrialQueue(arrival_rate=0.1, service_rate=1, retrial_rate=0.5, servers=12)
    blocked = math.exp(-0.1) * 0.1**12 / math.factorial(12)
    assert fq.solve(model).waiting_time == pytest.approx(blocked / 0.5, rel=1e-6, abs=0)


@pytest.mark.parametrize("simulator", ["lanes", "counting", "events"])
def test_a_simulator_counts_the_time_in_orbit(simulator):
    with mock.patch("fastqn._dispatch.simulate.choose_simulator", SIMULATORS[simulator]):
        assert_near(fq.simulate(RETRIALS, seed=1).waiting_time, 12, 0.05)


@pytest.mark.parametrize(
    "changes", [{}, {"orbit.persistence": 1, "arrival_rate": 1.2}, {"orbit": None}]
)
def test_those_who_give_up_are_left_out_but_not_the_earlier_waits_of_those_who_start(changes):
    model = REDIALS.with_values(changes)
    truth = fq.solve(model, "exact").waiting_time
    for tails, engine in (False, "lanes"), (True, "attempts"):
        found = fq.simulate(model, customers=400_000, tails=tails, seed=1)
        assert found.engine == engine
        assert_near(found.waiting_time, truth, 0.03)


def test_the_quantiles_of_a_pool_have_an_atom_at_zero():
    found = fq.simulate(POOL, quantiles=[0.5, 0.7, 0.99], seed=1)
    assert found.quantiles.waiting_time.high[0] == 0
    assert_near(found.quantiles.waiting_time[1:], pool_quantiles([0.7, 0.99]), 0.06)
    assert_near(found.waiting_time, DELAYED, 0.04)


def test_with_routing_a_counting_engine_runs_again_when_the_wait_is_read():
    found = fq.simulate(LINE, customers=400_000, seed=1)
    before, copy = found.to_dict(), pickle.loads(pickle.dumps(found))
    assert found.engine == "lanes"
    assert "waiting_time" not in before
    assert_near(found.waiting_time, 1.5, 0.05)
    assert copy.waiting_time.mean == found.waiting_time.mean
    assert found.to_dict() == before | {"waiting_time": mock.ANY}
    precise = fq.simulate(LINE, precision=0.02, precision_of="waiting_time", seed=1)
    assert precise.engine == "events"
    assert_near(precise.waiting_time, 1.5, 0.02)


def test_an_approximation_with_routing_says_that_it_has_no_wait():
    found = fq.solve(LINE)
    assert found.waiting_time is None
    for ask in (
        lambda: found["waiting_time"],
        lambda: fq.compare(LINE, measures=["waiting_time"]),
        lambda: fq.sweep(LINE, {"arrival_rate": [0.5]}, measures=["waiting_time"]),
        lambda: fq.optimize(LINE, "nodes.buffer", target={"waiting_time": 1}),
    ):
        with pytest.raises(fq.InputError, match=r'no waiting_time.*"exact"'):
            ask()


@pytest.mark.parametrize("method", ["decomposition", "exact"])
@pytest.mark.parametrize("model", [RETRIALS, POOL, REDIALS])
def test_a_sweep_has_the_wait_on_request(model, method):
    axes = {"arrival_rate": [0.4, 0.8]}
    assert "waiting_time" not in fq.sweep(model, axes, method=method).measures
    found = fq.sweep(model, axes, method=method, measures=["nodes.blocking", "waiting_time"])
    single = [fq.solve(model.with_values({"arrival_rate": r}), method) for r in (0.4, 0.8)]
    np.testing.assert_allclose(found["waiting_time"], [s.waiting_time for s in single], rtol=1e-6)


def test_auto_makes_a_quantile_precise():
    model = POOL.with_values({"timeout": 1e3})
    found = fq.solve(model, "auto", precision_of="quantiles.1.waiting_time", precision=0.03)
    assert found.route == "simulation"
    assert found.error <= 0.03
    assert found.quantiles.probability[1] == 0.9
    assert found.quantiles.waiting_time[1] == pytest.approx(pool_quantiles(0.9), rel=0.03)
    with pytest.raises(fq.InputError, match='"exact"'):
        found.orbit_distribution()
    with pytest.raises(fq.InputError, match=r"precision_of.*no entry 1"):
        fq.solve(model, "auto", quantiles=[0.5], precision_of="quantiles.1.waiting_time")


def test_auto_passes_over_a_closed_form_that_has_no_quantiles():
    found = fq.sweep(
        POOL,
        {"arrival_rate": [0, 2]},
        method="auto",
        quantiles=[0.5, 0.9],
        measures=["quantiles.waiting_time"],
    )
    expected = [[0, 0], pool_quantiles([0.5, 0.9])]
    np.testing.assert_allclose(found["quantiles.waiting_time"], expected, rtol=0.04)
    sources = fq.solve(fq.example("terminals"), "auto", quantiles=[0.5], precision=0.05)
    assert sources.quantiles.sojourn_time[0] > 0


def test_auto_has_the_wait_of_a_tandem_that_it_solves_in_closed_form():
    model = fq.example("tandem")
    truth = fq.simulate(model, precision=0.02, precision_of="waiting_time", seed=1).waiting_time
    assert fq.solve(model, "auto").waiting_time == pytest.approx(truth.mean, rel=0.04)


def test_the_command_includes_a_costly_wait_on_request(tmp_path):
    fq.save(LINE, path := tmp_path / "line.toml")
    command = ["simulate", str(path), "--customers", "2e5", "--seed", "1", "--json"]
    plain, asked = (
        json.loads(CliRunner().invoke(app, command + more).stdout)
        for more in ([], ["--waiting-time"])
    )
    assert asked.pop("waiting_time")["mean"] == pytest.approx(1.5, rel=0.1)
    assert asked == plain
