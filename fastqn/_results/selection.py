"""Measures by dotted path: `sojourn_time`, `nodes`, `nodes.blocking`, `nodes.2.blocking`."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.features import Feature
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._results.levels import RESULT_FIELDS, Result
from fastqn._results.network import ClassMeasures, NodeMeasures, QueueMeasures, SystemMeasures
from fastqn._results.sources import SimulatedSources, SourceSystem

# The names of the measures of each level. The key "" holds those of the whole system.
MeasureNames: TypeAlias = Mapping[str, Sequence[str]]

# The measures that exist only for a model with some feature.
_NEEDED = {
    "timeouts_per_customer": Feature.TIMEOUT,
    "wasted_work": Feature.TIMEOUT,
    "service_level": Feature.SERVICE_LEVEL,
}
# Every network has these, but tables keep them by default only where customers can give up.
OF_WAITING = ("waiting_time", "abandonment")
# A network's tables have these only if they are named.
ON_REQUEST = ("waiting_time", "quantiles.waiting_time")


class MeasurePath(NamedTuple):
    """A measure's dotted path, parsed.

    `level` is empty for a system measure. `row` is None if the path means every row of its level.
    """

    level: str
    name: str
    row: int | None = None

    @property
    def path(self) -> str:
        return ".".join(
            str(part) for part in (self.level, self.row, self.name) if part not in ("", None)
        )

    def of(self, result: Result) -> Any:
        """This measure's value in a result. A level that lacks it gives NaN."""
        if not self.level:
            return result[self.name] if self == WAIT else getattr(result, self.name)
        if (value := getattr(level := getattr(result, self.level), self.name)) is None:
            value = np.full(len(level), np.nan)
        return value if self.row is None else value[self.row]


WAIT = MeasurePath("", "waiting_time")


def shared_measures(model: Model) -> MeasureNames:
    """The names of the measures that every engine reports for this kind of model."""
    kinds: dict[str, Any] = {"": SourceSystem, "sources": SimulatedSources}
    if not isinstance(model, FiniteSource):
        kinds = {"": SystemMeasures, "nodes": NodeMeasures}
        kinds |= {"queues": QueueMeasures, "classes": ClassMeasures}
    return {
        level: [
            field.name
            for field in fields(kind)
            if field.name[0] != "_"
            and field.name not in getattr(kind, "_labels", RESULT_FIELDS)
            and (field.name not in _NEEDED or _NEEDED[field.name] in model._features)
        ]
        for level, kind in kinds.items()
    }


def quantile_measures(model: Model) -> list[str]:
    """The names of the measures in the level `quantiles`."""
    return [
        "sojourn_time",
        "delivered_time",
        *["waiting_time"] * (not isinstance(model, FiniteSource)),
    ]


def choose_measures(
    paths: Sequence[str] | str, offered: MeasureNames, model: Model, sizes: Mapping[str, int]
) -> dict[str, MeasurePath]:
    """Parse and check measures' paths. The result is keyed by each path as it was written.

    A level's name alone, such as "nodes", expands to all of that level's measures.
    """
    chosen: dict[str, MeasurePath] = {}
    for path in [paths] if isinstance(paths, str) else paths:
        level, _, rest = str(path).partition(".")
        name = str(path).rpartition(".")[2]
        if (
            name in _NEEDED
            and _NEEDED[name] not in model._features
            and name not in offered.get(level if rest else "", ())
        ):
            field = "timeout" if _NEEDED[name] is Feature.TIMEOUT else "target_wait"
            raise InputError(f"measures: {path} needs a model that sets {field}")
        if level not in offered or not level:
            every = [MeasurePath(key, name).path for key in offered for name in offered[key]]
            chosen[path] = MeasurePath("", check.one_of(path, "measures", every))
        elif level not in sizes:
            raise InputError(f"measures: the model has no {level}")
        elif not rest:
            whole = (MeasurePath(level, name) for name in offered[level])
            chosen |= {each.path: each for each in whole if each.path not in ON_REQUEST}
        else:
            which, _, name = rest.rpartition(".")
            check.one_of(name, f"measures: the last part of {path}", offered[level])
            row = (
                row_named(level, which, f"measures: {path}", model, sizes[level]) if which else None
            )
            chosen[path] = MeasurePath(level, name, row)
    if not chosen:
        raise InputError("measures is empty; name at least one")
    return chosen


def level_sizes(model: Model) -> dict[str, int]:
    """The number of rows in each level that the model has."""
    if isinstance(model, FiniteSource):
        return {"sources": model._flat.size.size}
    network = as_network(model)
    nodes = network._flat.nodes
    sizes = {"nodes": nodes.buffer.size, "queues": nodes.servers.size}
    return sizes | ({"classes": len(network.classes)} if network.classes else {})


def row_named(level: str, which: str, field: str, model: Model, size: int) -> int:
    """The index of the row of `level` that `which`, a name or a position, refers to."""
    if level == "nodes":
        return as_network(model)._names.one(which, field)
    if level == "classes" and which in (names := as_network(model)._class_names):
        return names.index(which)
    if not which.isdecimal() or int(which) >= size:
        last = size - 1
        raise InputError(f"{field}: {level} has no entry {which}; they run from 0 to {last}")
    return int(which)
