"""The accuracy study: each approximation against the truth, on seeded random networks.

The true values take about ten minutes. They are kept under build/, and so is the plot.
"""

from functools import partial
from pathlib import Path
from timeit import repeat

import numpy as np
import pytest
from joblib import Memory

import fastqn as fq
from bench import accuracy
from bench.models import large_network
from fastqn._plots import style

BUILD = Path(__file__).parents[1] / "build"
METHODS = ("decomposition", "refined")


def truth(seed):
    model, _, time = accuracy.case(seed)
    return model.arrival_rate, time


def errors_of(seed, arrival_rate, time):
    """For each method, its relative error and whether it warned. A refusal is an endless error."""
    model = accuracy.random_network(seed).with_values({"arrival_rate": arrival_rate})
    for method in METHODS:
        try:
            found = fq.solve(model, method)
            yield found.sojourn_time / time - 1, bool(found.warnings)
        except fq.OverloadError:
            yield np.inf, True


def draw(loads, errors):
    figure = style.new_figure(1, 2)
    jitter = np.random.default_rng(0).uniform(-0.015, 0.015, loads.size)
    for ax, method, own, colour in zip(figure.axes, METHODS, errors.T, style.COLOURS, strict=False):
        style.axes(ax).axhspan(-3, 3, color="0.9", label="within 3%")
        ax.plot(100 * (loads + jitter), 100 * own, ".", ms=4, color=colour, alpha=0.7)
        ax.set(title=method, xlabel="load (% of the true limit)", ylim=(-92, 25))
    figure.axes[0].set_ylabel("error in sojourn time (%)")
    style.legend(figure.axes[0], loc="lower left")
    style.save_figure(figure, BUILD / "accuracy.png")


def test_accuracy(figure):
    seeds, known = range(accuracy.NETWORKS), Memory(BUILD / "truth", verbose=0).cache(truth)
    errors, warned = np.array([[*errors_of(seed, *known(seed))] for seed in seeds]).transpose(
        2, 0, 1
    )
    loads, size = np.resize(accuracy.LOADS, len(seeds)), np.abs(errors)
    fed = np.array([accuracy.random_network(seed).entry.min() > 0 for seed in seeds])
    groups = {f"{load:.0%} of the limit": loads == load for load in accuracy.LOADS}
    groups |= {"retrials enter every node": fed, "retrials enter one of several": ~fed}
    for column, method in enumerate(METHODS):
        by_warning = {"with no warning": warned[:, column] == 0, "with one": warned[:, column] == 1}
        for label, chosen in (groups | by_warning).items():
            own = size[chosen, column]
            text = f"{own.size:3} networks: median {np.median(own):.1%}, "
            text += f"worst {own[np.isfinite(own)].max():.1%}"
            text += f", {np.mean(own <= 0.03):.0%} within 3%, {np.isinf(own).sum()} refused"
            figure(f"Error in sojourn time, {method} (target for refined: 3%)", label, text)
    assert errors.max() < 0.25, "the plot would hide a point"
    draw(loads, errors)
    assert np.median(size[loads > 0.85, 1]) < np.median(size[loads > 0.85, 0]) / 3


@pytest.mark.parametrize("name", ["symmetric", "ring", "tandem"])
@pytest.mark.parametrize("contender", ["fastqn", "simulate to 1%"])
def test_refined(timed, figure, name, contender):
    model, group = fq.example(name), f"refined, {name} at 95% of the limit"
    limit = fq.stability(model, "exact" if name == "tandem" else None).max_arrival_rate
    model = model.with_values({"arrival_rate": 0.95 * limit})
    if contender == "fastqn":
        found = timed(group, contender, lambda: fq.solve(model, "refined"), rounds=500).sojourn_time
        true = fq.simulate(model, precision=0.002, seed=2, progress=False).sojourn_time
        figure(group, "error (target 3%)", f"{found / true.mean - 1:+.1%}, of {true}")
        assert found == pytest.approx(true.mean, rel=0.05)
    else:
        found = timed(
            group, contender, lambda: fq.simulate(model, precision=0.01, seed=1), target=100
        )
        assert found.sojourn_time.high < 1.011 * found.sojourn_time.mean


@pytest.mark.parametrize("size", [5, 1000, 100_000])
def test_sensitivities(figure, size):
    model = fq.example("symmetric") if size == 5 else large_network(size)
    solve, both = (
        min(repeat(partial(job, model), number=1, repeat=10**4 // size + 5))
        for job in (fq.solve, fq.sensitivities)
    )
    figure(
        "sensitivities, over solve (target: at most 3x)", f"{size:,} nodes", f"{both / solve:.2f}x"
    )
    assert fq.sensitivities(model).arrival_rate > 0


def test_just_inside_the_thresholds(figure):
    node, orbit = fq.Node(buffer=15, service_rates=[1.0]), fq.Orbit(rate=0.1, policy="constant")
    model = fq.Network(nodes=[node], arrival_rate=0.79, orbit=orbit)
    found = fq.solve(model)
    error = found.sojourn_time / fq.solve(model, "exact").sojourn_time - 1
    figure("Error in sojourn time, decomposition, with no warning", "one queue", f"{error:+.1%}")
    assert not found.warnings
