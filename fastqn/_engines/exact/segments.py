"""Chains with many levels that are alike, solved in a time that grows as their logarithm.

A run of levels is summarised by the rates between the two levels at its ends, and two runs are
joined by eliminating the level between them. This is cyclic reduction (Bini and Meini) for any
length. Rates are only added and multiplied, so small probabilities keep their relative accuracy.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastqn._engines.exact.chain import Blocks
from fastqn._engines.exact.markov import NEGLIGIBLE, Sojourns, stationary
from fastqn._engines.exact.orbits import MOST_WORK, SolvedChain, new_joint, require_work
from fastqn._errors import ConvergenceError
from fastqn._interrupts import interruptible
from fastqn._memory import require_memory
from fastqn._progress import Progress
from fastqn.kernels.arrays import Floats, Ints

_LONGEST = 2**60
# An endless run is as good as one that is crossed at this share of the rate of entering it.
_NEVER_CROSSED = 1e-22
_USUAL_JOINS = 10


def reduction_work(states: int, joins: int = _USUAL_JOINS) -> float:
    return joins * (0.25 * states**3 + 60 * states**2 + 6e4)


class _Ends(NamedTuple):
    """The rates of crossing a run `up` and `down`, and of returning to its `low` or `high` end."""

    up: Floats
    down: Floats
    low: Any
    high: Any


class Segments:
    """Runs of levels with these dense rates. A run's `length` is the distance between its ends.

    Rates below `floor` times the largest are dropped.
    """

    def __init__(
        self, rates: list[Floats], floor: float, budget: float, report: Progress | None = None
    ) -> None:
        self._scale = max(float(each.max()) for each in rates)
        self._level, up, down = (each / self._scale for each in rates)
        self._ends, self._floor, self._budget = {1: _Ends(up, down, 0.0, 0.0)}, floor, budget
        # The probabilities at a run's middle, from those at its low end and then at its high end.
        self._middles: dict[int, Floats] = {}
        self._report = report or Progress(False)
        self._report.begin("Solving the chain", 1, "steps")

    @property
    def joins(self) -> int:
        return len(self._middles)

    def _summary(self, length: int) -> _Ends:
        if length not in self._ends:
            halves = self._summary(length // 2), self._summary(length - length // 2)
            states = len(self._level)
            require_work(reduction_work(states, self.joins + 1), self._budget, None, states)
            room = 8 * states**2 * (2 * self.joins + 4 * len(self._ends) + 10)
            require_memory(room, "the exact chain", "use simulate")
            joined = interruptible(reduction_work(states, 1), self._join, *halves)
            self._middles[length], self._ends[length] = joined
            self._report.count(self.joins / (max(self.joins, _USUAL_JOINS) + 1))
        return self._ends[length]

    def _join(self, lower: _Ends, upper: _Ends) -> tuple[Floats, _Ends]:
        leak, size = lower.down.sum(axis=1) + upper.up.sum(axis=1), len(self._level)
        sojourns = Sojourns(self._level + lower.high + upper.low, leak)
        middle = sojourns.before(np.vstack([lower.up, upper.down]))
        middle[middle < self._floor] = 0.0
        rises, falls = middle @ upper.up, middle @ lower.down
        for rates in rises, falls:
            rates[rates < self._floor] = 0.0
        low, high = lower.low + falls[:size], upper.high + rises[size:]
        return middle, _Ends(rises[:size], falls[size:], low, high)

    def ends(self, length: int) -> _Ends:
        return _Ends._make(self._scale * rates for rates in self._summary(length))

    def endless(self) -> int:
        """A length that is never crossed, or a `ConvergenceError` if the chain drifts upwards."""
        length, first = 2, self._ends[1].up.sum(axis=1).max()
        while not self._summary(length).up.sum(axis=1).max() <= _NEVER_CROSSED * first:
            del self._ends[length // 2]
            if (length := 2 * length) > _LONGEST or not self._ends[length // 2].down.any():
                raise ConvergenceError("the chain did not converge: the load is too near its limit")
        return length

    def sums(self, length: int, low: Floats, high: Floats) -> Floats:
        """From the probabilities at a run's ends, two sums over the levels strictly between them.

        The first is of their probabilities, and the second weights each by its height in the run.
        """
        found = np.zeros((2, low.size))
        # All runs of one length are handled at once, as sums that are weighted in those two ways.
        runs = {length: np.array([np.append(low, high), np.zeros(2 * low.size)])}
        while (length := max(runs)) > 1:
            ends, half = runs.pop(length), length // 2
            middle = ends @ self._middles[length]
            lower = np.hstack([ends[:, : low.size], middle])
            upper = np.hstack([middle, ends[:, low.size :]])
            upper[1] += half * upper[0]
            found += upper[:, : low.size]
            runs[half] = runs.get(half, 0.0) + lower
            runs[length - half] = runs.get(length - half, 0.0) + upper
        return found

    def levels(self, length: int, low: Floats, high: Floats) -> Floats:
        """The probabilities at every level of a run, from those at its ends."""
        found = new_joint(length + 1, low.size)
        found[0], found[-1] = low, high
        runs, none = {length: np.zeros(1, np.int64)}, np.zeros(0, np.int64)
        while (length := max(runs)) > 1:
            starts, half = runs.pop(length), length // 2
            ends = np.hstack([found[starts], found[starts + length]])
            found[starts + half] = ends @ self._middles[length]
            starts = starts[ends.any(axis=1)]
            runs[half] = np.append(runs.get(half, none), starts)
            runs[length - half] = np.append(runs.get(length - half, none), starts + half)
        return found


def constant_orbit(
    blocks: Blocks, tolerance: float, budget: float, report: Progress | None = None
) -> SolvedChain:
    """The chain with a constant-rate orbit, whose rates are the same at every size above 0."""
    require_work(reduction_work(states := blocks.held.size), budget, None, states)
    require_memory(8 * states**2 * (2 * _USUAL_JOINS + 18), "the exact chain", "use simulate")
    level, up, down = (block.toarray() for block in blocks[:3])
    segments = Segments([level, up, blocks.retrial_rate * down], NEGLIGIBLE, budget, report)
    length = segments.endless()
    empty = stationary(level + segments.ends(length).low)
    waiting, by_size = segments.sums(length, empty, 0 * empty)
    empty, waiting, by_size = np.array([empty, waiting, by_size]) / (1 + waiting.sum())

    def joint() -> Floats:
        rows = segments.levels(length, empty, 0 * empty)
        beyond = (rows.sum(axis=1) * np.arange(len(rows)))[::-1].cumsum()
        return rows[: max(np.count_nonzero(beyond > tolerance * beyond[-1] / 10), 1)].copy()

    # The error is the rounding error in the rates, as a long tail amplifies it.
    orbit_size = float(by_size.sum())
    how = "matrix-geometric", segments.joins, 1e-15 * orbit_size
    return SolvedChain(
        empty + waiting, blocks.retrial_rate * waiting, orbit_size, *how, joint=joint
    )


class LongQueue(NamedTuple):
    """A queue's steady state, in terms of the states of the same queue with a short buffer.

    In `chances`, the level below the top stands for all of its copies. `further` is the mean number
    held beyond what those states say, all of whom are waiting. `distribution()` gives the
    probability of each number held, and `levels()` has a row for each copy of the repeated level,
    with a column for each of its states in the order of their phases. For an infinite buffer both
    end where the probabilities are far below rounding. `error` is relative, and is from rounding.
    """

    chances: Floats
    further: float
    iterations: int
    error: float
    distribution: Callable[[], Floats]
    levels: Callable[[], Floats]


def repeated_levels(
    rates: Any, held: Ints, phase: Ints, buffer: float, budget: float = MOST_WORK
) -> LongQueue:
    """Solve a queue without an orbit that holds up to `buffer` customers, which may be infinite.

    The sparse `rates` are those of the same queue with a short buffer, at most `buffer`, whose
    states hold `held` customers. No move may change that by more than one. The two levels below
    the top must be alike, as they are if the short buffer is the servers plus three, and states
    that correspond in them must have the same `phase`, which is any label that tells them apart.
    """
    order, top = np.lexsort((phase, held)), int(held.max())
    rates, (first, second, last) = (
        rates[order][:, order],
        np.searchsorted(held[order], [top - 2, top - 1, top]),
    )
    low, high = slice(first, second), slice(second, last)
    if not np.array_equal(phase[order[low]], phase[order[high]]):
        raise ValueError("the two levels below the top must have the same phases")
    states = second - first
    require_work(reduction_work(states) + 0.3 * held.size * states**2, budget, None, held.size)
    both = rates[first:last, first:last].toarray()
    parts = [both[states:, states:], both[:states, states:], both[states:, :states]]
    segments = Segments(parts, 1e-290, budget)
    length = segments.endless() if math.isinf(buffer) else int(buffer) - top + 1
    ends = segments.ends(length)
    both[:states, :states] += ends.low
    both[states:, states:] += ends.high
    both[:states, states:], both[states:, :states] = ends.up * math.isfinite(buffer), ends.down
    rates, new = rates.tocoo(), sparse.coo_array(both)
    kept = (np.minimum(rates.row, rates.col) < first) | (np.maximum(rates.row, rates.col) >= last)
    places = (
        np.append(rates.row[kept], new.row + first),
        np.append(rates.col[kept], new.col + first),
    )
    found = stationary(
        sparse.coo_array((np.append(rates.data[kept], new.data), places), rates.shape)
    )
    between, by_height = segments.sums(length, found[low], found[high])
    total = 1 + between.sum()
    found, between, by_height = found / total, between / total, by_height / total
    further = float((by_height - between).sum() + (length - 1) * found[second:].sum())
    chances = np.empty(held.size)
    chances[order] = found
    chances[order[high]] += between

    def levels() -> Floats:
        return segments.levels(length, found[low], found[high])[1:]

    def distribution() -> Floats:
        short = np.bincount(held[order], found)
        return np.concatenate([short[:-2], levels().sum(axis=1), short[-1:]])

    # Rounding errors add up over the levels that have any probability.
    reach = (
        length if found[:second].any() and found[second:].any() else min(further, length - further)
    )
    error = 1e-15 * (1 + abs(reach))
    return LongQueue(chances, further, segments.joins, error, distribution, levels)
