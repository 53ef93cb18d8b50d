"""The structure of an engine's result: system measures, then a table for each level.

A level is a kind of item that has measures of its own, such as the nodes, queues or classes.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastqn import _checks as check
from fastqn._display import MOST_ROWS, TextTable, more, table_of
from fastqn._errors import InputError
from fastqn._numbers import cell
from fastqn._results import export
from fastqn._results.base import Readable, held_fields, public_fields, spread
from fastqn._results.estimate import Estimate
from fastqn._results.warnings import Warnings
from fastqn.kernels.arrays import Floats, Ints

# The fields that every `Result` has, none of which is a measure.
RESULT_FIELDS = ("method", "warnings", "retrial_policy")


def described(names: Any, positions: Ints) -> str:
    """Some of a list of names, at these increasing positions, in a few words."""
    first, last = (cell(names[int(positions[end])]) for end in (0, -1))
    if positions.size <= 2:
        return first if positions.size == 1 else f"{first}, {last}"
    in_a_run = positions[-1] - positions[0] == positions.size - 1
    return f"{first} to {last}" if in_a_run else f"{first} and {positions.size - 1:,} more"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Level(Readable):
    """Measures in columns, a row for each node, queue or class."""

    _title: ClassVar[str]
    # `_labels` names the fields that identify a row. A table too long to print shows the rows with
    # the highest values of the measure `_worst_by`.
    _labels: ClassVar[tuple[str, ...]]
    _worst_by: ClassVar[str]
    _noun: ClassVar[str] = "row"

    def __len__(self) -> int:
        return len(getattr(self, self._labels[0]))

    def _measures(self) -> dict[str, Any]:
        return {k: v for k, v in self._fields().items() if k not in self._labels}

    def _flat(self) -> dict[str, Any]:
        """The label columns and then the measure columns, each with one entry per row."""
        return self._fields()

    def _printed(self) -> dict[str, Any]:
        """Those of the columns that a printed table has."""
        return self._flat()

    def _row_path(self, row: int) -> str:
        """How a dotted path refers to this row: the "2" of `nodes.2.blocking`."""
        return str(row)

    def _row(self, which: str, path: str) -> Any:
        """The index of the row that `which`, a name or a position within `path`, refers to."""
        labels = getattr(self, self._labels[0])
        if which.isdecimal() and int(which) < len(labels):
            return int(which)
        if which not in (names := [name for name in labels if isinstance(name, str)]):
            raise InputError(
                f"{path}: there is no row {which}; they run from 0 to {len(labels) - 1}"
            )
        return names.index(which)

    def _alike(self, columns: dict[str, Any], key: Floats) -> list[Ints]:
        """The rows in groups with the same measures; of many, those with the highest `key`."""
        measured = [*columns.items()][len(self._labels) :]
        values = np.column_stack(
            [end for name, own in measured for end in spread(name, own).values()]
        )
        finite = np.nan_to_num(values.astype(np.float64), nan=-1.0, posinf=1e300)
        fraction, exponent = np.frexp(finite)
        keys = np.ascontiguousarray(np.ldexp(fraction.round(8), exponent) + 0.0)
        _, first, group = np.unique(
            keys.view(f"V{8 * keys.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        rank = first.argsort().argsort()[group]
        if first.size > MOST_ROWS:
            key = key[np.sort(first)]
            return [
                np.flatnonzero(rank == each)
                for each in np.argsort(-key, kind="stable")[: MOST_ROWS // 2]
            ]
        return [np.flatnonzero(rank == each) for each in range(first.size)]

    def _shown(self) -> tuple[str, list[Ints]]:
        """The title, and the rows to print. Each stands for some rows that are alike."""
        columns = self._printed()
        groups = self._alike(columns, spread("key", columns[self._worst_by])["key"])
        cut = sum(map(len, groups)) < len(self)
        return self._title + f" with the highest {self._worst_by}" * cut, groups

    def _names(self, label: str, values: Any, rows: Ints) -> str:
        """The text for a label's values in these rows."""
        return described(values, rows)

    def _blocks(self) -> list[TextTable]:
        (title, groups), columns = self._shown(), self._printed()
        shown = {
            name: [
                self._names(name, values, rows) if at < len(self._labels) else values[rows[0]]
                for rows in groups
            ]
            for at, (name, values) in enumerate(columns.items())
        }
        left_out = more(len(self) - sum(map(len, groups)), self._noun)
        return [table_of(title, shown, len(self._labels), left_out)]

    def _columns(self) -> export.Columns:
        columns: dict[str, Any] = {}
        for name, value in self._flat().items():
            columns |= spread(name, list(value) if isinstance(value, Sequence) else value)
        return columns


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Readable):
    """An engine's result: measures of the whole system, and a `Level` for nodes and the like.

    `retrial_policy` is that of the model's orbit, if it has one with a choice of policy.
    """

    method: str
    warnings: Warnings
    retrial_policy: str | None = None

    # Fields that describe the run rather than the system.
    _about: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def _heading(self) -> str: ...

    def _orbit_note(self) -> str:
        """The end of a heading, which names the retrial policy."""
        return f"; {self.retrial_policy} retrial policy" if self.retrial_policy else ""

    def _levels(self) -> dict[str, Level]:
        return {k: v for k, v in held_fields(self).items() if isinstance(v, Level)}

    def _system(self, read: Callable[[Any], dict[str, Any]] = public_fields) -> dict[str, Any]:
        skipped = {*RESULT_FIELDS, *self._about, *self._levels()}
        return {k: v for k, v in read(self).items() if k not in skipped and v is not None}

    def _headlines(self) -> dict[str, Any]:
        """What the first table shows, with the answer first."""
        return self._system()

    def _by_path(self) -> Iterator[tuple[str, Any]]:
        """Every single value, under its dotted path."""
        yield from self._system().items()
        for prefix, level in self._levels().items():
            columns = level._flat()
            for name in level._measures():
                for row in range(len(level)):
                    value = columns[name][row]
                    yield f"{prefix}.{level._row_path(row)}.{name}", _python(value)

    def _blocks(self) -> list[TextTable]:
        rows = [[name, cell(value)] for name, value in self._headlines().items()]
        levels = (table for level in self._levels().values() for table in level._blocks())
        return [TextTable(self._heading(), ["", ""], rows), *levels]

    def _columns(self) -> export.Columns:
        paths, values = zip(*self._by_path(), strict=True)
        if not any(isinstance(value, Estimate) for value in values):
            return {"measure": list(paths), "value": list(values)}
        ends = {end: [getattr(value, end) for value in values] for end in ("mean", "low", "high")}
        return {"measure": list(paths), **ends}

    def __getitem__(self, path: str) -> Any:
        """A measure by its dotted path: `sojourn_time`, `nodes.blocking`, `nodes.2.blocking`."""
        known, levels = self._system(held_fields), self._levels()
        if isinstance(path, str) and path in known:
            return getattr(self, path)
        prefix, _, rest = str(path).partition(".")
        which, _, name = rest.rpartition(".")
        if prefix in levels and name not in levels[prefix]._labels and not name.startswith("_"):
            column = getattr(levels[prefix], name, None)
            if isinstance(column, np.ndarray | Estimate):
                return _python(column[levels[prefix]._row(which, path)]) if which else column
        for prefix, level in levels.items():
            columns = held_fields(level).items()
            known |= {
                f"{prefix}.{k}": v for k, v in columns if k not in level._labels and v is not None
            }
        return known[check.one_of(path, "the measure", known)]


def _python(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
