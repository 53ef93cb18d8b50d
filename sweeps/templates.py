"""Answers a sweep's points in batches, with one model built for all that share a structure."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastqn import _checks as check
from fastqn._dispatch.batches import BatchTask
from fastqn._engines.batches import BatchEngine, chunks
from fastqn._errors import FastqnError, InputError
from fastqn._models.field_table import ValueType
from fastqn._models.model import Model
from fastqn._models.network import Network, NetworkCase, as_network
from fastqn._models.paths.binding import Binding, flat_of, same_arrays
from fastqn._models.sharing import NoRoomError
from fastqn._results.selection import MeasurePath
from fastqn.kernels.arrays import Floats, Ints
from fastqn.sweeps.axes import Axis, Leaf
from fastqn.sweeps.rows import PointRows

# A chunk has at most this many points, and changes about this many entries of arrays in all.
_MOST_POINTS, _MOST_ENTRIES = 4096, 2**20
# This many templates are kept for later parts, or one if a point takes more than _SMALL_WORK.
_KEPT, _SMALL_WORK = 128, 1e6


class Template(NamedTuple):
    """The model at one point, and how to answer the others that share its structure, if it can."""

    model: Model
    binding: Binding | None
    batch: BatchEngine | None


def _has_special_values(leaf: Leaf) -> bool:
    """Whether some of its values change the structure, as a probability of 0 does."""
    if leaf.parameter.may_be_zero:
        return not leaf.values.all()
    field = leaf.parameter.field
    return field.type is ValueType.PROBABILITY or field.neutral is not None


class Templates:
    """Points are given by `positions`: for each axis, the index into its values at each point."""

    def __init__(self, model: Model, axes: Sequence[Axis], task: BatchTask | None) -> None:
        if task:
            model = model._simplified(axis.parameter for axis in axes)
        self._model, self._axes, self._task = model, axes, task
        self._leaves = [(at, leaf) for at, axis in enumerate(axes) for leaf in axis.leaves or ()]
        counts = [leaf.parameter for _, leaf in self._leaves if leaf.parameter.is_whole]
        self._structural = {at for at, axis in enumerate(axes) if axis.leaves is None}
        if counts and not (task and task.sets_counts(model, counts)):
            by_count = {
                axes[at].parameter.key for at, leaf in self._leaves if leaf.parameter.is_whole
            }
            self._structural |= {
                at for at, axis in enumerate(axes) if axis.parameter.key in by_count
            }
            self._leaves = [each for each in self._leaves if each[0] not in self._structural]
        self._shares = [each for each in self._leaves if _has_special_values(each[1])]
        self.has_shares = bool(self._shares)
        self._own = self._structural | {at for at, _ in self._shares}
        self._kept: dict[tuple[Any, ...], Template] = {}

    def _keys(self, positions: Sequence[Ints]) -> list[Any]:
        """Columns that are equal at two points if they have the same structure."""
        keys = []
        for at in sorted(self._structural):
            values = self._axes[at].values
            keys.append(positions[at] if values.dtype.kind == "O" else values[positions[at]])
        for at, leaf in self._shares:
            values, neutral = leaf.values[positions[at]], leaf.parameter.field.neutral
            keys.append((values > 0) + 2 * (values >= 1) if neutral is None else values == neutral)
        return keys

    def groups(self, positions: Sequence[Ints]) -> Iterator[Ints]:
        """The rows of the points that share each structure."""
        group = np.zeros(positions[0].size, np.int64)
        for key in self._keys(positions):
            if (key != key[0]).any():
                values, inverse = np.unique(key, return_inverse=True)
                group = np.unique(group * values.size + inverse, return_inverse=True)[1]
        order = np.argsort(group, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(group[order])) + 1)

    def place(self, positions: Sequence[Ints], row: int) -> list[int]:
        """The positions of a point's template. Where any value would do, it is the axis's first."""
        return [int(each[row]) * (at in self._own) for at, each in enumerate(positions)]

    def settings(self, place: Sequence[int]) -> str:
        """The values that tell this template from the others, for a message."""
        axes = (self._axes[at] for at in sorted(self._own))
        own = zip(axes, (place[at] for at in sorted(self._own)), strict=True)
        return check.settings({axis.path: axis.values[at] for axis, at in own})

    def build(self, place: Sequence[int]) -> Model:
        settings = {axis.path: axis.values[at] for axis, at in zip(self._axes, place, strict=True)}
        return self._model.with_values(settings)

    def _in_order(self, model: Model) -> list[int]:
        """The leaves' indices, in the order in which `with_values` would set them."""

        def precedence(index: int) -> Any:
            parameter = self._axes[self._leaves[index][0]].parameter
            return (
                parameter.precedence(model._names)
                if isinstance(model, Network)
                else len(parameter.words)
            )

        return sorted(range(len(self._leaves)), key=precedence)

    def _values(self, model: Model, positions: Sequence[Any]) -> Floats:
        """A row for each point, and a column for each leaf in order."""
        values = np.empty((np.size(positions[0]), len(self._leaves)))
        for column, index in enumerate(self._in_order(model)):
            at, leaf = self._leaves[index]
            values[:, column] = leaf.values[positions[at]]
        return values

    def bind(self, model: Model, place: Sequence[int]) -> Binding | None:
        """Bind the leaves to the model at this place. None if they are not plain entries of it."""
        if isinstance(model, Network | NetworkCase) and as_network(model)._lacks_arrivals:
            return None
        parameters = [self._leaves[index][1].parameter for index in self._in_order(model)]
        try:
            return Binding(model, parameters, self._values(model, place)[0])
        except InputError:
            return None

    def overridden(self, model: Model, binding: Binding) -> Iterator[tuple[str, str]]:
        """Each path that has no effect, with one that overrides it."""
        paths = [self._leaves[index][1].parameter.path for index in self._in_order(model)]
        for earlier, later in binding.overridden.items():
            yield paths[earlier], paths[later]

    def unlike(self, model: Model, binding: Binding, positions: Sequence[Ints]) -> Ints:
        """The rows of these points that are invalid, or differ from the model in structure."""
        values, size = self._values(model, positions), _MOST_ENTRIES // binding.width + 1
        parts = (values[first : first + size] for first in range(0, len(values), size))
        return np.flatnonzero(~np.concatenate([binding.changes(part)[1] for part in parts]))

    def template(self, place: Sequence[int], measures: Sequence[MeasurePath]) -> Template:
        """Raises `InputError` if the model at this place is invalid."""
        if (found := self._kept.get(tuple(place))) is not None:
            return found
        model, batch = self.build(place), None
        if self._task and (binding := self.bind(model, place)):
            distinct = -np.arange(1.0, len(self._leaves) + 1)[None]
            try:
                batch = self._task.batch(model, measures, binding.changes(distinct)[0])
            except FastqnError:
                # A single call will give each point the error as its reason.
                batch = None
        found = Template(model, binding if batch else None, batch)
        if len(self._kept) >= (_KEPT if batch and batch.work < _SMALL_WORK else 1):
            self._kept.clear()
        self._kept[tuple(place)] = found
        return found

    def _template_for(
        self, positions: Sequence[Ints], row: int, measures: Sequence[MeasurePath]
    ) -> Template:
        """An axis's first buffer may be too small for this point's reserved places."""
        try:
            return self.template(self.place(positions, row), measures)
        except NoRoomError:
            return self.template([int(each[row]) for each in positions], measures)

    def _agrees(self, template: Template, positions: Sequence[Ints], row: int) -> bool:
        """Whether the bound arrays at a point are those that `with_values` builds."""
        assert template.binding is not None
        place = [int(each[row]) for each in positions]
        changes, _ = template.binding.changes(self._values(template.model, place))
        try:
            return same_arrays(next(changes.each()), flat_of(self.build(place)))
        except InputError:
            return False

    def answer(
        self, positions: Sequence[Ints], measures: Sequence[MeasurePath], out: PointRows
    ) -> None:
        """Fill in the rows that a batch can answer. The others stay as they are."""
        for rows in self.groups(positions) if self._task else ():
            while rows.size:
                try:
                    template = self._template_for(positions, rows[0], measures)
                except NoRoomError:
                    rows = rows[1:]
                    continue
                except InputError:
                    rows = rows[1:] if self._shares else rows[:0]
                    continue
                rows = self._answer_like(template, [each[rows] for each in positions], rows, out)

    def _answer_like(
        self, template: Template, positions: Sequence[Ints], rows: Ints, out: PointRows
    ) -> Ints:
        """Answer the points that fit the template of the first. Returns the rows of the others."""
        model, binding, batch = template
        if binding is None or batch is None:
            return rows[:0]
        left = np.zeros(rows.size, np.bool_)
        if self._shares or model._has_policy:
            left[self.unlike(model, binding, positions)] = True
        fitting = np.flatnonzero(~left)
        if not fitting.size or (
            binding.is_derived and not self._agrees(template, positions, fitting[-1])
        ):
            return rows[:0]
        values = self._values(model, [each[fitting] for each in positions])
        for chunk in chunks(
            fitting.size, batch.work, min(_MOST_ENTRIES // binding.width + 1, _MOST_POINTS)
        ):
            try:
                out.put_answers(rows[fitting[chunk]], batch.run(binding.changes(values[chunk])[0]))
            except FastqnError:
                continue
        left[0] = False
        return rows[left & self.has_shares]
