"""A tandem's solution by mean value analysis."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._results.network import Solution
from fastqn.kernels.arrays import Floats


class JourneyTimes(Protocol):
    """Provided by the engine: a customer's orbit visits and times on the way through a tandem."""

    visits: Floats
    passage_times: Floats

    def transform(self, points: Any) -> Any: ...

    def cdf(self, time: float) -> float: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TandemSolution(Solution):
    """What `solve` returns for a `Tandem` with an orbit, unless the method is "exact" or "refined".

    The measures that it adds to `Solution` assume that each stage blocks with a fixed probability,
    independently of the customer's earlier attempts.
    """

    sojourn_time_variance: float
    _journey: JourneyTimes

    @property
    def orbit_visits(self) -> Floats:
        """The mean visits to the orbit before a customer first passes each stage."""
        return self._journey.visits.copy()

    @property
    def passage_times(self) -> Floats:
        """The mean time until a customer first passes each stage."""
        return self._journey.passage_times.copy()

    def orbit_visits_pmf(self, counts: ArrayLike) -> Any:
        """The chance that a customer visits the orbit each of these numbers of times."""
        mean = self._journey.visits[-1]
        return (mean / (1 + mean)) ** check.counts(counts, "counts", 2**53, least=0) / (1 + mean)

    def sojourn_time_transform(self, points: ArrayLike) -> Any:
        """The Laplace transform E exp(−sY) of the sojourn time Y, at each real or complex s."""
        given = np.asarray(points)
        if given.dtype.kind not in "iufc" or not np.all(np.isfinite(given) & (given.real >= 0)):
            raise InputError(
                f"points must have real parts of 0 or more; found {check.shown(points)}"
            )
        return self._journey.transform(given * 1.0)

    def sojourn_time_cdf(self, times: ArrayLike) -> Any:
        """The chance of leaving within each time, to 1e-6 (1e-4 near a kink)."""
        return np.vectorize(self._journey.cdf)(check.times(times, "times"))[()]
