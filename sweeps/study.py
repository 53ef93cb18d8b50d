"""A study: a model, its points, the task at each and the measures kept, all checked."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._engines import catalog
from fastqn._engines.declaration import first_that_takes
from fastqn._errors import InputError, located
from fastqn._model_files.saving import as_written, model_table
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._results.selection import MeasurePath, choose_measures, level_sizes
from fastqn.kernels.status import INVALID
from fastqn.sweeps import chunks
from fastqn.sweeps.axes import bind_axes, in_running_order
from fastqn.sweeps.points import PointSet, Values
from fastqn.sweeps.rows import Column, PointRows, width
from fastqn.sweeps.tasks import clean_task, evaluate_point, point_seed

_KERNELS = catalog.engines_of("sweep", "decomposition")
# Up to this many models are built before any work, so that a bad value wastes none.
_MODELS_CHECKED = 1000
# The number of parts to aim for, when the kernel solves the points and when Python runs them one by
# one. The limits below take precedence.
_KERNEL_PARTS, _POINT_PARTS = 256, 4096
_MOST_VALUES_PER_PART, _MOST_POINTS_PER_PART = 2**20, 64
# However cheap its points are, a part need not have more than this many to be worth scheduling.
_ENOUGH_POINTS_PER_PART = 4096
# By default, a stored sweep keeps only system measures if the others would add more columns than
# this.
_MOST_DEFAULT_COLUMNS = 2000


class Study:
    """A checked sweep, which can evaluate any range of its points.

    The points are divided into parts of `part_size` consecutive points, the unit in which work is
    given to workers and stored. If `in_kernel`, the decomposition's kernel solves many points in a
    call: it sets the inner axes itself, and a new model is built only when a rebuilt axis changes.
    Otherwise the task runs on a new model at every point.
    """

    def __init__(
        self,
        model: Model,
        design: PointSet,
        task: tuple[str, Any, Mapping[str, Any]],
        measures: Sequence[str] | None,
        stored: bool,
    ) -> None:
        self.model, (name, method, options) = model, task
        self.seed, self.common_random_numbers, self.verify = 0, False, 0
        self.in_kernel = (
            name == "solve"
            and method in (None, "decomposition")
            and not (options or isinstance(model, FiniteSource))
            and "sojourn_time_variance" not in np.ravel(measures or [])
        )
        if self.in_kernel and model._general_times():
            # Erlang's formula needs as many servers as places, which only each point can tell.
            settable = (each for each in map(model._parameter, design.axes) if each.field.array)
            self.in_kernel = bool(first_that_takes(_KERNELS, model._as_if_changed(settable)))
        self._axes = bind_axes(model, design.axes, self.in_kernel)
        self.design = design._replace(order=in_running_order(self._axes))
        self._rebuilt = [at for at, axis in enumerate(self._axes) if axis.target is None]
        self._inner = [at for at in self.design.order if at not in self._rebuilt]
        self._kernel_model: tuple[Any, chunks.KernelModel] | None = None
        models = self._sample_models(task)
        self._choose(models, measures, stored)
        self.part_size = self._part_size(models[0])

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the axes, whose field rows hold functions that cannot be pickled."""
        return vars(self) | {"_axes": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._axes = bind_axes(self.model, self.design.axes, self.in_kernel)

    def _build(self, values: Sequence[Any]) -> Model:
        """The model at these values of the rebuilt axes, and the first value of the others."""
        given = {
            self._axes[at].path: value for at, value in zip(self._rebuilt, values, strict=True)
        }
        with located(f"at {check.settings(given)}: " if given else ""):
            first = {self._axes[at].path: self._axes[at].values[0] for at in self._inner}
            return self.model.with_values(given | first)

    def _sample_models(self, task: tuple[str, Any, Mapping[str, Any]]) -> list[Model]:
        """Check the task and a sample of models. Returns one of each size and set of features."""
        rebuilt = {self._axes[at].path: self._axes[at].values for at in self._rebuilt}
        outer = self.design._replace(axes=rebuilt, order=range(len(rebuilt)))
        points = np.unique(np.linspace(0, outer.size - 1, _MODELS_CHECKED).round().astype(np.int64))
        kinds: dict[Any, Model] = {}
        for values in zip(*outer.values(points), strict=True) if rebuilt else [()]:
            built = self._build(values)
            kinds.setdefault((*level_sizes(built).items(), *built._features), built)
        self.task = clean_task(models := list(kinds.values()), *task)
        self.task.require_fit(models)
        return models

    def _choose(self, models: list[Model], measures: Sequence[str] | None, stored: bool) -> None:
        """Set the measures to keep (`choices`) and the result's `columns`."""
        task, sizes = self.task, self.task.sizes(models[0])
        offered, costly = (chunks.MEASURES, ()) if self.in_kernel else task.offered(models[0])
        resized = any(task.sizes(other) != sizes for other in models)
        if measures is None:
            many = (
                stored
                and sum(size * len(offered[k]) for k, size in sizes.items()) > _MOST_DEFAULT_COLUMNS
            )
            levels = ["", *([] if resized or many else sizes)]
            measures = [
                MeasurePath(k, name).path
                for k in levels
                for name in offered[k]
                if name not in costly
            ]
        self.choices = choose_measures(measures, offered, models[0], sizes)
        self.columns = []
        for path, measure in self.choices.items():
            if measure.level and resized:
                raise InputError(
                    f"measures cannot include {path}: the axes change the network's size"
                )
            rows = sizes[measure.level] if measure.level and measure.row is None else None
            ends = ("", "_low", "_high") if task.simulated and path != "stable" else ("",)
            self.columns += [Column(path + end, rows) for end in ends]
        if task.simulated:
            self.columns.append(Column("seed"))
        names = [*self.design.axes, *(name for column in self.columns for name in column.names)]
        if stored and len(set(names)) < len(names):
            twice = next(name for at, name in enumerate(names) if name in names[:at])
            raise InputError(f"measures gives {twice} twice; keep one")

    def _part_size(self, model: Model) -> int:
        """The number of points in a part.

        It depends only on the study, so that every worker, shard and rerun divides the points in
        the same way.
        """
        size = self.design.size
        if not self.in_kernel:
            return int(np.clip(size // _POINT_PARTS, 1, _MOST_POINTS_PER_PART))
        chunk = min(chunks.chunk_size(self._new_kernel_model(model)), _ENOUGH_POINTS_PER_PART)
        most = max(min(_MOST_VALUES_PER_PART // (width(self.columns) + 4), 64 * chunk), 1)
        return min(max(size // _KERNEL_PARTS, chunk), most)

    def _new_kernel_model(self, model: Model) -> chunks.KernelModel:
        choices = list(self.choices.values())
        inner = [self._axes[at] for at in self._inner]
        changing = [axis.parameter for axis in inner]
        catalog.select(model._as_if_changed(changing), "sweep", "decomposition")
        return chunks.new_kernel_model(model, inner, choices)

    def description(self) -> dict[str, Any]:
        """Everything that determines the results, as plain data to store and to fingerprint."""
        return {
            "model": model_table(self.model, describe=True),
            "task": self.task.name,
            "method": self.task.method,
            "options": as_written(self.task.options),
            "design": self.design.kind,
            "axes": as_written(self.design.axes, describe=True),
            "order": list(self.design.order),
            "measures": {column.path: column.rows for column in self.columns},
            "seed": self.seed,
            "common_random_numbers": self.common_random_numbers,
        }

    def evaluate(self, first: int, last: int) -> PointRows:
        """Compute the points numbered from `first` up to, but not including, `last`."""
        points, point_rows = (
            np.arange(first, last),
            PointRows.empty(last - first, width(self.columns)),
        )
        values = self.design.values(points)
        if not self.in_kernel:
            for row, setting in enumerate(zip(*values, strict=True)):
                self._evaluate_point(
                    dict(zip(self.design.axes, setting, strict=True)), point_rows, row
                )
            return point_rows
        # Split the points into runs over which no rebuilt axis changes. Each run shares a model.
        positions, changes = self.design.positions(points), np.zeros(points.size - 1, np.bool_)
        for at in self._rebuilt:
            keys = positions[at] if values[at].dtype.kind == "O" else values[at]
            changes |= keys[1:] != keys[:-1]
        for begin, end in itertools.pairwise([0, *(np.flatnonzero(changes) + 1), points.size]):
            key = [int(positions[at][begin]) for at in self._rebuilt]
            try:
                if (known := self._kernel_model) is None or known[0] != key:
                    built = self._build([values[at][begin] for at in self._rebuilt])
                    self._kernel_model = known = key, self._new_kernel_model(built)
            except InputError as error:
                point_rows.status[begin:end], point_rows.table[begin:end] = INVALID, np.nan
                point_rows.notes.update(dict.fromkeys(range(begin, end), str(error)))
                continue
            self._solve_run(known[1], [values[at] for at in self._inner], point_rows, begin, end)
        return point_rows

    def _evaluate_point(self, values: dict[str, Any], point_rows: PointRows, row: int) -> None:
        seed, choices = self.seed, list(self.choices.values())
        if self.task.simulated:
            seed = point_seed(seed, {} if self.common_random_numbers else values)
            point_rows.table[row, -1] = seed
        found, point_rows.status[row], note = evaluate_point(
            self.task, self.model, values, choices, seed
        )
        point_rows.table[row, : point_rows.table.shape[1] - self.task.simulated] = found
        if note:
            point_rows.notes[row] = note

    def _solve_run(
        self,
        kernel_model: chunks.KernelModel,
        values: list[Values],
        point_rows: PointRows,
        begin: int,
        end: int,
    ) -> None:
        size = chunks.chunk_size(kernel_model)
        for first in range(begin, end, size):
            rows = slice(first, min(first + size, end))
            given = np.empty((rows.stop - first, len(values)))
            for column, axis in enumerate(kernel_model.order):
                given[:, column] = values[axis][rows]
            chunks.solve_chunk(kernel_model, given, point_rows.table[rows], point_rows.status[rows])
