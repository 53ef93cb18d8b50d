"""A source's waiting time: the time to absorption of the other sources' chain."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from fastqn._engines.finite_source.steady_state import Wait
from fastqn._errors import ConvergenceError
from fastqn.kernels.arrays import Floats

Survival: TypeAlias = Callable[[Any], Floats]

# The largest Krylov basis, and the number of vectors added between checks of convergence.
MOST_VECTORS = 100
_VECTORS_PER_CHECK = 4


def variance(wait: Wait, throughput: float) -> float:
    """The variance of a request's waiting time W, counting waits of zero.

    At a random moment, the tagged source's expected remaining wait (0 if it is not in orbit) is
    throughput × E[W²] / 2. The same quantity is the total occupation time of `wait.present`.
    """
    mean = wait.present.sum() / throughput
    return float(2 * wait.chain.occupation_times(wait.present, 0.0).sum() / throughput - mean**2)


class WaitingTime:
    """The distribution of the waiting time, given that it is positive.

    It is of phase type, with survival function α exp(−At) 1. Arnoldi's method on (A + σ)⁻¹, with σ
    = 1 / mean, reduces A to a small matrix that is accurate for all t at once, however far apart
    the rates are. Each instance serves for one call of `survival` or `exceeded_by`.
    """

    def __init__(self, wait: Wait) -> None:
        self._chain, self._mean = wait.chain, wait.present.sum() / wait.entering.sum()
        self._basis = [wait.entering / np.linalg.norm(wait.entering)]
        self._sums = [self._basis[0].sum()]
        self._matrix = np.zeros((MOST_VECTORS + 1, MOST_VECTORS))
        self._size, self._complete = 0, False

    def _extend(self) -> None:
        """One Arnoldi step, with Gram–Schmidt applied twice to keep the basis orthogonal."""
        vector = self._chain.occupation_times(self._basis[-1], 1 / self._mean) / self._mean
        column = self._matrix[:, self._size]
        for _ in range(2):
            for row, earlier in enumerate(self._basis):
                column[row] += (overlap := vector @ earlier)
                vector -= overlap * earlier
        self._size += 1
        column[self._size] = length = np.linalg.norm(vector)
        self._complete = length < 1e-12 * np.abs(column).max() or self._size == vector.size
        if not self._complete:
            self._basis.append(vector / length)
            self._sums.append(self._basis[-1].sum())

    def _survival(self) -> Survival:
        """The survival function of the reduced matrix so far."""
        from scipy.linalg import expm

        matrix, mean = self._matrix[: self._size, : self._size], self._mean
        sums = np.array(self._sums[: self._size]) / self._sums[0]
        values, vectors = np.linalg.eig(matrix)
        if np.linalg.cond(vectors) > 1e5:
            generator = (np.eye(self._size) - np.linalg.inv(matrix)) / mean
            return lambda times: np.array([sums @ expm(time * generator)[:, 0] for time in times])
        # Where the eigenvectors are well conditioned, sum over the eigenvalues. Inverting the
        # matrix instead lets the fast modes spoil the accuracy of the slow ones.
        weights = (sums @ vectors) * np.linalg.inv(vectors)[:, 0]
        rates = (1 / np.where(np.abs(values) < 1e-13, 1e-13, values) - 1) / mean
        return lambda times: (np.exp(-np.outer(times, rates)) @ weights).real

    def _approximations(self) -> Iterator[Survival]:
        while not self._complete and self._size < MOST_VECTORS:
            for _ in range(_VECTORS_PER_CHECK):
                if not self._complete:
                    self._extend()
            yield self._survival()

    def _converged_value(
        self, evaluate: Callable[[Survival], Floats], scale: float, tolerance: float, what: str
    ) -> Floats:
        """Enlarge the basis until `evaluate(survival function)` converges, and return its value.

        Changes are measured relative to the larger of the value and `scale`.
        """
        previous, agreed = np.array(np.nan), 0
        with np.errstate(all="ignore"):
            for survival in self._approximations():
                found = evaluate(survival)
                close = np.abs(found - previous) <= tolerance * np.maximum(found, scale)
                previous, agreed = found, agreed + 1 if close.all() else 0
                if agreed == 2 or (self._complete and np.isfinite(found).all()):
                    return found
        if agreed:
            return found
        raise ConvergenceError(f"the waiting time's {what} did not converge; use simulate")

    def survival(self, times: Floats) -> Floats:
        # Far beyond any wait, the matrix exponential would overflow on its way to 0.
        capped = np.minimum(times, 1e9 * self._mean)
        return self._converged_value(lambda at: at(capped), 1.0, 1e-9, "distribution").clip(0, 1)

    def exceeded_by(self, shares: Floats) -> Floats:
        """For each of the `shares`, the time t at which the survival function equals it."""
        from scipy.optimize import brentq

        def root(survival: Survival, share: float) -> float:
            end = self._mean
            # By Markov's inequality the root is below mean / share.
            while survival([end])[0] > share and end < self._mean / share:
                end *= 2
            try:
                return float(brentq(lambda t: survival([t])[0] - share, 0, end, xtol=1e-14 * end))
            except (ValueError, RuntimeError):
                return np.nan

        def roots(survival: Survival) -> Floats:
            return np.array([root(survival, share) for share in shares])

        return self._converged_value(roots, self._mean, 1e-7, "quantile")
