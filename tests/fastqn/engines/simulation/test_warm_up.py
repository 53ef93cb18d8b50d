"""State that settles slowly without being a queue, failures in bursts, and ties."""

import numpy as np
import pytest

import fastqn as fq
from fastqn._engines.simulation.attempts import AttemptSimulator

pytestmark = pytest.mark.needs_jit


def queue(buffer, load, orbit=None, **node):
    node = fq.Node(buffer=buffer, **{"service_rates": [1.0], **node})
    return fq.Network(nodes=[node], arrival_rate=load, orbit=orbit)


def kinds(result):
    return {warning.kind for warning in result.warnings}


def with_budget(tokens, refill=0.1):
    return queue(5, 0.8, {"rate": 0.2, "budget": {"tokens": tokens, "refill": refill}})


@pytest.mark.parametrize("tokens", [10_000, 30_000, 1e12])
def test_a_large_budget_that_drains_is_measured_empty(tokens):
    found = fq.solve(with_budget(tokens), "auto")
    assert found.sojourn_time == pytest.approx(3.033, rel=found.error + 0.002)
    assert found.loss_probability == pytest.approx(0.058, rel=0.05)
    assert not found.warnings


def test_a_large_budget_that_fills_loses_nobody():
    found = fq.simulate(with_budget(1e12, refill=1), customers=2e5, seed=1)
    assert (found.loss_probability.mean, found.warnings) == (0, ())


def test_a_budget_that_is_still_draining_gets_a_warning(monkeypatch):
    monkeypatch.setattr(AttemptSimulator, "_steady_tokens", lambda own: own.retries.budget[0])
    monkeypatch.setattr("fastqn._engines.simulation.run._WARMUP_STEPS", 2**14)
    assert "short-warm-up" in kinds(fq.simulate(with_budget(1e9), customers=1e5, seed=1))


def test_a_trace_starts_with_a_full_budget_unless_its_start_is_steady():
    fresh, steady = (
        fq.trace(with_budget(1e6), 200, paths=100, occupancy=start, seed=1).totals
        for start in ("empty", "steady")
    )
    assert fresh["loss_probability"].mean == 0
    assert steady["loss_probability"].mean == pytest.approx(0.058, rel=0.25)


def test_the_queues_of_a_full_buffer_are_waited_for():
    """The buffer fills at once, and the slower queue takes it over only later."""
    model = queue(200, 6, service_rates=[1.0, 1.05], split=[0.5, 0.5])
    found, true = fq.simulate(model, customers=2e5, seed=1), fq.solve(model).queues.mean_number
    assert "short-warm-up" in kinds(found) or found.queues.mean_number.mean[0] > 0.97 * true[0]


def test_long_backoffs_that_a_run_cannot_show_get_a_warning():
    model = queue(2, 0.6, {"rate": 1, "backoff": 3, "max_delay": 1e5})
    for seed in range(3):
        assert "heavy-tail" in kinds(fq.simulate(model, customers=1e5, seed=seed))
    short = model.with_values({"orbit.max_delay": 20})
    assert not fq.simulate(short, customers=1e5, seed=1).warnings


def test_failures_in_few_bursts_get_a_warning_and_honest_intervals():
    model = queue(8, 0.43, {"rate": 15})
    true = fq.solve(model, "exact").nodes.blocking[0]
    runs = [fq.simulate(model, customers=1e5, seed=seed) for seed in range(30)]
    assert all("few-events" in kinds(each) for each in runs)
    for path, value in ("nodes.0.blocking", true), ("services_per_customer", 1):
        assert np.mean([each[path].low <= value <= each[path].high for each in runs]) > 0.8


def test_buffers_that_never_fill_get_no_warning():
    assert not fq.simulate(queue(1000, 0.5), customers=1e5, seed=1).warnings


def clockwork(unit):
    return queue(2, 2 * unit, service_rates=[unit], service="deterministic").with_values(
        {"interarrival": "deterministic"}
    )


@pytest.mark.parametrize("unit", [1, 7, 1000, 0.3, 1 / 3e5])
def test_a_service_that_ends_at_an_arrival_makes_room_in_any_unit(unit):
    found = fq.simulate(clockwork(unit), customers=2e5, seed=1)
    assert found.delivered_time.mean * unit == pytest.approx(2, rel=1e-6)


def test_no_tie_depends_on_the_unit_of_time():
    def run(unit):
        fixed = {"service": "deterministic", "patience": "deterministic"}
        nodes = [
            fq.Node(buffer=3, service_rates=[unit / time], abandonment_rate=unit / 2, **fixed)
            for time in (1, 2, 1.5)
        ]
        orbit = {"rate": unit / 3, "retrial": "deterministic", "max_retrials": 4}
        model = fq.Network(
            nodes=nodes,
            arrival_rate=unit,
            interarrival="deterministic",
            routing=[[0, 0.3, 0.5], [0, 0, 1], [0.2, 0, 0]],
            orbit=orbit,
            timeout=7 / unit,
            cancel=True,
        )
        found = fq.simulate(model, customers=2e5, seed=1)
        return found.delivered_time.mean * unit, found.loss_probability.mean

    for unit in 7, 1000, 0.3:
        assert run(unit) == pytest.approx(run(1), rel=0.004)
