"""Traces under a schedule: each engine against a dense chain, theory or another engine."""

import math

import mpmath
import numpy as np
import pytest

import fastqn as fq
from tests.reference import failing_models, scheduled_pool
from tests.reference.networks import random_network

pytestmark = pytest.mark.needs_jit
ENGINES = {"lanes": {"measures": "backlog"}, "attempts": {}}
PATHS = "arrival_rate", "nodes.service_rates", "nodes.servers", "orbit.rate"


def pool(arrival=1.2, servers=2, buffer=4, retrial=0.5, **fields):
    node = fq.Node(buffer=buffer, servers=servers, service_rates=[1.0])
    return fq.Network(nodes=[node], arrival_rate=arrival, orbit={"rate": retrial}, **fields)


def assert_covers(found, truth):
    """Within about five standard errors."""
    width = np.maximum(found.high - found.mean, found.mean - found.low)
    known = ~np.isnan(truth)
    assert np.all((np.abs(found.mean - truth) <= 2.5 * np.nan_to_num(width) + 2e-3)[known])


@pytest.fixture(scope="module")
def eventful():
    """Fewer servers, none, more, and no arrivals; with the truth at five times."""
    rows = [(0, 1.2, 1, 2, 0.5), (2.5, 2, 0.4, 1, 0.5), (3.5, 2, 0.4, 0, 2), (6.5, 0, 1.5, 3, 1)]
    schedule = [{"at": at, "set": dict(zip(PATHS, row, strict=True))} for at, *row in rows[1:]]
    return pool(buffer=3, schedule=schedule), scheduled_pool.follow(rows, 3, [0, 2, 4, 6, 8])


def test_the_exact_trace_matches_a_dense_chain(eventful):
    model, truth = eventful
    found = fq.trace(model, 8, points=5, method="exact")
    np.testing.assert_allclose([found.orbit_size.mean, found.in_nodes.mean], truth, atol=1e-7)
    assert found.error <= 1e-10


@pytest.mark.parametrize("engine", ENGINES)
def test_a_simulated_trace_matches_a_dense_chain(eventful, engine):
    model, truth = eventful
    found = fq.trace(model, 8, points=5, paths=40_000, seed=1, **ENGINES[engine])
    assert found.engine == engine
    assert_covers(found.orbit_size, truth[0])
    assert_covers(found.in_nodes, truth[1])


def networks():
    for seed, policy in enumerate(["classical", "constant", "lost"]):
        yield random_network(seed, size=2, buffers=(1, 3), policy=policy, load=0.5)
    yield failing_models.MODELS["classical queue"]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("plain", list(networks()))
def test_a_spike_in_a_network_matches_the_exact_trace(plain, engine):
    rates = {1: 4 * plain.arrival_rate, 4: plain.arrival_rate / 2}
    schedule = [{"at": at, "set": {"arrival_rate": rate}} for at, rate in rates.items()]
    model, options = plain.with_values({"schedule": schedule}), {"points": 31, "level": 1}
    truth = fq.trace(model, 12, method="exact", **options)
    found = fq.trace(model, 12, paths=20_000, seed=2, **options, **ENGINES[engine])
    names = ["orbit_size", "occupancy", "in_nodes", "backlog", "recovered"]
    names += ["throughput", "attempt_rate", "loss_probability"] * (engine == "attempts")
    for name in names:
        assert_covers(getattr(found, name), np.asarray(getattr(truth, name).mean))


@pytest.mark.parametrize("engine", ENGINES)
def test_recovery_times_match_the_exact_ones(cases, engine):
    model = fq.load(cases / "spike.toml")
    truth = fq.trace(model, 250, points=2, method="exact")
    found = fq.trace(model, 250, points=2, paths=10_000, seed=3, **ENGINES[engine])
    assert_covers(found.recovery_time, np.asarray(truth.recovery_time.mean))
    assert_covers(found.quantiles.recovery_time, truth.quantiles.recovery_time.mean)


def test_paths_that_never_recover_are_counted():
    found = fq.trace(pool(arrival=3), 50, paths=30, orbit_size=100, seed=1)
    assert (found.recovered.mean, found.quantiles.recovery_time.mean[0]) == (0, math.inf)
    assert [warning.kind for warning in found.warnings] == ["unrecovered"]
    exact = fq.trace(pool(arrival=3), 1, orbit_size=1, method="exact")
    assert exact.recovery_time.mean == math.inf


def test_a_vast_mean_recovery_time_is_right_to_six_digits():
    model = pool(arrival=0.5, servers=1, buffer=1, retrial=0.0108)
    # From the first-step equations with an idle and a busy server, the mean time to fall one level
    # from a busy server is busy(n) = (1 + a busy(n + 1)) (1 + a / (n r)) + 1 / (n r).
    with mpmath.workdps(40):
        busy, arrival, retrial = 0, mpmath.mpf(0.5), mpmath.mpf(0.0108)
        for orbit in range(2000, 0, -1):
            busy = (1 + arrival * busy) * (1 + arrival / (orbit * retrial)) + 1 / (orbit * retrial)
    found = fq.trace(model, 1, points=2, orbit_size=1, occupancy=1, method="exact")
    assert busy > 1e13
    assert found.recovery_time.mean == pytest.approx(float(busy), rel=1e-6)


