"""Splitting: its lead over plain simulation, the growth of its cost, and its coverage."""

import time

import numpy as np
import pytest

import fastqn as fq
from fastqn._engines.simulation.stopping import relative_error
from tests.reference.rare_models import MODELS, true_value

CASES = "line with feedback", "dynamic threshold", "Erlang service"
# Smaller buffers, at which a plain run sees enough losses to measure their variance.
SMALLER = dict(
    zip(
        CASES,
        ({"nodes.0.buffer": 14, "nodes.1.buffer": 12}, {"nodes.buffer": 16}, {"nodes.buffer": 11}),
        strict=True,
    )
)
SLOW = "one queue, near its capacity", "after retrials", "Pareto service", "16 ports"


def split(model, path="loss_probability", seed=1, precision=0.1):
    return fq.simulate(model, rare=path, precision=precision, seed=seed, progress=False)


@pytest.mark.parametrize("name", CASES)
def test_against_plain_simulation(seconds, figure, name):
    """Plain simulation's time is extrapolated: its relative variance goes as 1 / (losses seen)."""
    model, customers = MODELS[name][0], 3e7
    ours = np.mean([seconds_of(lambda seed=seed: split(model, seed=seed)) for seed in range(6)][1:])
    rate = customers / seconds(lambda: fq.simulate(model, customers=customers, seed=1), 1)
    seen = fq.simulate(
        model.with_values(SMALLER[name]), customers=customers, seed=1
    ).loss_probability
    needed = customers * seen.mean * (relative_error(seen) / 0.1) ** 2 / true_value(name)
    lead = needed / rate / ours
    text = f"{ours:.2g} s; plain would take {needed / rate:.2g} s: {lead:,.0f}x"
    figure(
        "A rare loss to 10% (target 1,000x)",
        name,
        f"{text} ({'met' if lead >= 1000 else 'MISSED'})",
    )
    assert split(model).loss_probability.mean == pytest.approx(true_value(name), rel=0.2)


def seconds_of(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def test_growth_with_rarity(figure):
    model, sizes = MODELS["one queue"][0], np.array([19, 29, 39, 59, 79])
    runs = [
        [split(model.with_values({"nodes.buffer": n}), seed=s) for s in range(4)] for n in sizes
    ]
    events = [np.mean([run.rare_events for run in each]) for each in runs]
    power = np.polyfit(np.log(sizes + 1), np.log(events), 1)[0]
    text = f"{events[0]:.2g} to {events[-1]:.2g} events: log(1/p) to the power {power:.1f}"
    figure("The cost of splitting", "one queue, from 1e-6 to 1e-24", text)
    assert power < 3


def test_coverage(figure):
    covered = []
    for name, (model, path, _) in MODELS.items():
        seeds = range(6 if name in SLOW else 20)
        found = [split(model, path, seed, 0.2)[path] for seed in seeds]
        covered += [each.low <= true_value(name) <= each.high for each in found]
    text = f"{np.mean(covered):.1%} of {len(covered)} runs of {len(MODELS)} models"
    figure("Splitting's 95% intervals (target 90%)", "from 1e-6 to 1e-12", text)
    assert np.mean(covered) >= 0.9
