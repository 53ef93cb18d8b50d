"""`sweep`: a model solved over a grid of parameters."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from fastqn import _checks as check
from fastqn._errors import InputError, located
from fastqn._memory import require_memory
from fastqn._models.model import Model, require_model
from fastqn._models.network import Network, markovian_network
from fastqn._progress import Progress
from fastqn._results.selection import Choice, choose_measures, level_sizes
from fastqn._solve import clean_method
from fastqn.kernels.arrays import Floats
from fastqn.sweeps.axes import Axis, clean_axes, in_running_order
from fastqn.sweeps.chunks import (
    LIMIT,
    MEASURES,
    Variant,
    chunk_size,
    new_variant,
    positions,
    solve_chunk,
)
from fastqn.sweeps.result import Sweep, new_sweep

_MOST_REBUILDS = 1_000_000


def sweep(
    model: Model,
    axes: Mapping[str, Any],
    *,
    method: str = "decomposition",
    measures: Sequence[str] | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> Sweep:
    """Solve a model at every combination of some parameters' values.

    Arrival, retrial and service rates, buffers and servers change inside the kernel, at no cost in
    Python. Any other path works too, at the cost of building a model for each of its values. A
    point that is overloaded is marked, and its measures are NaN; the rest go on.

    Args:
        model: The network.
        axes: The values of each dotted path: `{"arrival_rate": [1, 2], "nodes.buffer": [5, 10]}`.
        method: As for `solve`.
        measures: The dotted paths of the measures to keep. By default all, or those of the system
            if the axes change the number of nodes or queues.
        n_jobs: Threads to use; -1 for every CPU. The result does not depend on it.
        progress: Report on standard error when the run is long.
    """
    given = clean_axes(require_model(model), axes)
    clean_method(model, method)
    n_jobs = check.jobs(n_jobs)
    order = in_running_order(given)
    rebuilt = [axis for axis in given if axis.target is None]
    inner = [given[position] for position in order[len(rebuilt) :]]
    first, chosen = _check_models(model, rebuilt, inner, measures)
    choices = [choice for choice in chosen.values() if choice.name != LIMIT]
    widths = [positions(first._flat, choice).size for choice in choices]
    shape = [len(given[position].values) for position in order]
    count = math.prod(shape)
    remedy = "keep fewer measures, or sweep fewer points"
    require_memory(count * (8 * sum(widths) + 9), f"a sweep of {count:,} points", remedy)
    table, limit, status = np.empty((count, sum(widths))), np.empty(count), np.empty(count, "u1")
    variants = (new_variant(built, inner, choices) for built in _models(model, rebuilt, inner))
    tasks = (
        delayed(solve_chunk)(variant, values)
        for variant in variants
        for values in _grid_chunks(variant, inner)
    )
    with Progress(progress) as report:
        report.begin("sweeping", count, "points")
        done = 0
        for points in Parallel(n_jobs, prefer="threads", return_as="generator")(tasks):
            rows = slice(done, done := done + points.status.size)
            table[rows], limit[rows], status[rows] = points.table, points.limit, points.status
            report.add(points.status.size)

    def on_grid(column: Any) -> Any:
        return np.moveaxis(column.reshape(*shape, *column.shape[1:]), range(len(order)), order)

    blocks = iter(np.split(table, np.cumsum(widths)[:-1], axis=1))
    kept = {}
    for path, choice in chosen.items():
        block = limit[:, None] if choice.name == LIMIT else next(blocks)
        kept[path] = on_grid(block if choice.level and choice.row is None else block[:, 0])
    return new_sweep({axis.path: axis.values for axis in given}, on_grid(status), kept)


def _models(model: Model, rebuilt: Sequence[Axis], inner: Sequence[Axis]) -> Iterator[Network]:
    """The model at each combination of the rebuilt axes, and the first value of the others."""
    for combination in itertools.product(*(axis.values.tolist() for axis in rebuilt)):
        values = {axis.path: value for axis, value in zip(rebuilt, combination, strict=True)}
        where = check.settings(values)
        with located(f"at {where}: " if where else ""):
            built = model.with_values(values | {axis.path: axis.values[0] for axis in inner})
            network = markovian_network(built, means_only=True)
        yield network


def _check_models(
    model: Model, rebuilt: Sequence[Axis], inner: Sequence[Axis], measures: Sequence[str] | None
) -> tuple[Network, dict[str, Choice]]:
    """Build every model before solving any, so that a bad value wastes no work."""
    if (count := math.prod(len(axis.values) for axis in rebuilt)) > _MOST_REBUILDS:
        paths = ", ".join(axis.path for axis in rebuilt)
        raise InputError(f"{paths} need {count:,} models built; the limit is {_MOST_REBUILDS:,}")
    models = _models(model, rebuilt, inner)
    first = next(models)
    sizes = {tuple(level_sizes(built).items()) for built in itertools.chain([first], models)}
    if measures is None:
        measures = [*MEASURES[""], *(level_sizes(first) if len(sizes) == 1 else [])]
    chosen = choose_measures(measures, MEASURES, first)
    for path, choice in chosen.items():
        if choice.level and len(sizes) > 1:
            raise InputError(f"measures cannot include {path}: the axes change the network's size")
    return first, chosen


def _grid_chunks(variant: Variant, axes: Sequence[Axis]) -> Iterator[Floats]:
    """The grid's points a chunk at a time, the last axis changing fastest."""
    shape = [len(axis.values) for axis in axes] or [1]
    count, size = math.prod(shape), chunk_size(variant)
    for first in range(0, count, size):
        index = np.unravel_index(np.arange(first, min(first + size, count)), shape)
        values = np.empty((index[0].size, len(axes)))
        for column, position in enumerate(variant.order):
            values[:, column] = axes[position].values[index[position]]
        yield values
