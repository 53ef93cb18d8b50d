"""A study: a model, its points, the task at each and the measures kept, all checked."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from fastqn._dispatch.batches import BatchTask
from fastqn._engines.batches import Reasons
from fastqn._errors import InputError, located
from fastqn._model_files.saving import as_written, model_table
from fastqn._models.model import Model
from fastqn._models.sharing import NoRoomError
from fastqn._results.selection import WAIT, MeasurePath, choose_measures, level_sizes
from fastqn.kernels.arrays import Ints
from fastqn.kernels.status import MISSING
from fastqn.sweeps.axes import bind_axes, in_running_order
from fastqn.sweeps.points import CROSSED, REPLICATION, PointSet
from fastqn.sweeps.rows import Column, PointRows, width
from fastqn.sweeps.tasks import clean_task, evaluate_point, point_seed
from fastqn.sweeps.templates import Templates

# This many points are checked before any work, so that a bad value wastes none.
_POINTS_CHECKED = 1000
# The number of parts to aim for. The limits on a part's values, and on its work in nanoseconds,
# take precedence.
_PARTS, _MOST_VALUES_PER_PART, _LEAST_WORK, _MOST_WORK = 256, 2**20, 5e7, 2e10
_BUILD_WORK = 1e6
_UNTOUCHED = MISSING + 1
# By default, a stored sweep keeps only system measures if the others would add more columns than
# this.
_MOST_DEFAULT_COLUMNS = 2000


class Study:
    """A checked sweep, which can evaluate any range of its points.

    The points are divided into parts of `part_size` consecutive points, the unit in which work is
    given to workers and stored. Where the task has a batch, one model is built for all the points
    of a part that share a structure. The study is `compiled` if that batch seldom holds the GIL.
    Any other point takes a single call on a model of its own.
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
        self._paths = {path: design.axes[path] for path in design.paths}
        axes = bind_axes(model, self._paths, True)
        counts = [axis.parameter for axis in axes if axis.parameter.is_whole]
        plain = BatchTask("solve", "decomposition", {})
        # The default method reports the load limit too, and orders a grid's axes to suit itself.
        self.decomposed = (
            BatchTask(name, method or plain.method, options) == plain
            and "sojourn_time_variance" not in np.ravel(measures or [])
            and plain.sets_counts(model, counts)
            and not (model._gives_up or any(axis.parameter.concerns_failures for axis in axes))
        )
        order = list(range(len(design.axes if design.kind != CROSSED else design.shape)))
        if self.decomposed and design.kind != CROSSED and design.paths == list(design.axes):
            order = in_running_order(axes)
        self.design = design._replace(order=order)
        # Only for these tasks is the engine the same at any buffers and servers.
        sampled = BatchTask(name, method, {}) if (name, method) == ("stability", None) else None
        models = self._sample_models(Templates(model, axes, plain if self.decomposed else sampled))
        self.task = clean_task(models, *task)
        self.task.require_fit(models)
        self._templates = Templates(model, axes, self.task.batched)
        self._choose(models, measures, stored)
        self.part_size, self.compiled = self._part_size(models[0])

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the templates, whose field rows hold functions that cannot be pickled."""
        return vars(self) | {"_templates": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        axes = bind_axes(self.model, self._paths, self.task.batched is not None)
        self._templates = Templates(self.model, axes, self.task.batched)

    def as_stored(self, design: PointSet, columns: Sequence[str], part_size: int) -> "Study":
        """This study with the points, the measures and the parts that its folder has."""
        study, kept = self, [column.path for column in self.columns]
        same = all(design.axes[path] is values for path, values in self.design.axes.items())
        if not same or kept != columns:
            added = {"seed", *(path + end for path in columns for end in ("_low", "_high"))}
            measures = [
                path for path in columns[self.task.name == "optimize" :] if path not in added
            ]
            study = Study(self.model, design, self.task[:3], measures, True)
            study.seed, study.verify = self.seed, self.verify
            study.common_random_numbers = self.common_random_numbers
        study.design, study.part_size = design, part_size
        return study

    def _positions(self, points: Ints) -> list[Ints]:
        by_axis = dict(zip(self.design.axes, self.design.positions(points), strict=True))
        return [by_axis[path] for path in self._paths]

    def _sample(self) -> list[Ints]:
        """The positions of some points spread over the study, the first and last included."""
        size = self.design.size
        if size <= _POINTS_CHECKED:
            return self._positions(np.arange(size))
        # Even steps would fall in line with a grid's rows.
        shares = np.sort(np.arange(_POINTS_CHECKED - 1) * (math.sqrt(5) - 1) / 2 % 1)
        return self._positions(np.append((shares * size).astype(np.int64), size - 1))

    def _sample_models(self, templates: Templates) -> list[Model]:
        """Check a sample of the points. Returns a model of each size and set of features."""
        positions, kinds, errors = self._sample(), dict[Any, Model](), list[InputError]()

        @lru_cache(maxsize=1)
        def build(*place: int) -> Model | None:
            """None if its reserved places do not fit, which makes only that point invalid."""
            try:
                with located(f"at {settings}: " if (settings := templates.settings(place)) else ""):
                    built = templates.build(place)
            except NoRoomError as error:
                errors.append(error)
                return None
            kinds.setdefault((*level_sizes(built).items(), *built._features), built)
            return built

        for number, rows in enumerate(sorted(templates.groups(positions), key=min)):
            built = build(*(place := templates.place(positions, rows[0])))
            if built is None and not kinds:
                built = build(*(place := [int(each[rows[-1]]) for each in positions]))
            if built is None or (number and not templates.has_shares):
                continue
            if (binding := templates.bind(built, place)) is None:
                unlike = rows[1:] if templates.has_shares else rows[:0]
            else:
                unlike = rows[templates.unlike(built, binding, [each[rows] for each in positions])]
                for earlier, later in (
                    templates.overridden(built, binding) if self.decomposed else ()
                ):
                    if earlier in self._paths:
                        raise InputError(f"{earlier} would have no effect beside {later}; drop one")
            for row in unlike:
                build(*templates.place(positions, row))
        if not kinds:
            raise errors[0]
        return list(kinds.values())

    def _choose(self, models: list[Model], measures: Sequence[str] | None, stored: bool) -> None:
        """Set the measures to keep (`choices`) and the result's `columns`."""
        task, sizes = self.task, self.task.sizes(models[0])
        offered, costly = task.offered(models)
        if self.decomposed:
            from fastqn._engines.decomposition.batch import swept_names

            offered = swept_names(offered)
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
                if MeasurePath(k, name).path not in costly
            ]
        self.choices = choose_measures(measures, offered, models[0], sizes)
        if WAIT in self.choices.values():
            task.require_wait(models)
        self.columns = []
        if task.name == "optimize":
            self.columns.append(self._chosen_column(models[0], resized))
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

    def _chosen_column(self, model: Model, resized: bool) -> Column:
        from fastqn.sweeps.designs import chosen_column

        vary, column = self.task.options["vary"], chosen_column(model, self.task.options)
        if isinstance(vary, str) and vary in self._paths:
            raise InputError(f"{vary} is both chosen at each point and an axis; keep one")
        if column.rows and resized:
            raise InputError(f"vary cannot be {vary}: the axes change the network's size")
        return column

    def _part_size(self, model: Model) -> tuple[int, bool]:
        """The number of points in a part, and whether the study is compiled.

        They depend only on the study, so that every worker, shard and rerun divides the points in
        the same way.
        """
        ends = self._positions(np.array([0, self.design.size - 1]))
        measures = list(self.choices.values())
        places = (self._templates.place(ends, row) for row in (0, 1) if self.task.batched)
        templates = []
        for place in places:
            with suppress(NoRoomError):
                templates.append(self._templates.template(place, measures))
        costs = [
            each.batch.work if each.batch else self.task.work(each.model) for each in templates
        ]
        work = max(costs or [self.task.work(model)])
        if templates:
            sample = self._sample()
            # Where few points share a structure, building its model is much of their work.
            work += _BUILD_WORK * (len(list(self._templates.groups(sample))) - 1) / sample[0].size
        most = min(_MOST_VALUES_PER_PART / (width(self.columns) + 4), _MOST_WORK / work)
        size = max(int(min(max(self.design.size / _PARTS, _LEAST_WORK / work), most)), 1)
        return size, bool(templates) and all(
            each.batch and each.batch.compiled for each in templates
        )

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
        } | {name: own for name in ("listed", "labels") if (own := getattr(self.design, name))}

    def evaluate(self, first: int, last: int) -> PointRows:
        """Compute the points numbered from `first` up to, but not including, `last`."""
        points, rows = np.arange(first, last), PointRows.empty(last - first, width(self.columns))
        rows.status[:] = _UNTOUCHED
        choices, notes = list(self.choices.values()), {}
        self._templates.answer(self._positions(points), choices, rows)
        rows.table[rows.status == _UNTOUCHED] = np.nan
        left = np.flatnonzero(rows.status >= MISSING)
        for row, *values in zip(left.tolist(), *self.design.values(points[left]), strict=True):
            setting, seed = dict(zip(self.design.axes, values, strict=True)), self.seed
            replication = setting.get(REPLICATION, 0)
            setting = {path: setting[path] for path in self._paths}
            measured = rows.table[row, : rows.table.shape[1] - self.task.simulated]
            if self.task.simulated:
                own = {} if self.common_random_numbers else setting
                seed = point_seed(seed, own | ({REPLICATION: replication} if replication else {}))
                rows.table[row, -1] = seed
            found, rows.status[row], notes[row] = evaluate_point(
                self.task, self.model, setting, choices, seed
            )
            np.copyto(measured, found, where=~np.isnan(found))
        if notes := {row: note for row, note in notes.items() if note}:
            rows.notes.append(Reasons.written(notes))
        return rows
