"""The steady state of the nodes and the orbit together: a quasi-birth-and-death process.

Its level is the orbit's size, and its phase is the state of the nodes. The matrices `level`, `up`
and `down` hold the rates of the transitions that keep, raise and lower the level. `down` is given
for a retrial rate of 1, and `rate` is the orbit's own rate.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from fastqn._engines.exact.markov import NEGLIGIBLE, Sojourns, stationary
from fastqn._errors import ConvergenceError, InputError
from fastqn.kernels.arrays import Floats
from fastqn.kernels.exact.truncation import tail_error

_MOST_DOUBLINGS = 60
_MOST_LEVELS = 2_000_000
# "Work" estimates a cost before it is spent, in about the nanoseconds of a present-day core. It is
# never measured, so that what a budget allows is the same on every machine.
MOST_WORK = 5e12


class Means(NamedTuple):
    """Stationary means of some functions f of the phase, and the mean orbit size.

    `plain` is E[f], and `retrying` is E[f × the orbit's total retrial rate].
    """

    plain: Floats
    retrying: Floats
    orbit_size: float


class SolvedChain(Protocol):
    """The interface of the solvers. Each of the `columns` of `means` is a function of the phase."""

    algorithm: str
    iterations: int
    error: float

    def means(self, columns: Floats) -> Means: ...


def require_work(work: float, budget: float, levels: int | None, phases: int) -> None:
    """Refuse a chain whose solution would take more work than the budget."""
    if work > budget:
        sizes = f"over {levels:,} sizes of the orbit, each with " if levels else ""
        raise InputError(
            f"the exact chain would need {sizes}{phases:,} states; lower the load, or use simulate"
        )


class Losses:
    """The chain of a loss network, which has no orbit and so only one level."""

    algorithm, iterations = "sparse chain", 1

    def __init__(self, rates: Any) -> None:
        self.chances = chances = stationary(rates)
        leaving = chances * rates.sum(axis=1)
        self.error = float(np.abs(chances @ rates - leaving).sum() / leaving.sum())

    def means(self, columns: Floats) -> Means:
        return Means(self.chances @ columns, np.zeros(columns.shape[1]), 0.0)


def _trimmed(matrix: Floats) -> Floats:
    matrix[matrix < NEGLIGIBLE] = 0.0
    return matrix


class ConstantOrbit:
    """The chain with a constant-rate orbit, whose rates are the same at every level above 0.

    Its solution is matrix-geometric, π(k) = π(0) Rᵏ, and is found by cyclic reduction (Bini and
    Meini).
    """

    algorithm = "matrix-geometric"

    def __init__(self, level: Any, up: Any, down: Any, rate: float) -> None:
        scale = float((level + up).sum(axis=1).max())
        self._rate, level, up, down = rate, level / scale, up / scale, down * (rate / scale)
        returns, self.iterations = self._reduce(level.toarray(), up.toarray(), down.toarray())
        ratio = _trimmed(Sojourns(returns, down.sum(axis=1)).before(up.toarray()))
        empty = stationary(level + ratio @ down)
        geometric = np.linalg.inv(np.eye(len(ratio)) - ratio)
        waiting = empty @ ratio @ geometric
        total = 1 + waiting.sum()
        self._empty, self._waiting = empty / total, waiting / total
        self._orbit_size = float((self._waiting @ geometric).sum())
        joins, leaves = ((self._empty + self._waiting) @ up).sum(), (self._waiting @ down).sum()
        # The error is the relative imbalance between the flows into and out of the orbit, plus the
        # rounding error in R as (I − R)⁻¹ amplifies it.
        rounding = 1e-15 * float(geometric.sum(axis=1) @ self._waiting)
        self.error = float(abs(joins - leaves) / max(joins, 1e-140) + rounding)

    @staticmethod
    def _reduce(level: Floats, up: Floats, down: Floats) -> tuple[Floats, int]:
        """Cyclic reduction. Returns the rates within a level, and the number of steps taken.

        Those rates include returns to the level after excursions to higher ones. Each step
        eliminates every other level, and so doubles the height of the excursions accounted for.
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

    def means(self, columns: Floats) -> Means:
        waiting = self._waiting @ columns
        return Means(self._empty @ columns + waiting, self._rate * waiting, self._orbit_size)


class ClassicalOrbit:
    """The chain with a classical orbit, truncated and solved by block elimination.

    The truncation level, `iterations`, is raised until the tail beyond it would change the mean
    orbit size by less than the relative `tolerance`. Levels are eliminated from the top down, and
    the required sums are accumulated on the way, so memory does not grow with their number.
    """

    algorithm = "truncation"

    def __init__(
        self,
        level: Any,
        up: Any,
        down: Any,
        rate: float,
        arrival_rate: float,
        tolerance: float,
        budget: float,
    ) -> None:
        self._budget = budget
        self._level, self._up, self._down = level, up, down * rate
        self._rate, self._arrival_rate, self._tolerance = rate, arrival_rate, tolerance
        self.iterations, self.error = self._first_truncation(), math.inf

    def _require_levels(self, levels: int) -> None:
        phases = self._level.shape[0]
        each = 0.1 * phases**3 + 15 * phases**2 + 4e4
        require_work(
            levels * each if levels <= _MOST_LEVELS else math.inf, self._budget, levels, phases
        )

    def _first_truncation(self) -> int:
        """A first truncation level, assuming that the phase reaches equilibrium at each orbit size.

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
            spread = min(rises, self._arrival_rate)
            slope = -math.log1p(max(falls - rises, 0.0) / max(spread, 1e-300))
            step = min(size // 4 + 1, math.ceil((log_target - log_probability) / min(slope, -1e-9)))
            size, log_probability = size + step, log_probability + step * slope
        return size + size // 8 + 8

    def means(self, columns: Floats) -> Means:
        while True:
            top, phases = self.iterations, columns.shape[0]
            self._require_levels(top)
            marks = top - top // 16 - 2, top - top // 8 - 4
            *sums, near, far = self._sums(np.column_stack([columns, np.ones(phases)]), top, marks)
            plain, retrying = np.split(np.array(sums), 2)
            orbit_size = retrying[-1]
            decay = (near / far) ** (1 / (marks[0] - marks[1])) if near > NEGLIGIBLE else 0.0
            self.error, more = tail_error(near, decay, top, orbit_size, self._tolerance)
            if not more:
                return Means(plain[:-1], self._rate * retrying[:-1], float(orbit_size))
            self.iterations += more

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
