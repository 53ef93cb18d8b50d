"""The interface by which an engine answers many points of a sweep, with no model built for each."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastqn._engines.margins import exact_overload
from fastqn._errors import ConvergenceError, FastqnError, InputError, OverloadError, TargetError
from fastqn._models.changes import Changes
from fastqn._results.selection import MeasurePath
from fastqn._results.warnings import WarningKind
from fastqn.kernels.arrays import Flags, Floats, Ints
from fastqn.kernels.status import (
    CONGESTED,
    INVALID,
    METASTABLE,
    MISSING,
    OK,
    OVERLOADED,
    UNCONVERGED,
)

Texts: TypeAlias = NDArray[np.object_]
Statuses: TypeAlias = NDArray[np.uint8]
# The work of one call of a kernel, which Ctrl-C must wait for, in about nanoseconds.
WORK_PER_CHUNK = 5e7
_FAILURES = {
    OverloadError: OVERLOADED,
    ConvergenceError: UNCONVERGED,
    InputError: INVALID,
    TargetError: INVALID,
}
# These concern a whole study. A point need not use its options, and a swept rate is meant to
# rescale a distribution. The share of paths that recover is one of its measures.
_EXPECTED = (
    *(WarningKind.UNUSED_OPTION, WarningKind.RESCALED, WarningKind.UNRECOVERED),
    WarningKind.IDLE_SERVERS,
)


class Reasons(NamedTuple):
    """The reasons of some points, kept as numbers until they are read.

    `rows` is in increasing order. `word` turns any rows of `findings` into their texts. It must be
    small, and able to be pickled.
    """

    rows: Ints
    findings: NDArray[Any]
    word: Callable[[NDArray[Any]], Texts] = np.asarray

    @classmethod
    def written(cls, texts: dict[int, str]) -> "Reasons":
        return cls(np.fromiter(texts, np.int64), np.fromiter(texts.values(), object))


class Answers(NamedTuple):
    """The measures' values, with a row for each point.

    The status MISSING leaves a point to a single call, which also fills in its values that are NaN.
    """

    table: Floats
    status: Statuses
    reasons: Sequence[Reasons] = ()


class BatchEngine(Protocol):
    """An engine made ready for one model's structure and some measures.

    `work` is a rough cost of one point, in nanoseconds. It is estimated and never measured, so that
    it is the same on every machine. A batch that is `compiled` seldom holds the GIL.
    """

    work: float
    compiled: bool

    def run(self, changes: Changes) -> Answers: ...


def outcome(call: Callable[[], Any], read: Callable[[Any], Any]) -> tuple[Any, int, str]:
    """A single call's values as `read` takes them from its result, its status, and its reason."""
    try:
        values = read(result := call())
    except FastqnError as error:
        statuses = (status for kind, status in _FAILURES.items() if isinstance(error, kind))
        if (status := next(statuses, None)) is None:
            raise
        return np.nan, status, str(error)
    warnings = [each for each in result.warnings if each.kind not in _EXPECTED]
    kinds = {warning.kind for warning in warnings}
    doubted = CONGESTED if WarningKind.APPROXIMATION in kinds else OK
    return values, METASTABLE if WarningKind.METASTABLE in kinds else doubted, "; ".join(warnings)


def chunks(points: int, work: float, most: int = 2**16) -> Iterator[slice]:
    """Runs of points that are each about WORK_PER_CHUNK of work."""
    size = int(min(WORK_PER_CHUNK / work + 1, most))
    return (slice(first, min(first + size, points)) for first in range(0, points, size))


def tabulated(
    levels: Mapping[str, Mapping[str, Any]], measures: Sequence[MeasurePath], solved: Flags
) -> Answers:
    """The answers, from arrays by level and by name whose first axis is the point.

    A measure that is not there is NaN. The points that are not `solved` are MISSING.
    """
    columns = []
    for level, name, row in measures:
        values = levels[level].get(name, np.nan)
        values = values if level else np.broadcast_to(values, solved.shape)
        columns.append(values if row is None else values[:, row])
    table = np.column_stack(columns).astype(np.float64, copy=False)
    table[~solved] = np.nan
    return Answers(table, np.where(solved, OK, MISSING).astype(np.uint8))


def each_once(word: Callable[..., str], *columns: NDArray[Any]) -> Texts:
    """`word(*row)` for each row of these columns. It is called once for each distinct row."""
    key, first = np.zeros(len(columns[0]), np.int64), np.arange(len(columns[0]))[:1]
    # A column with only one value divides no rows, and is far quicker to spot than to sort.
    for column in (each for each in columns if (each != each[:1]).any()):
        values, inverse = np.unique(column, return_inverse=True)
        _, first, key = np.unique(
            key * values.size + inverse, return_index=True, return_inverse=True
        )
    rows = zip(*(column[first].tolist() for column in columns), strict=True)
    return np.fromiter((word(*row) for row in rows), object)[key]


def overloads(with_orbit: str, findings: Floats) -> Texts:
    """The reasons of overloaded points, whose findings are an arrival rate and its exact limit."""
    return each_once(partial(exact_overload, with_orbit=with_orbit), *findings.T)
