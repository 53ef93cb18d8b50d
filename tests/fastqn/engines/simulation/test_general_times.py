import math

import numpy as np
import pytest
from scipy import stats

import fastqn as fq
from fastqn._engines.simulation.durations import sampler
from fastqn._models.distribution import clean_distribution, is_discrete
from tests.reference.coverage import classical_queue
from tests.reference.distributions import LAWS
from tests.reference.statistics import assert_near

pytestmark = pytest.mark.needs_jit


@pytest.mark.parametrize(("law", "second_moment"), LAWS)
@pytest.mark.parametrize("engine", ["clocks", "events"])
def test_the_mg1_retrial_queue(monkeypatch, engine, law, second_moment):
    monkeypatch.setattr("fastqn._engines.simulation.choice._phases_pay", lambda *_: False)
    if engine == "events":
        monkeypatch.setattr("fastqn._engines.simulation.choice.fits_clocks", lambda _: False)
    model, truth, _ = classical_queue(0.5, 2.0, law, second_moment)
    found = fq.simulate(model, customers=500_000, seed=1)
    assert found.engine == ("events" if is_discrete(clean_distribution(law, "law")) else engine)
    for path, value in truth.items():
        assert_near(found[path], value, 0.05, path)


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        ({"dist": "weibull", "shape": 0.7}, stats.weibull_min(0.7)),
        ({"dist": "pareto", "shape": 1.5}, stats.pareto(1.5)),
        ({"dist": "lognormal", "shape": 2}, stats.lognorm(2)),
    ],
)
def test_shapes_mean_what_they_do_in_scipy(law, peer):
    drawn = sampler(clean_distribution(law, "law"))(np.random.default_rng(1), 50_000)
    assert stats.kstest(drawn * peer.mean(), peer.cdf).pvalue > 1e-3


def loss_node(**fields):
    node = {"buffer": 1, "service_rates": [1.0]} | fields.pop("node", {})
    return fq.Network(nodes=[node], **fields)


def test_clockwork_arrivals_find_the_server_busy_if_it_outlasts_their_gap():
    model = loss_node(arrival_rate=0.8, interarrival="deterministic")
    assert_near(fq.simulate(model, seed=1).loss_probability, math.exp(-1 / 0.8), 0.01)


def test_erlangs_loss_formula_holds_for_any_service():
    node = {"buffer": 3, "servers": 3, "service": {"dist": "lognormal", "cv": 2}}
    found = fq.simulate(loss_node(arrival_rate=2.0, node=node), seed=2)
    assert_near(found.loss_probability, (2**3 / 6) / (1 + 2 + 2**2 / 2 + 2**3 / 6), 0.02)


@pytest.mark.parametrize(("rate", "lost"), [(0.7, 0.0), (2.1, 2 / 3)])
def test_a_departure_comes_before_an_arrival_at_the_same_moment(rate, lost):
    node = {"service_rates": [0.7], "service": "deterministic"}
    model = loss_node(arrival_rate=rate, interarrival="deterministic", node=node)
    assert fq.simulate(model, seed=3).loss_probability.mean == pytest.approx(lost, abs=1e-4)


def test_a_constant_rate_orbit_keeps_the_rhythm_of_its_retrial_times():
    # The server is always taken, so the oldest in orbit retries and rejoins it exactly once a unit.
    model = fq.RetrialQueue(
        arrival_rate=1e-9, service_rate=1e-9, retrial_rate=1.0, retrial="deterministic"
    )
    held = fq.trace(model, 9.5, points=20, orbit_size=1, occupancy="full", seed=1)
    assert set(held.paths.orbit_size[0]) == {1}
    fast = model.with_values({"service_rate": 1e9})
    drained = fq.trace(fast, 4.5, points=4, orbit_size=9, seed=1).paths.orbit_size[0]
    assert list(drained[[0, 1, 3]]) == [9, 8, 5]


