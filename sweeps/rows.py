"""A sweep's results as rows, in the order that its points run."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fastqn._results.warnings import UNTRUSTED
from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.status import MISSING, OK, STATUS_NAMES

# The default reason for each status, in the order of `STATUS_NAMES`.
REASONS = (
    None,
    UNTRUSTED,
    "a retry storm, once started, would not drain",
    "the arrival rate is not below the load limit",
    "too close to the load limit to solve",
    "the model or the method does not allow these values",
    "not computed yet",
)


class Column(NamedTuple):
    """A measure that a sweep keeps.

    `rows` is the number of nodes, queues or the like that it has a value for, or None if it is a
    single number.
    """

    path: str
    rows: int | None = None

    @property
    def names(self) -> list[str]:
        """The names of its columns in a flat table."""
        if self.rows is None:
            return [self.path]
        level, name = self.path.split(".")
        return [f"{level}.{row}.{name}" for row in range(self.rows)]


def width(columns: Sequence[Column]) -> int:
    """The number of values that these measures take at each point."""
    return sum(column.rows or 1 for column in columns)


class PointRows(NamedTuple):
    """The results of consecutive points, a row for each.

    `notes` maps a row to its own reason, where that replaces its status's default in `REASONS`.
    """

    table: Floats
    status: NDArray[np.uint8]
    notes: dict[int, str]

    @classmethod
    def empty(cls, points: int, columns: int) -> "PointRows":
        return cls(np.empty((points, columns)), np.empty(points, np.uint8), {})

    @classmethod
    def missing(cls, points: int, columns: int) -> "PointRows":
        return cls(np.full((points, columns), np.nan), np.full(points, MISSING, np.uint8), {})

    def put(self, first: int, part: "PointRows") -> None:
        """Copy `part` into these rows, starting at row `first`."""
        rows = slice(first, first + part.status.size)
        self.table[rows], self.status[rows] = part.table, part.status
        self.notes.update({first + row: note for row, note in part.notes.items()})

    def reasons(self) -> NDArray[np.object_]:
        found = np.array(REASONS, object)[self.status]
        found[list(self.notes)] = list(self.notes.values())
        return found

    def counts(self) -> Ints:
        """The number of points with each status, then the number that are ok but have a note."""
        noted = np.count_nonzero(self.status[list(self.notes)] == OK)
        return np.append(np.bincount(self.status, minlength=len(STATUS_NAMES)), noted)

    def read(self, first: int, last: int, columns: slice) -> "PointRows":
        notes = {row - first: note for row, note in self.notes.items() if first <= row < last}
        return PointRows(self.table[first:last, columns], self.status[first:last], notes)


class Rows(Protocol):
    """A sweep's results, whether in memory (`PointRows`) or on disk (`Folder`)."""

    def read(self, first: int, last: int, columns: slice) -> PointRows: ...

    def counts(self) -> Ints: ...
