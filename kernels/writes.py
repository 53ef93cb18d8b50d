"""Moves a flat model from each point of a sweep to the next, inside a kernel."""

from typing import NamedTuple

from fastqn.kernels.arrays import ALL_STALE, Floats, Ints
from fastqn.kernels.jit import step
from fastqn.kernels.records import at


class Writes(NamedTuple):
    """The values of some of a flat model's entries, with a row for each point.

    The model's arrays that change are views of `reals` and `wholes`. Column k of `values` belongs
    at position `entries[k]` of those two arrays taken one after the other. `stale[k]` has the
    `STALE_...` flags that a change to it raises.
    """

    values: Floats
    entries: Ints
    stale: Ints
    reals: Floats
    wholes: Ints


@step
def apply_point(writes: Writes, point: int) -> int:
    """Write a point's values over those of the point before it. Returns the flags raised."""
    stale, before = 0 if point else ALL_STALE, at(max(point - 1, 0))
    for column in range(writes.entries.size):
        value, entry = writes.values[at(point), column], writes.entries[column]
        if point == 0 or value != writes.values[before, column]:
            stale |= writes.stale[column]
            if entry < writes.reals.size:
                writes.reals[at(entry)] = value
            else:
                writes.wholes[at(entry - writes.reals.size)] = value
    return stale