@pytest.mark.parametrize("options", [*ENGINES.values(), {"method": "exact"}])
def test_a_steady_start_stays_steady(options):
    sampled = {} if "method" in options else {"paths": 3000, "seed": 4}
    found = fq.trace(model := pool(1.6), 2, points=3, occupancy="steady", **options, **sampled)
    assert_covers(found.orbit_size, np.full(3, fq.solve(model, "exact").orbit_size))


def test_an_overloaded_model_has_no_steady_start():
    with pytest.raises(fq.OverloadError):
        fq.trace(pool(3), 1, occupancy="steady")


def test_times_and_service_level_follow_the_load():
    # M/M/1: the sojourn time is exponential with the rate 1 − ρ.
    node = fq.Node(buffer=500, service_rates=[1.0], target_wait=1)
    schedule = [{"at": 2000, "set": {"arrival_rate": 0.6}}]
    model, load = (
        fq.Network(nodes=[node], arrival_rate=0.2, schedule=schedule),
        np.array([0.2, 0.6]),
    )
    found = fq.trace(model, 4000, points=3, paths=400, quantiles=[0.5, 0.99], seed=5)
    np.testing.assert_allclose(found.throughput.mean[1:], load, rtol=0.01)
    np.testing.assert_allclose(found.sojourn_time.mean[1:], 1 / (1 - load), rtol=0.025)
    quantiles = -np.log([0.5, 0.01]) / (1 - load[:, None])
    np.testing.assert_allclose(found.quantiles.sojourn_time.mean[1:], quantiles, rtol=0.06)
    in_time = 1 - load * np.exp(load - 1)
    np.testing.assert_allclose(found.service_level.mean[1:, 0], in_time, atol=0.01)


def test_work_in_service_goes_on_at_the_new_rate():
    node = fq.Node(buffer=1, service_rates=[0.25], service="deterministic")
    schedule = [{"at": 2, "set": {"nodes.service_rates": 2}}]
    model = fq.Network(nodes=[node], arrival_rate=1e-9, schedule=schedule)
    found = fq.trace(model, 3, points=2, occupancy=1, seed=1)
    assert found.totals["delivered_time"].mean == pytest.approx(2.25)


def test_finite_sources_settle_at_each_rows_steady_state():
    model = fq.FiniteSource(request_rates=[0.2] * 6, service_rates=1, retrial_rates=0.5, servers=1)
    values = {"request_rates": 0.5, "servers": 2}
    scheduled = model.with_values({"schedule": [{"at": 3000, "set": values}]})
    found = fq.trace(scheduled, 6000, points=3, paths=100, seed=6)
    truth = [fq.solve(each).sojourn_time for each in (model, model.with_values(values))]
    np.testing.assert_allclose(found.sojourn_time.mean[1:], truth, rtol=0.02)


def test_a_budget_cures_the_storm_that_an_outage_starts():
    model = fq.example("outage")
    storm, cured = (
        fq.trace(each, 200, points=11, paths=20, seed=1)
        for each in (model, model.with_values({"orbit.budget": {"tokens": 10, "refill": 0.1}}))
    )
    assert (storm.recovered.mean, cured.recovered.mean) == (0, 1)
    assert storm.throughput.mean[-1] < 5
    assert cured.throughput.mean[-1] == pytest.approx(70, rel=0.03)
    assert len(storm.plot().figure.axes) == 4


@pytest.mark.parametrize("method", ["simulation", "exact"])
def test_a_sweep_varies_the_size_of_a_spike(cases, tmp_path, method):
    model, path = fq.load(cases / "spike.toml"), "schedule.0.set.arrival_rate"
    options = {"paths": 4000, "seed": 1} if method == "simulation" else {}
    options |= {"task": "trace", "method": method, "duration": 40, "out": tmp_path / "spikes"}
    found = fq.sweep(model, {path: [2, 3]}, **options)
    truth = [fq.trace(model.with_values({path: rate}), 40, method="exact") for rate in (2, 3)]
    assert found["recovered"] == pytest.approx([each.recovered.mean for each in truth], abs=0.04)
    delivered = [each.totals["throughput"].mean for each in truth]
    assert found["throughput"] == pytest.approx(delivered, rel=0.02)


def test_a_sweep_of_traces_keeps_the_arrival_rates_that_were_asked_for():
    found = fq.sweep(pool(), {"arrival_rate": [0.5, 1]}, task="trace", duration=5, paths=3, seed=1)
    assert found.to_pandas()["arrival_rate"].tolist() == [0.5, 1]
