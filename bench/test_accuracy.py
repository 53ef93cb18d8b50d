"""The accuracy study: each approximation against the truth, on seeded random models.

The true values take about ten minutes. They are kept under build/, and so is the plot.
"""

from collections import Counter
from functools import cache, partial
from pathlib import Path
from timeit import repeat

import numpy as np
import pytest
from joblib import Memory, Parallel, delayed

import fastqn as fq
from bench import accuracy, worst_case
from bench.models import large_network
from fastqn._plots import style
from fastqn.kernels.outcomes import BOUNDS, SYSTEM_NAMES
from tests.reference.random_models import KINDS, kind_of, random_model

# joblib replaces a worker whose memory has grown, and would hang if its notice were an error.
pytestmark = pytest.mark.filterwarnings("ignore:A worker stopped")

BUILD = Path(__file__).parents[1] / "build"
SEARCH_SEEDS = range(2)


@cache
def truths():
    known = Memory(BUILD / "truth", verbose=0).cache(accuracy.truth)
    return dict(zip(accuracy.SEEDS, Parallel(-1)(map(delayed(known), accuracy.SEEDS)), strict=True))


def answers(method):
    """By seed, the errors on each model that the method answers and whose truth is known."""
    found, refused = {}, 0
    for seed, known in truths().items():
        model = random_model(seed)
        if known.route in ("exact", "simulated") and (
            method != "refined" or (model.orbit and not model.classes)
        ):
            try:
                found[seed] = accuracy.errors_of(fq.solve(model, method), known)
            except fq.OverloadError as error:
                refused += 1
                if "approximate" not in str(error):
                    raise
    return found, refused


def draw(found):
    figure = style.new_figure(1, 2)
    time, blocking = (
        SYSTEM_NAMES.index("sojourn_time"),
        [SYSTEM_NAMES.index(name) for name in BOUNDS][2:],
    )
    for ax, (method, errors) in zip(figure.axes, found.items(), strict=True):
        style.axes(ax).fill([0, 5, 5, 0], [0, 0, 25, 25], color="0.9", label="within the bounds")
        for warned, colour in ((True, style.COLOURS[1]), (False, style.COLOURS[0])):
            own = 100 * np.nan_to_num(
                np.abs([each.errors for each in errors.values() if each.warned == warned])
            )
            label = "with a warning" if warned else "with none"
            ax.plot(
                own[:, time].clip(0, 1e3),
                own[:, blocking].max(axis=1).clip(0, 1e4),
                ".",
                ms=3,
                color=colour,
                label=label,
            )
        ax.set_xscale("symlog", linthresh=0.1)
        ax.set_yscale("symlog", linthresh=0.1)
        ax.set(title=method, xlabel="error in sojourn time (%)", xlim=(0, 1e3), ylim=(0, 1e4))
    figure.axes[0].set_ylabel("error in loss or retrials (%)")
    style.legend(figure.axes[1], loc="upper left")
    style.save_figure(figure, BUILD / "accuracy.png")


def test_accuracy(figure):
    figure(
        "The accuracy study",
        "true values",
        str(dict(Counter(each.route for each in truths().values()))),
    )
    found = {}
    for method in ("decomposition", "refined"):
        found[method], refused = answers(method)
        group, errors = f"The accuracy study, {method}", found[method]
        for kind in (*KINDS, "all"):
            own = [each for seed, each in errors.items() if kind in (kind_of(seed), "all")]
            good, silent = (
                [each for each in own if not each.outside],
                [each for each in own if not each.warned],
            )
            quiet, wrong = (
                sum(not each.warned for each in good),
                sum(bool(each.outside) for each in silent),
            )
            text = f"{len(own)} answers, {len(good)} good, {quiet} of those silent"
            figure(
                group,
                kind,
                f"{text}; {wrong} outside and silent (target 0)",
            )
        figure(group, "refused as overloaded", str(refused))
        figure(
            group,
            "a bad measure not named",
            str(sum(not each.outside <= each.named for each in errors.values())),
        )
        for warned in (False, True):
            sizes = np.abs([each.errors for each in errors.values() if each.warned == warned])
            for name, own in zip(SYSTEM_NAMES, sizes.T, strict=True):
                if (own := own[np.isfinite(own)]).size:
                    figure(
                        group,
                        f"{name}, {'warned' if warned else 'silent'}",
                        f"median {np.median(own):.1%}, worst {own.max():.1%}",
                    )
    draw(found)
    for errors in found.values():
        assert [seed for seed, each in errors.items() if each.outside and not each.warned] == []
        assert 2 * sum(not each.warned for each in errors.values()) >= sum(
            not each.outside for each in errors.values()
        )


def test_verdicts(figure):
    counts = Counter()
    for seed in accuracy.SEEDS:
        if (model := random_model(seed)).orbit is None:
            continue
        found = fq.stability(model)
        counts[found.basis] += 1
        assert (found.basis == "approximate") == any(
            each.kind == "approximation" for each in found.warnings
        )
        if found.decomposition_limit is not None:
            # Just above the true limit, `solve` must refuse or say that a storm would not drain.
            above = model.with_values({"arrival_rate": 1.01 * found.max_arrival_rate})
            counts["decomposition's limit over 5% off"] += (
                abs(found.decomposition_limit / found.max_arrival_rate - 1) > 0.05
            )
            if above.arrival_rate < found.decomposition_limit:
                counts["answered above the true limit"] += 1
                counts["with no word of a storm"] += "storm" not in str(fq.solve(above).warnings)
    for label, count in counts.items():
        figure("The accuracy study, default verdicts", label, str(count))
    assert counts["answered above the true limit"] > 0 == counts["with no word of a storm"]


@pytest.mark.parametrize("simulate", [False, True])
def test_auto_is_within_its_stated_error(figure, simulate):
    routes = ("exact",) if simulate else ("exact", "simulated")
    tasks = (
        delayed(accuracy.auto_holds)(seed, known, simulate)
        for seed, known in truths().items()
        if known.route in routes
    )
    found = Parallel(-1)(tasks)
    group = (
        "auto, made to simulate models with exact values"
        if simulate
        else "auto within its stated error"
    )
    figure(group, "no answer within the study's budget", str(found.count(None)))
    for route in sorted({each[0] for each in found if each}):
        held = [each[1] for each in found if each and each[0] == route]
        figure(group, route, f"{np.mean(held):.1%} of {len(held)} (target 95%)")
        assert np.mean(held) > 0.93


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


@pytest.mark.parametrize("name", worst_case.FAMILIES)
def test_the_worst_silent_error(figure, name):
    family = worst_case.FAMILIES[name]
    found = Parallel(-1)(delayed(worst_case.search)(family, seed) for seed in SEARCH_SEEDS)
    worst = max(found, key=lambda each: each.excess)
    text = (
        f"{worst.excess:.2f} in {worst.measure}, of {sum(each.judged for each in found):,} judged"
    )
    figure("The worst silent error found, over its bound (target: at most 1)", name, text)
    assert worst.excess <= 1, worst.model
