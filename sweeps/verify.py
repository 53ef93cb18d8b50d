"""Checks a few points of an approximate sweep by the method "auto"."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import FastqnError, InputError, OverloadError
from fastqn._progress import Progress
from fastqn._results.selection import MeasurePath
from fastqn.kernels.arrays import Floats
from fastqn.kernels.outcomes import BOUNDS, SYSTEM_NAMES
from fastqn.kernels.status import OVERLOADED, STATUS_NAMES
from fastqn.sweeps.checks import SpotChecks
from fastqn.sweeps.points import PointSet
from fastqn.sweeps.result import Sweep
from fastqn.sweeps.study import Study

_MOST_CHECKS = 10_000
# The points are chosen from about this many times as many candidates.
_CANDIDATES = 50


def clean_verify(given: Any, study: Study) -> int:
    if given is None:
        return 0
    if study.task.name != "solve" or study.task.method in ("exact", "auto"):
        raise InputError("verify checks an approximate method of solve, and this sweep has none")
    if not _checked_measures(study):
        raise InputError(f"verify needs a measure such as {' or '.join(BOUNDS)}; keep one")
    return check.count(given, "verify", _MOST_CHECKS)


def _checked_measures(study: Study) -> dict[str, tuple[MeasurePath, int]]:
    """The kept measures that have one value at a point, each with its column in the table."""
    found, first = {}, 0
    for (path, measure), column in zip(study.choices.items(), study.columns, strict=True):
        of_system = path in (*SYSTEM_NAMES, "waiting_time")
        known = measure.name != "log_normalization" if measure.level else of_system
        if known and column.rows is None:
            found[path] = measure, first
        first += column.rows or 1
    return found


def _candidates(design: PointSet, count: int) -> tuple[Any, Floats]:
    """About this many evenly spread points, and their coordinates in the unit cube."""
    if design.size <= count or len(design.shape) == 1:
        points = np.unique(
            np.linspace(0, design.size - 1, min(count, design.size)).round().astype(np.int64)
        )
    else:
        from scipy.stats import qmc

        shape = np.array([design.shape[axis] for axis in design.order])
        cells = (qmc.Halton(shape.size, scramble=False).random(count) * shape).astype(np.int64)
        points = np.unique(np.ravel_multi_index(tuple(cells.T), tuple(shape)))
    ranks = []
    for values, positions in zip(design.values(points), design.positions(points), strict=True):
        rank = np.unique(positions if values.dtype.kind == "O" else values, return_inverse=True)[1]
        ranks.append(rank / max(rank.max(), 1))
    return points, np.column_stack(ranks)


def _spread_out(found: Sweep, count: int) -> Iterator[int]:
    """Points that have measures, each as far as possible from those before it."""
    points, places = _candidates(found._design, _CANDIDATES * count + 200)
    # The first is the one nearest the middle.
    distance = 1e6 - np.linalg.norm(places - 0.5, axis=1)
    while count and distance.max() >= 0:
        point = int(points[at := distance.argmax()])
        distance[at] = -1
        if found._rows.read(point, point + 1, slice(0), False).status[0] < OVERLOADED:
            distance = np.minimum(distance, np.linalg.norm(places - places[at], axis=1))
            count -= 1
            yield point


def _true_values(
    study: Study, values: dict[str, Any], measures: list[MeasurePath], n_jobs: int
) -> tuple[str, list[list[float]]]:
    """The route, or the reason why there is none; and each measure's value and interval."""
    from fastqn._dispatch.auto import solve_auto

    try:
        truth = solve_auto(study.model.with_values(values), n_jobs=n_jobs, progress=False)
    except FastqnError as error:
        reason = "overloaded" if isinstance(error, OverloadError) else "unconverged"
        return reason, [[np.nan] * 3] * len(measures)
    if truth.simulation is None:
        return truth.route, [[float(measure.of(truth))] * 3 for measure in measures]
    estimates = (measure.of(truth.simulation) for measure in measures)
    return truth.route, [
        [float(end) for end in (each.mean, each.low, each.high)] for each in estimates
    ]


def with_checks(
    found: Sweep, study: Study, folder: Path | None, n_jobs: int, progress: bool
) -> Sweep:
    """The sweep with the checks that the study asks for, which are also saved in its folder."""
    if not study.verify or (found.checks is not None and found.checks._asked == study.verify):
        return found
    measures, rows = _checked_measures(study), []
    with Progress(progress) as report:
        report.begin("verifying", study.verify, "points")
        for point in sorted(_spread_out(found, study.verify)):
            values = [column[0] for column in study.design.values(np.array([point]))]
            own = found._rows.read(point, point + 1, slice(None))
            setting = dict(zip(study.design.axes, values, strict=True))
            setting = {path: setting[path] for path in study.design.paths}
            route, truths = _true_values(
                study, setting, [each for each, _ in measures.values()], n_jobs
            )
            status = STATUS_NAMES[own.status[0]]
            for (path, (_, column)), truth in zip(measures.items(), truths, strict=True):
                rows.append((point, status, route, path, float(own.table[0, column]), *truth))
            report.add(1)
    checks = SpotChecks._of(study.design, {"asked": study.verify, "rows": rows})
    if folder is not None:
        from fastqn.sweeps import store

        store.write_checks(folder, study.design, study.columns, checks._stored())
    return replace(found, checks=checks)
