"""Time to a precision of the sojourn time for each engine, with fitting and warm-up included."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import fastqn as fq
from bench.models import large_network
from bench.test_simulator import loss_network, weibull_network
from fastqn._engines.simulation.attempts import AttemptSimulator
from fastqn._engines.simulation.stopping import relative_error

CASES = Path(__file__).parents[1] / "tests" / "cases"
BASELINE_CUSTOMERS = 2_000_000


def weibull_nodes():
    values = {"interarrival": {"dist": "weibull", "shape": 2}}
    return large_network(100, load=0.8, queues=2, buffer=10).with_values(values)


# The model, the precision, and the engine expected.
JOBS = {
    "symmetric at 4.1": (
        lambda: fq.example("symmetric").with_values({"arrival_rate": 4.1}),
        0.001,
        "lanes",
    ),
    "symmetric with losses": (loss_network, 0.001, "lanes"),
    "symmetric with Weibull arrivals": (weibull_network, 0.005, "clocks"),
    "100 nodes": (lambda: large_network(100, load=0.8, queues=2, buffer=10), 0.005, "uniformised"),
    "100 nodes with Weibull arrivals": (weibull_nodes, 0.005, "events"),
}


def customers_needed(model, precision):
    """By a plain event list. The C++ one gives no interval, so our own stands in for it."""
    simulator = AttemptSimulator(model)
    with mock.patch("fastqn._dispatch.simulate.choose_simulator", return_value=simulator):
        runs = [fq.simulate(model, customers=10**6, seed=s, progress=False) for s in range(6)]
    spread = np.mean([run.customers * relative_error(run.sojourn_time) ** 2 for run in runs])
    return spread / precision**2


@pytest.mark.parametrize("name", JOBS)
def test_time_to_precision(timed, name):
    build, precision, engine = JOBS[name]
    model = build()

    def run():
        return [fq.simulate(model, precision=precision, seed=s, progress=False) for s in range(3)]

    for found in timed(f"To {precision:.1%} on {name}", "fastqn", run, work=3, rounds=1):
        assert found.engine == engine
        assert relative_error(found.sojourn_time) <= precision


@pytest.mark.parametrize("name", JOBS)
def test_time_to_precision_in_cpp(timed, event_list, name):
    build, precision, _ = JOBS[name]
    model = build()
    run = event_list.runner(model, BASELINE_CUSTOMERS, 2 if "Weibull" in name else 1)
    share = BASELINE_CUSTOMERS / customers_needed(model, precision)
    group = f"To {precision:.1%} on {name}"
    found = timed(group, "C++ event list, extrapolated", run, share, rounds=2, warm=False)
    assert found == pytest.approx(fq.simulate(model, seed=1).sojourn_time.mean, rel=0.05)


def test_auto_near_the_limit(seconds, figure):
    model = fq.example("symmetric").with_values({"arrival_rate": 4.3})
    assert fq.solve(model, "auto").error <= 0.01
    time = seconds(lambda: [fq.solve(model, "auto", seed=seed) for seed in range(5)]) / 5
    figure("auto on symmetric at 4.3 (target 50 ms)", "mean of 5 seeds", f"{1e3 * time:.0f} ms")


def test_a_queue_at_99_percent(seconds, figure):
    model = fq.load(CASES / "nearly-full.toml")
    found = []
    time = seconds(lambda: found.append(fq.simulate(model, precision=0.02, seed=1)), rounds=1)
    assert found[0].sojourn_time.mean == pytest.approx(1 + 0.99 * 2 / 0.01, rel=0.04)
    figure("M/M/1 retrial queue at 99% of its limit", "to 2%", f"{time:.2f} s")
