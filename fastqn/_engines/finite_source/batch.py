"""A small finite-source model at many points, by direct elimination."""

from collections.abc import Sequence

import numpy as np

from fastqn._engines.batches import Answers, tabulated
from fastqn._engines.finite_source.solution import source_measures
from fastqn._engines.finite_source.steady_state import GroupMeans
from fastqn._engines.linear_chains import LinearChain
from fastqn._models.changes import Changes
from fastqn._results.selection import MeasurePath
from fastqn.kernels.arrays import Ints, Sources

_RATES = Sources._fields[:3]
# Beyond these, the solvers of single models are faster.
_MOST_STATES, _MOST_WORK = 20_000, 2e7
_WORST_IMBALANCE = 1e-11


def _states(sizes: Ints, servers: int) -> tuple[Ints, Ints] | None:
    """Each state's numbers in service and in orbit by group, or None if there are too many.

    They are in order of the orbit's size and then of the busy servers, so the band is narrow.
    """
    busy = orbit = np.zeros((1, 0), np.int64)
    for size in sizes.tolist():
        if len(busy) * (min(size, servers) + 1) * (size + 1) > 10 * _MOST_STATES:
            return None
        old, serving, waiting = np.indices((len(busy), min(size, servers) + 1, size + 1)).reshape(
            3, -1
        )
        kept = (serving + waiting <= size) & (busy.sum(axis=1)[old] + serving <= servers)
        kept &= orbit.sum(axis=1)[old] + waiting <= sizes.sum() - servers
        busy = np.column_stack([busy[old], serving])[kept]
        orbit = np.column_stack([orbit[old], waiting])[kept]
    order = np.lexsort((busy.sum(axis=1), orbit.sum(axis=1)))
    return (busy[order], orbit[order]) if order.size <= _MOST_STATES else None


def _chain(sizes: Ints, servers: int, busy: Ints, orbit: Ints) -> LinearChain:
    """The factors are the groups' rates of requests, then of services, and then of retrials."""
    groups, room = sizes.size, busy.sum(axis=1) < servers
    strides = np.cumprod(np.append(1, np.tile(sizes + 1, 2)))[:-1].reshape(2, -1)
    codes = busy @ strides[0] + orbit @ strides[1]
    order, moves = np.argsort(codes), []
    for group, (to_service, to_orbit) in enumerate(strides.T):
        kinds = (
            ((sizes - busy - orbit)[:, group], np.where(room, to_service, to_orbit)),
            (busy[:, group], -to_service),
            (orbit[:, group] * room, to_service - to_orbit),
        )
        for kind, (count, change) in enumerate(kinds):
            origin = np.flatnonzero(count)
            target = order[codes[order].searchsorted((codes + change)[origin])]
            moves.append(
                (origin, target, np.full(origin.size, kind * groups + group), count[origin])
            )
    return LinearChain(codes.size, *map(np.concatenate, zip(*moves, strict=True)))


class SourceChainBatch:
    """Entries with the same rates at every point are merged into a group."""

    compiled = True

    def __init__(
        self,
        sources: Sources,
        group: Ints,
        states: tuple[Ints, Ints],
        measures: Sequence[MeasurePath],
        servers: int,
    ) -> None:
        self._group, self._measures, self._servers = group, measures, servers
        self._first, sizes = np.unique(group, return_index=True)[1], _sizes(sources, group)
        (busy, orbit), self._chain = states, _chain(sizes, sources.servers, *states)
        free, full = sizes - busy - orbit, busy.sum(axis=1, keepdims=True) == sources.servers
        parts = busy, free * ~full, orbit * ~full, free * full, orbit * full
        self._rewards = np.vstack([(part / sizes).T for part in parts])
        self.work = self._chain.work + self._rewards.size + 500

    def run(self, changes: Changes) -> Answers:
        sources = changes.all_stacked(*_RATES)
        chances = self._chain.steady_states(
            np.hstack([rates[:, self._first] for rates in sources[:3]])
        )
        # With the points adjacent in memory, the sums over the entries are faster.
        means = (self._rewards @ chances.T).reshape(5, -1, changes.points)[:, self._group]
        each = GroupMeans(*means.swapaxes(1, 2))
        with np.errstate(all="ignore"):
            system, by_entry = source_measures(sources, each, self._servers)
            solved = each.imbalance(sources) <= _WORST_IMBALANCE
        return tabulated({"": system, "sources": by_entry}, self._measures, solved)


def _sizes(sources: Sources, group: Ints) -> Ints:
    return np.bincount(group, sources.size).astype(np.int64)


def source_batch(
    sample: Changes, measures: Sequence[MeasurePath], servers: int
) -> SourceChainBatch | None:
    """The batch, or None if the chain is too large. `sample` gives each path its own value."""
    sources = sample.flat
    rates = np.vstack([sample.stacked(name) for name in _RATES])
    group = np.unique(rates, axis=1, return_inverse=True)[1].ravel()
    if group.max() >= 20 or (states := _states(_sizes(sources, group), sources.servers)) is None:
        return None
    batch = SourceChainBatch(sources, group, states, measures, servers)
    return batch if batch.work <= _MOST_WORK else None
