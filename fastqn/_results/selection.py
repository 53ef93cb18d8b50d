"""Measures by dotted path: `sojourn_time`, `nodes`, `nodes.blocking`, `nodes.2.blocking`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.network import Network


class Choice(NamedTuple):
    """`level` is empty for a system measure, and `row` None for a whole column."""

    level: str
    name: str
    row: int | None = None

    @property
    def path(self) -> str:
        return ".".join(
            str(part) for part in (self.level, self.row, self.name) if part not in ("", None)
        )


def choose_measures(
    paths: Sequence[str] | str,
    offered: Mapping[str, Sequence[str]],
    model: Network,
) -> dict[str, Choice]:
    """What each path stands for, under its own spelling. `offered` has each level's measures."""
    chosen: dict[str, Choice] = {}
    for path in [paths] if isinstance(paths, str) else paths:
        level, _, rest = str(path).partition(".")
        if level not in offered or not level:
            every = [Choice(key, name).path for key in offered for name in offered[key]]
            chosen[path] = Choice("", check.one_of(path, "measures", every))
        elif not rest:
            _require_level(level, model)
            chosen |= {f"{level}.{name}": Choice(level, name) for name in offered[level]}
        else:
            _require_level(level, model)
            which, _, name = rest.rpartition(".")
            check.one_of(name, f"measures: the last part of {path}", offered[level])
            row = _row(level, which, f"measures: {path}", model) if which else None
            chosen[path] = Choice(level, name, row)
    if not chosen:
        raise InputError("measures is empty; name at least one")
    return chosen


def level_sizes(model: Network) -> dict[str, int]:
    """The rows of each level that the model has."""
    nodes = model._flat.nodes
    sizes = {"nodes": nodes.buffer.size, "queues": nodes.servers.size}
    return sizes | ({"classes": len(model.classes)} if model.classes else {})


def _require_level(level: str, model: Network) -> None:
    if level not in level_sizes(model):
        raise InputError(f"measures: the model has no {level}")


def _row(level: str, which: str, field: str, model: Network) -> int:
    if level == "nodes":
        return model._names.one(which, field)
    if level == "classes" and which in model._class_names:
        return model._class_names.index(which)
    if not which.isdecimal() or int(which) >= level_sizes(model)[level]:
        last = level_sizes(model)[level] - 1
        raise InputError(f"{field}: {level} has no entry {which}; they run from 0 to {last}")
    return int(which)
