"""A sweep's results as rows, in the order that its points run."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fastqn._engines.batches import Answers, Reasons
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

    `notes` has the reasons of the rows that have their own, in place of their status's default in
    `REASONS`.
    """

    table: Floats
    status: NDArray[np.uint8]
    notes: list[Reasons]

    @classmethod
    def empty(cls, points: int, columns: int) -> "PointRows":
        return cls(np.empty((points, columns)), np.empty(points, np.uint8), [])

    @classmethod
    def missing(cls, points: int, columns: int) -> "PointRows":
        return cls(np.full((points, columns), np.nan), np.full(points, MISSING, np.uint8), [])

    def put(self, first: int, part: "PointRows") -> None:
        """Copy `part` into these rows, starting at row `first`."""
        rows = slice(first, first + part.status.size)
        self.table[rows], self.status[rows] = part.table, part.status
        self.notes.extend(note._replace(rows=first + note.rows) for note in part.notes)

    def put_answers(self, rows: Ints, answers: Answers) -> None:
        """Copy a batch's answers to these rows, which are in increasing order."""
        where = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < rows.size else rows
        self.table[where], self.status[where] = answers.table, answers.status
        self.notes.extend(
            each._replace(rows=rows[each.rows]) for each in answers.reasons if each.rows.size
        )

    def reasons(self) -> NDArray[np.object_]:
        found = np.array(REASONS, object)[self.status]
        for note in self.notes:
            found[note.rows] = note.word(note.findings)
        return found

    def counts(self) -> Ints:
        """The number of points with each status, then the number that are ok but have a note."""
        noted = sum(np.count_nonzero(self.status[note.rows] == OK) for note in self.notes)
        return np.append(np.bincount(self.status, minlength=len(STATUS_NAMES)), noted)

    def read(self, first: int, last: int, columns: slice, reasons: bool = True) -> "PointRows":
        notes = []
        for rows, findings, word in self.notes if reasons else ():
            if (inside := slice(*rows.searchsorted([first, last]))).stop > inside.start:
                notes.append(Reasons(rows[inside] - first, findings[inside], word))
        return PointRows(self.table[first:last, columns], self.status[first:last], notes)


class Rows(Protocol):
    """A sweep's results, whether in memory (`PointRows`) or on disk (`Folder`)."""

    def read(self, first: int, last: int, columns: slice, reasons: bool = True) -> PointRows:
        """These rows and columns. Without `reasons` the notes are left out."""

    def counts(self) -> Ints: ...
