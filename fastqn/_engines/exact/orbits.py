"""The steady state of the nodes and the orbit together: a quasi-birth-and-death process.

Its level is the orbit's size, and the `Blocks` hold the rates between the states of the nodes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastqn._engines.exact.chain import Blocks
from fastqn._engines.exact.markov import NEGLIGIBLE, Sojourns, stationary
from fastqn._errors import ConvergenceError, InputError
from fastqn._memory import require_memory
from fastqn.kernels.arrays import Floats
from fastqn.kernels.exact.truncation import tail_error
from fastqn.kernels.linear_algebra.markov import absorb

_MOST_DOUBLINGS = 60
_MOST_LEVELS = 2_000_000
# "Work" estimates a cost before it is spent, in about the nanoseconds of a present-day core. It is
# never measured, so that what a budget allows is the same on every machine.
MOST_WORK = 5e12


class SolvedChain(NamedTuple):
    """The steady means of some functions f of the nodes' state, and how they were found.

    `plain` is E[f], and `retrying` is E[f × the orbit's total retrial rate]. From a solver, the
    functions are the states' indicators. Only a chain without an orbit keeps its `chances`.
    `joint()` gives P[orbit size, state], from size 0 until the tail is within the tolerance.
    """

    plain: Floats
    retrying: Floats
    orbit_size: float
    algorithm: str
    iterations: int
    error: float
    chances: Floats | None = None
    joint: Callable[[], Floats] | None = None

    def of(self, columns: Any) -> "SolvedChain":
        """The means of these functions instead."""
        plain, retrying = np.array([self.plain, self.retrying]) @ columns
        return self._replace(plain=plain, retrying=retrying)


def require_work(work: float, budget: float, levels: int | None, states: int) -> None:
    """Refuse a chain whose solution would take more work than the budget."""
    if work > budget:
        sizes = f"over {levels:,} sizes of the orbit, each with " if levels else ""
        raise InputError(
            f"the exact chain would need {sizes}{states:,} states; lower the load, or use simulate"
        )


def without_orbit(rates: Any) -> SolvedChain:
    chances = stationary(rates)
    leaving = chances * rates.sum(axis=1)
    error = float(np.abs(chances @ rates - leaving).sum() / leaving.sum())
    return SolvedChain(
        chances, 0 * chances, 0.0, "sparse chain", 1, error, chances, lambda: chances[None]
    )


def new_joint(levels: float, states: int) -> Floats:
    """Zeros for P[orbit size, state], or an `InputError` if they would not fit in memory."""
    require_memory(16.0 * levels * states, "the orbit's distribution", "lower the load")
    return np.zeros((int(levels), states))


def geometric_levels(decay: float, tolerance: float) -> int:
    """After how many terms a geometric tail adds less than the tolerance to its mean."""
    return int((math.log(tolerance) - 5) / math.log(min(max(decay, 1e-300), 1 - 1e-16))) + 2


def _trimmed(matrix: Floats) -> Floats:
    matrix[matrix < NEGLIGIBLE] = 0.0
    return matrix


def constant_orbit(blocks: Blocks, tolerance: float) -> SolvedChain:
    """The chain with a constant-rate orbit, whose rates are the same at every level above 0.

    Its solution is matrix-geometric, π(k) = π(0) Rᵏ, and is found by cyclic reduction (Bini and
    Meini).
    """
    scale, rate = float((blocks.level + blocks.up).sum(axis=1).max()), blocks.retrial_rate
    level, up, down = blocks.level / scale, blocks.up / scale, blocks.down * (rate / scale)
    returns, doublings = _reduce(level.toarray(), up.toarray(), down.toarray())
    ratio = _trimmed(Sojourns(returns, down.sum(axis=1)).before(up.toarray()))
    empty = stationary(level + ratio @ down)
    # The sum of R's powers is the fundamental matrix of a chain with those rates. A general solver
    # would pivot, and leave rounding errors of either sign in the smallest probabilities.
    absorb(ratio.copy(), 1 - ratio.sum(axis=1), waiting := empty[None] @ ratio)
    empty, waiting = np.vstack([empty, waiting]) / (1 + waiting.sum())
    beyond = np.linalg.solve(np.eye(len(ratio)) - ratio, np.ones(len(ratio)))
    orbit_size = float(waiting @ beyond)

    def joint() -> Floats:
        # The first guess at the length is that of a geometric tail with the same mean.
        decay = 1 - waiting.sum() / max(orbit_size, 1e-300)
        rows = new_joint(geometric_levels(decay if orbit_size else 0.0, tolerance), len(ratio))
        rows[0], known = empty, 1
        while True:
            for size in range(known, len(rows)):
                rows[size] = rows[size - 1] @ ratio
            known = len(rows)
            if rows[-1] @ beyond * known <= tolerance * orbit_size:
                return rows
            rows = np.vstack([rows, new_joint(known // 2, len(ratio))])

    # The error is the rounding error in R, as (I − R)⁻¹ amplifies it.
    how = "matrix-geometric", doublings, 1e-15 * orbit_size
    return SolvedChain(empty + waiting, rate * waiting, orbit_size, *how, joint=joint)


def _reduce(level: Floats, up: Floats, down: Floats) -> tuple[Floats, int]:
    """Cyclic reduction. Returns the rates within a level, and the number of steps taken.

    Those rates include returns to the level after excursions to higher ones. Each step eliminates
    every other level, and so doubles the height of the excursions accounted for.
    """
    returns, first = level.copy(), up.sum(axis=1).max()
    for doubling in range(1, _MOST_DOUBLINGS + 1):
        between = Sojourns(level.copy(), up.sum(axis=1) + down.sum(axis=1))
        rises, falls = _trimmed(between.after(up)), _trimmed(between.after(down))
        back = up @ falls
        returns += back
        up = _trimmed(up @ rises)
        if up.sum(axis=1).max() <= 1e-17 * first:
            return returns, doubling
        level += back + down @ rises
        down = _trimmed(down @ falls)
    raise ConvergenceError("the orbit's chain did not converge: the load is too near its limit")


class ClassicalOrbit:
    """The chain with a classical orbit, truncated and solved by block elimination.

    The truncation level is raised until the tail beyond it would change the mean
    orbit size by less than the relative `tolerance`. Levels are eliminated from the top down, and
    the required sums are accumulated on the way, so memory does not grow with their number.
    """

    def __init__(self, blocks: Blocks, tolerance: float, budget: float) -> None:
        self._level, self._up, self._rate = blocks.level, blocks.up, blocks.retrial_rate
        self._down, self._arrivals = blocks.down * self._rate, np.zeros(blocks.held.size)
        for rise, block in enumerate(each.tocoo() for each in blocks[:2]):
            arrives = blocks.held[block.col] + rise > blocks.held[block.row]
            self._arrivals += np.bincount(block.row, block.data * arrives, blocks.held.size)
        self._tolerance, self._budget = tolerance, budget

    def _require_levels(self, levels: int) -> None:
        states = self._level.shape[0]
        each = 0.1 * states**3 + 15 * states**2 + 4e4
        require_work(
            levels * each if levels <= _MOST_LEVELS else math.inf, self._budget, levels, states
        )

    def _first_truncation(self) -> int:
        """A first truncation level, assuming that the nodes reach equilibrium at each orbit size.

        The orbit is then a birth-and-death process. Its log probability is followed from the mode
        until it has fallen well below the logarithm of the tolerance.
        """
        size, log_probability, log_target = 1, 0.0, 1.1 * math.log(self._tolerance) - 8
        while log_probability > log_target:
            self._require_levels(size)
            chances = stationary(self._level + self._up + size * self._down)
            rises, falls = (chances @ self._up).sum(), size * (chances @ self._down).sum()
            # Customers who leave the orbit and are soon blocked again add little to its variance,
            # so the upward rate is capped at the arrival rate.
            spread = min(rises, chances @ self._arrivals)
            slope = -math.log1p(max(falls - rises, 0.0) / max(spread, 1e-300))
            step = min(size // 4 + 1, math.ceil((log_target - log_probability) / min(slope, -1e-9)))
            size, log_probability = size + step, log_probability + step * slope
        return size + size // 8 + 8

    def means(self, columns: Any) -> SolvedChain:
        """Those of the columns of a sparse matrix, since the states' own would cost far more."""
        top, used = self._first_truncation(), np.unique(columns.nonzero()[1])
        dense = np.column_stack([columns.tocsc()[:, used].toarray(), np.ones(columns.shape[0])])
        while True:
            self._require_levels(top)
            marks = top - top // 16 - 2, top - top // 8 - 4
            *sums, orbit_size, near, far = self._sums(dense, top, marks)
            decay = (near / far) ** (1 / (marks[0] - marks[1])) if near > NEGLIGIBLE else 0.0
            error, more = tail_error(near, decay, top, orbit_size, self._tolerance)
            if not more:
                break
            top += more
        plain, retrying = np.zeros((2, columns.shape[1]))
        plain[used], retrying[used] = sums[: used.size], sums[used.size + 1 :]
        how = "truncation", top, error
        return SolvedChain(plain, self._rate * retrying, float(orbit_size), *how)

    def _sums(self, columns: Floats, top: int, marks: tuple[int, int]) -> Floats:
        """Solve the chain truncated at `top`, and return three sets of values in one array.

        They are the means of the columns, the means of the columns times the orbit's size, and the
        probabilities of the two levels in `marks`. The last column must be all ones, since it gives
        the normalization.
        """
        level, up, width = self._level.toarray(), self._up, columns.shape[1]
        landing = np.unique(self._down.nonzero()[1])
        down, leak = self._down[:, landing].toarray(), self._down.sum(axis=1)
        up = up.toarray() if len(level) < 100 else up
        rates, weight = level + up, 1.0
        work = np.zeros((len(level), landing.size + 2 * width + 2))
        falls, sums = work[:, : landing.size], work[:, landing.size :]
        for size in range(top, -1, -1):
            sums[:, :width] += weight * columns
            sums[:, width:-2] += weight * size * columns
            sums[:, -2:] += weight * np.equal(marks, size)
            if not size:
                break
            np.multiply(down, size, out=falls)
            work[:] = up @ Sojourns(rates, size * leak).after(work)
            rates = level.copy()
            rates[:, landing] += _trimmed(falls)
            if (largest := sums[:, width - 1].max()) > 1e50:
                sums /= largest
                weight /= largest
        found = stationary(rates) @ sums
        return np.asarray(found / found[width - 1])