def test_each_class_and_node_has_its_own_distribution():
    nodes = [
        fq.Node(buffer=1, service_rates=[1.0]),
        fq.Node(buffer=900, service_rates=[1.0], service="deterministic"),
    ]
    classes = [
        {"arrival_rate": 0.8, "entry": [1, 0], "interarrival": "deterministic"},
        {"arrival_rate": 0.5, "entry": [0, 1]},
    ]
    found = fq.simulate(fq.Network(nodes=nodes, classes=classes), seed=4).classes
    assert_near(found.loss_probability[0], math.exp(-1 / 0.8), 0.02)
    assert_near(found.delivered_time, np.array([1.0, 1.5]), 0.02)


def test_refilled_buffers_leave_the_result_independent_of_workers(symmetric):
    model = symmetric.with_values({"nodes.service": stats.gamma(2), "orbit.retrial": "uniform"})
    alone, shared = (fq.simulate(model, customers=300_000, seed=5, n_jobs=n) for n in (1, 2))
    assert alone.to_dict() == shared.to_dict()


@pytest.mark.parametrize("path", ["interarrival", "orbit.retrial", "nodes.switch.service"])
def test_analytic_methods_refuse_other_distributions(symmetric, path):
    model = symmetric.with_values({f"{path}.dist": "weibull", f"{path}.shape": 1})
    assert fq.solve(model).sojourn_time == fq.solve(symmetric).sojourn_time
    model = model.with_values({f"{path}.shape": 2})
    for engine in (
        fq.solve,
        lambda m: fq.stability(m, "decomposition"),
        lambda m: fq.sweep(m, {"arrival_rate": [1.0]}),
    ):
        with pytest.raises(fq.InputError, match=f"{path} is not exponential.*use simulate"):
            engine(model)


def test_infinite_variance_is_flagged():
    model = loss_node(arrival_rate=0.5, node={"service": {"dist": "pareto", "shape": 1.9}})
    assert "nodes.0.service has a tail too heavy" in fq.simulate(model, seed=1).warnings[0]


def test_departures_due_together_free_their_places_first():
    nodes = [fq.Node(buffer=size, service_rates=[1], service="deterministic") for size in (5, 1, 1)]
    line = fq.Network(nodes=nodes, arrival_rate=0.5, entry=[1, 0, 0], routing=np.eye(3, k=1))
    found = fq.simulate(line, customers=200_000, seed=1)
    assert found.nodes.blocking.mean[0] > 0
    assert not found.nodes.blocking.mean[1:].any()


@pytest.mark.parametrize(("servers", "rate", "loss"), [(3, 3, 0.0), (7, 7, 0.0), (1, 10, 0.9)])
def test_a_model_that_runs_like_a_clock(servers, rate, loss):
    node = fq.Node(buffer=servers, servers=servers, service_rates=[1], service="deterministic")
    model = fq.Network(nodes=[node], arrival_rate=rate, interarrival="deterministic")
    found = fq.simulate(model, customers=500_000, seed=1).loss_probability.mean
    assert found == pytest.approx(loss, rel=1e-3)


@pytest.mark.parametrize(
    ("service", "heavy"),
    [
        ({"dist": "lognormal", "shape": 2}, True),
        ({"dist": "pareto", "shape": 2.1}, True),
        (stats.lognorm(2), True),
        ({"dist": "lognormal", "cv": 1}, False),
        (stats.gamma(0.5), False),
    ],
)
def test_a_tail_too_heavy_for_the_run_is_reported(service, heavy):
    node = fq.Node(buffer=5, servers=5, service_rates=[1], service=service)
    found = fq.simulate(fq.Network(nodes=[node], arrival_rate=3), customers=300_000, seed=1)
    assert any("too heavy" in warning for warning in found.warnings) == heavy


def test_times_that_the_clock_cannot_resolve_are_refused():
    model = fq.Network(nodes=[fq.Node(buffer=3, service_rates=[1])], arrival_rate=1e-12)
    with pytest.raises(fq.ConvergenceError, match="no longer resolves"):
        fq.simulate(model, seed=1, tails=True)
    # Without tails only the time until each event is kept, which no run is too long for.
    assert_near(fq.simulate(model, seed=1).sojourn_time, 1.0, 0.01)
