"""Measures by dotted path: `sojourn_time`, `nodes`, `nodes.blocking`, `nodes.2.blocking`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.names import NodeNames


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
    names: NodeNames,
    queues: int,
) -> dict[str, Choice]:
    """What each path stands for, under its own spelling. `offered` has each level's measures."""
    chosen: dict[str, Choice] = {}
    for path in [paths] if isinstance(paths, str) else paths:
        level, _, rest = str(path).partition(".")
        if level not in offered or not level:
            every = [Choice(key, name).path for key in offered for name in offered[key]]
            chosen[path] = Choice("", check.one_of(path, "measures", every))
        elif not rest:
            chosen |= {f"{level}.{name}": Choice(level, name) for name in offered[level]}
        else:
            which, _, name = rest.rpartition(".")
            check.one_of(name, f"measures: the last part of {path}", offered[level])
            row = _row(level, which, f"measures: {path}", names, queues) if which else None
            chosen[path] = Choice(level, name, row)
    if not chosen:
        raise InputError("measures is empty; name at least one")
    return chosen


def _row(level: str, which: str, field: str, names: NodeNames, queues: int) -> int:
    if level == "nodes":
        return names.one(which, field)
    if not which.isdecimal() or int(which) >= queues:
        raise InputError(f"{field}: there is no queue {which}; they run from 0 to {queues - 1}")
    return int(which)
