"""The steady state of phases and orbit together: a quasi-birth-and-death process."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from fastqn._engines.exact.markov import NEGLIGIBLE, Sojourns, stationary
from fastqn._errors import ConvergenceError, InputError
from fastqn.kernels.arrays import Floats

_MOST_DOUBLINGS = 60
# The most levels of a classical orbit, and the most levels × phases³: about half an hour.
_MOST_LEVELS, _MOST_WORK = 2_000_000, 5e13


class Means(NamedTuple):
    """Means of some functions of the phase, and of them times the orbit's rate of retrials."""

    plain: Floats
    retrying: Floats
    orbit_size: float


class SolvedChain(Protocol):
    algorithm: str
    iterations: int
    error: float

    def means(self, columns: Floats) -> Means: ...


class Losses:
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
    """The matrix-geometric solution π(k) = π(0) Rᵏ, by cyclic reduction (Bini and Meini)."""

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
        # The balance of the orbit's flows, and what rounding in R does to 1 / (1 − R).
        rounding = 1e-15 * float(geometric.sum(axis=1) @ self._waiting)
        self.error = float(abs(joins - leaves) / max(joins, 1e-140) + rounding)

    @staticmethod
    def _reduce(level: Floats, up: Floats, down: Floats) -> tuple[Floats, int]:
        """The rates within a level, by way of higher ones; each step doubles their reach."""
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


def tail_error(
    chance: float, decay: float, top: int, orbit_size: float, tolerance: float
) -> tuple[float, int]:
    """The relative error of cutting at `top`, and the levels to add if it is over the tolerance.

    It is taken as ten times the mean that lies beyond a level a little lower, which the cut barely
    disturbs, and which has this chance and rate of decay.
    """
    length = 1 / (1 - decay) if decay < 1 else math.inf
    error = 10 * chance * length * (top + length) / max(orbit_size, 1e-300) if chance else 0.0
    if error <= tolerance:
        return error, 0
    return error, int(min(1.1 * length * math.log(error / tolerance) + 8, 3 * top))


class ClassicalOrbit:
    """The orbit is cut at a size beyond which its tail would change its mean by under `tolerance`.

    Levels are eliminated from the top, carrying the sums wanted with them, so memory does not grow
    with their number. `iterations` is that number.
    """

    algorithm = "truncation"

    def __init__(
        self, level: Any, up: Any, down: Any, rate: float, arrival_rate: float, tolerance: float
    ) -> None:
        self._level, self._up, self._down = level, up, down * rate
        self._rate, self._arrival_rate, self._tolerance = rate, arrival_rate, tolerance
        self.iterations, self.error = self._first_cut(), math.inf

    def _first_cut(self) -> int:
        """A guess, as if the phases settled at each size of the orbit."""
        size, height, depth = 1, 0.0, 1.1 * math.log(self._tolerance) - 8
        while height > depth and size <= _MOST_LEVELS:
            chances = stationary(self._level + self._up + size * self._down)
            rises, falls = (chances @ self._up).sum(), size * (chances @ self._down).sum()
            # Customers who come back to the orbit again and again spread it no more than arrivals.
            spread = min(rises, self._arrival_rate)
            slope = -math.log1p(max(falls - rises, 0.0) / max(spread, 1e-300))
            step = min(size // 4 + 1, math.ceil((depth - height) / min(slope, -1e-9)))
            size, height = size + step, height + step * slope
        return size + size // 8 + 8

    def means(self, columns: Floats) -> Means:
        while True:
            top, phases = self.iterations, columns.shape[0]
            if top > _MOST_LEVELS or top * phases**3 > _MOST_WORK:
                raise InputError(
                    f"the exact chain would need over {top:,} sizes of the orbit, each with "
                    f"{phases:,} states; lower the load, or use simulate"
                )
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
        """Means of the columns, the last all ones; of them × the orbit; and each mark's mass."""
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
