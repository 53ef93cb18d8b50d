"""The memory layout of the states of several groups of sources, and the sweeps over them.

A "slab" is the set of states with the same number of each group in service. A state is "open" if a
server is idle, and "full" otherwise. `kernels.finite_source.unlike_sources` has the details.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from fastqn._engines.finite_source.steady_state import GroupMeans
from fastqn.kernels.arrays import Floats, Ints, Sources
from fastqn.kernels.finite_source import unlike_sources as kernels
from fastqn.kernels.finite_source.preconditioner import precondition
from fastqn.kernels.finite_source.unlike_sources import Slabs

# One call of the kernel covers about this many states, or one slab if that is larger.
_STATES_PER_CALL = 4_000_000


def _busy_servers(sources: Sources) -> tuple[Ints, Ints]:
    """Every possible vector of the groups' numbers in service, as rows in order of their sums.

    Also returns, for each row and group, the index of the row with one fewer of that group.
    """
    rows: list[tuple[int, ...]] = [(0,) * sources.size.size]
    position, below = {rows[0]: 0}, [[0] * sources.size.size]
    for origin, row in enumerate(rows):
        for group in np.flatnonzero(row < sources.size) if sum(row) < sources.servers else ():
            after = (*row[:group], row[group] + 1, *row[group + 1 :])
            if position.setdefault(after, len(rows)) == len(rows):
                rows.append(after)
                below.append([0] * len(row))
            below[position[after]][group] = origin
    return np.array(rows), np.array(below)


def _outer_sum(rates: Floats, numbers: list[Ints]) -> Floats:
    """Σ rate × number over the groups, for every combination of numbers, in row-major order."""
    # From the last axis, so that NumPy's inner loops are long.
    terms = [rate * number for rate, number in zip(rates, numbers, strict=True)]
    return reduce(lambda total, term: (term[:, None] + total).ravel(), reversed(terms))


class StateLayout:
    """The chain of these sources, with absorption at the rate `kill` while a server is idle.

    If `whole` is true, `state` holds every state. Otherwise the full slabs are computed one at a
    time in the same piece of memory. `stay` is the mean holding time of each open state.
    """

    def __init__(self, sources: Sources, kill: float, whole: bool) -> None:
        busy, below = _busy_servers(sources)
        self.sources, self.lengths, self.kill = sources, sources.size - busy + 1, kill
        size, first_full = self.lengths.prod(axis=1), int((busy.sum(1) < sources.servers).sum())
        start = size.cumsum() - size
        self.open_states = int(start[first_full])
        calls = np.flatnonzero(np.diff(start // _STATES_PER_CALL)) + 1
        self._calls = [0, *calls.tolist(), size.size]
        self._totals_calls = self._calls if whole else [0, *range(first_full, size.size + 1)]
        if not whole:
            start[first_full:] = self.open_states
        self.slabs = Slabs(sources, busy, below, start, size, first_full)
        self.state = np.empty((start + size).max())
        self._scratch = kernels.new_slab_scratch(self.slabs)
        self.stay = np.empty(self.open_states)
        self.set_shift(0.0)

    def slab(self, values: Floats, slab: int, group: int) -> Floats:
        """A view of a slab with three axes, of which the middle one is the group's orbit."""
        start, lengths = self.slabs.start[slab], self.lengths[slab]
        shape = lengths[:group].prod(), lengths[group], -1
        return values[start : start + self.slabs.size[slab]].reshape(shape)

    def set_shift(self, shift: float) -> None:
        """Set an extra rate of absorption from every state, and recompute the holding times."""
        self.shift, sources = shift, self.sources
        for slab in range(self.slabs.first_full):
            orbits = [np.arange(length) for length in self.lengths[slab]]
            rate = _outer_sum(sources.retrial_rate, orbits) + (self.kill + shift)
            if sources.servers > 1:
                rate += _outer_sum(sources.request_rate, [orbit[::-1] for orbit in orbits])
                rate += sources.service_rate @ self.slabs.busy[slab]
            else:
                self._add_interrupted_requests(rate)
            self.stay[self.slabs.start[slab] :][: rate.size] = 1 / rate

    def _add_interrupted_requests(self, rate: Floats) -> None:
        """Add to `rate` the requests that take a single server's chain out of each idle state.

        A request that is served before anything else happens returns the chain to the state that it
        left. So only those count whose service is interrupted by another request or by absorption.
        """
        sources = self.sources
        for slab in range(1, len(self.lengths)):
            group = int(self.slabs.busy[slab].argmax())
            free = [np.arange(length)[::-1] for length in self.lengths[slab]]
            others = _outer_sum(sources.request_rate, free) + self.shift
            others /= others + sources.service_rate[group]
            before = self.slab(rate, 0, group)[:, :-1]
            requests = sources.request_rate[group] * (free[group][:, None] + 1)
            before += others.reshape(before.shape) * requests

    def _sweeps(self, inflow: Floats, outflow: Floats, ends: list[int]) -> Iterator[Any]:
        for part in pairwise(ends):
            arrays = inflow, self.state, outflow
            kernels.sweep_slabs(self.slabs, self._scratch, self.stay, self.shift, *arrays, *part)
            yield part

    def completions(self, inflow: Floats) -> Floats:
        """The flow into each open state at the next service completion, starting from `inflow`.

        Also sets `state` to the expected time spent in each state until then.
        """
        outflow = np.zeros(self.open_states)
        for _ in self._sweeps(inflow, outflow, self._calls):
            pass
        return outflow

    @cached_property
    def _requests(self) -> Floats:
        return _outer_sum(self.sources.request_rate, [np.arange(n)[::-1] for n in self.lengths[0]])

    def precondition(self, flow: Floats) -> Floats:
        """Precondition a flow into the idle states, in place."""
        if self.sources.servers == 1:
            precondition(
                self.sources, self.stay, self._requests, self.sources.size.copy(), self.shift, flow
            )
        return flow

    def totals(self, inflow: Floats) -> tuple[Floats, GroupMeans, float]:
        """Returns `completions(inflow)`, the means by group, and their normalising constant."""
        outflow, folded = np.zeros(self.open_states), np.empty(self.open_states)
        totals, mass = np.zeros((len(GroupMeans._fields), self.sources.size.size)), 0.0
        for part in self._sweeps(inflow, outflow, self._totals_calls):
            mass += kernels.add_totals(self.slabs, self.state, folded, totals, *part)
        return outflow, GroupMeans(*totals / mass), mass
