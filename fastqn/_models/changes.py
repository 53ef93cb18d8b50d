"""One model's flat arrays at many points of a sweep."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats, Ints, array_named, starts_of, with_array


class Change(NamedTuple):
    """`values` has a row for each point, and a column for each of these `entries` of an array."""

    entries: Ints
    values: Floats
    stale: int


class Changes(NamedTuple):
    """A flat model, and the changes to it at each of some points, by the name of the array.

    The points share its structure: the same sizes, and the same probabilities that are zero.
    """

    flat: Any
    arrays: Mapping[str, Change]
    points: int

    def at(self, rows: Any) -> "Changes":
        """The changes at the points that `rows`, a slice or a list, selects."""
        arrays = {name: c._replace(values=c.values[rows]) for name, c in self.arrays.items()}
        points = len(range(self.points)[rows]) if isinstance(rows, slice) else len(rows)
        return Changes(self.flat, arrays, points)

    def stacked(self, name: str) -> NDArray[Any]:
        """An array at every point, a row for each. This suits only a small model."""
        base = array_named(self.flat, name)
        if name not in self.arrays:
            return np.broadcast_to(base, (self.points, base.size))
        rows = np.tile(base, (self.points, 1))
        rows[:, self.arrays[name].entries] = self.arrays[name].values
        return rows

    def all_stacked(self, *names: str) -> Any:
        """The flat model with a row for each point in these arrays, and in those that change."""
        flat = self.flat
        for name in {*names, *self.arrays}:
            flat = with_array(flat, name, self.stacked(name))
        return flat

    def each(self) -> Iterator[Any]:
        """The flat model at each point in turn."""
        for point in range(self.points):
            flat = self.flat
            for name, change in self.arrays.items():
                array = array_named(flat, name).copy()
                array[change.entries] = change.values[point]
                flat = with_array(flat, name, array)
            yield flat

    def writable(self) -> tuple[Any, tuple[Floats, Ints, Ints, Floats, Ints]]:
        """A copy of the flat model, and the fields of the `Writes` by which a kernel changes it.

        Its whole numbers start at their largest values, so that work arrays can be sized from it.
        """
        bases = {name: array_named(self.flat, name) for name in self.arrays}
        names = sorted(bases, key=lambda name: bases[name].dtype.kind)
        starts = starts_of(np.array([bases[name].size for name in names], np.int64))
        n_real = sum(base.size for base in bases.values() if base.dtype.kind == "f")
        reals, wholes = np.empty(n_real), np.empty(starts[-1] - n_real, np.int64)
        # Each list starts with an empty array, so that it can be joined even if nothing changes.
        values, entries, stale = [np.zeros((self.points, 0))], [starts[:0]], [starts[:0]]
        flat = self.flat
        for name, start in zip(names, starts, strict=False):
            base, change = bases[name], self.arrays[name]
            view = (reals[start:] if start < n_real else wholes[start - n_real :])[: base.size]
            view[:] = base
            if start >= n_real:
                view[change.entries] = change.values.max(axis=0)
            flat = with_array(flat, name, view)
            values.append(change.values)
            entries.append(start + change.entries)
            stale.append(np.full(change.entries.size, change.stale))
        table = np.ascontiguousarray(np.hstack(values))
        return flat, (table, np.concatenate(entries), np.concatenate(stale), reals, wholes)
