"""The structure of an engine's result: system measures, then a table for each level.

A level is a kind of item that has measures of its own, such as the nodes, queues or classes.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastqn import _checks as check
from fastqn._display import MOST_ROWS, TextTable, cell
from fastqn._errors import InputError
from fastqn._results import export
from fastqn._results.base import Readable, public_fields, spread
from fastqn._results.estimate import Estimate
from fastqn._results.warnings import Warnings
from fastqn.kernels.arrays import Ints

# The fields that every `Result` has, none of which is a measure.
RESULT_FIELDS = ("method", "warnings", "retrial_policy")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Level(Readable):
    """Measures in columns, a row for each node, queue or class."""

    _title: ClassVar[str]
    # `_labels` names the fields that identify a row. A table too long to print shows the rows with
    # the highest values of the measure `_worst_by`.
    _labels: ClassVar[tuple[str, ...]]
    _worst_by: ClassVar[str]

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

    def _shown(self) -> tuple[str, Ints]:
        """The title and the rows to print: all of them, or only the worst of a long table."""
        if len(self) <= MOST_ROWS:
            return self._title, np.arange(len(self))
        key = spread("key", self._flat()[self._worst_by])["key"]
        rows = np.argsort(-key, kind="stable")[: MOST_ROWS // 2]
        which = f"the {rows.size} of {len(self):,} with the highest {self._worst_by}"
        return f"{self._title}: {which}", rows

    def _blocks(self) -> list[TextTable]:
        (title, rows), columns = self._shown(), self._printed()
        cells = [[cell(column[row]) for column in columns.values()] for row in rows.tolist()]
        return [TextTable(title, list(columns), cells, len(self._labels))]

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
        return {k: v for k, v in public_fields(self).items() if isinstance(v, Level)}

    def _system(self) -> dict[str, Any]:
        skipped = {*RESULT_FIELDS, *self._about, *self._levels()}
        return {k: v for k, v in public_fields(self).items() if k not in skipped and v is not None}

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
        rows = [[name, cell(value)] for name, value in self._system().items()]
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
        known, levels = self._system(), self._levels()
        prefix, _, rest = str(path).partition(".")
        which, _, name = rest.rpartition(".")
        if prefix in levels and name not in levels[prefix]._labels and not name.startswith("_"):
            column = getattr(levels[prefix], name, None)
            if isinstance(column, np.ndarray | Estimate):
                return _python(column[levels[prefix]._row(which, path)]) if which else column
        for prefix, level in levels.items():
            known |= {f"{prefix}.{name}": column for name, column in level._measures().items()}
        return known[check.one_of(path, "the measure", known)]


def _python(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
