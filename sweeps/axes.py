"""How a sweep applies each axis, that is, each swept parameter.

Numbers are written straight to the model's flat arrays. Any other axis changes the model's
structure, and is "rebuilt": each of its values needs a new model.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.field_table import Layout
from fastqn._models.model import Model
from fastqn._models.paths.parameter import Parameter
from fastqn._models.paths.slots import is_one_number
from fastqn.kernels.arrays import Floats
from fastqn.sweeps.points import Values

# The fields that are cheapest for the decomposition to change, in that order.
_CHEAPEST = (
    *("arrival_rate", "classes.arrival_rate", "orbit.rate"),
    *("nodes.buffer", "nodes.service_rates", "nodes.servers"),
)


class Leaf(NamedTuple):
    """One number within an axis's values, such as an entry of a list, at each of those values."""

    parameter: Parameter
    values: Floats


class Axis(NamedTuple):
    """A swept parameter, its values, and the numbers in them. It is rebuilt if `leaves` is None."""

    parameter: Parameter
    values: Values
    leaves: Sequence[Leaf] | None

    @property
    def path(self) -> str:
        return self.parameter.path


def _numbers_within(path: str, values: Values) -> dict[str, Values]:
    """The numbers in lists or tables that all have the same form, by their dotted paths.

    Raises:
        InputError: Their forms differ, or something other than a number does.
    """
    first = values[0]
    if isinstance(first, Mapping):
        if not all(isinstance(each, Mapping) and each.keys() == first.keys() for each in values):
            raise InputError(f"{path} has tables of different fields")
        parts = (
            (f"{path}.{key}", np.fromiter((each[key] for each in values), object)) for key in first
        )
        return {name: found for part in parts for name, found in _numbers_within(*part).items()}
    if isinstance(first, str) and all(isinstance(each, str) and each == first for each in values):
        return {}
    if not isinstance(first, Real | list | tuple | np.ndarray):
        raise InputError(f"{path} is no number")
    rows = check.numbers(values.tolist(), path, (1, 2, 3))
    return {".".join([path, *map(str, at)]): rows[:, *at] for at in np.ndindex(rows.shape[1:])}


def _leaves(model: Model, parameter: Parameter, values: Values, alone: bool) -> list[Leaf] | None:
    """`alone` says that no other axis is on this field, so its constant parts can be left out."""
    if values.dtype.kind != "O":
        if not is_one_number(parameter):
            return None
        parameter.require_within_bounds(values)
        return [Leaf(parameter, values)]
    try:
        leaves = [
            Leaf(model._parameter(path), numbers)
            for path, numbers in _numbers_within(parameter.path, values).items()
            if not alone or (numbers != numbers[0]).any()
        ]
        for leaf in leaves:
            if not is_one_number(leaf.parameter):
                return None
            leaf.parameter.require_within_bounds(leaf.values)
    except InputError:
        return None
    return leaves


def bind_axes(model: Model, values: Mapping[str, Values], batched: bool) -> list[Axis]:
    """Resolve each path in the model. Unless the task is `batched`, every axis is rebuilt."""
    parameters = [model._parameter(path) for path in values]
    heads, axes = [each.head for each in parameters], []
    for each in parameters:
        alone = heads.count(each.head) == 1 and not (
            each.head == "classes" and "arrival_rate" in heads
        )
        leaves = _leaves(model, each, values[each.path], alone) if batched else None
        axes.append(Axis(each, values[each.path], leaves))
    # Two axes on one field must be applied in order, so if one needs a new model both do.
    rebuilt = {axis.parameter.key for axis in axes if axis.leaves is None}
    return [axis._replace(leaves=None) if axis.parameter.key in rebuilt else axis for axis in axes]


def in_running_order(axes: Sequence[Axis]) -> list[int]:
    """The axes' positions, from the costliest for the decomposition to change to the cheapest."""

    def cost(axis: Axis) -> int:
        key, layout = axis.parameter.key, axis.parameter.field.layout
        plain = axis.values.dtype.kind != "O" and layout not in (Layout.POOL, Layout.WAITING_ROOM)
        return _CHEAPEST.index(key) if plain and key in _CHEAPEST else len(_CHEAPEST)

    return sorted(range(len(axes)), key=lambda position: -cost(axes[position]))
