"""The M/G/1/1 queue with exponential retrials, under a classical or a constant-rate orbit."""

from typing import Any, NamedTuple

import numpy as np

from fastqn._engines.one_server.levels import MOST_CROSSING_WORK, level_weights
from fastqn._engines.one_server.services import Service, settled, sums_from
from fastqn._engines.transforms import second_moment
from fastqn._errors import ConvergenceError, InputError
from fastqn.kernels.arrays import CLASSICAL, Floats

_DEGREE = 18
# The most sizes of the orbit to list, and half as many as a heavy tail leaves time for.
_MOST_LEVELS, _FAR_LEVEL = 2**23, 2**15


class RetrialRates(NamedTuple):
    """The rates λ, μ and θ, each a number or an array by point, and the orbit's policy."""

    arrival: Any
    service: Any
    retrial: Any
    classical: bool

    @classmethod
    def of(cls, flat: Any) -> "RetrialRates":
        rates = flat.traffic.arrival_rate, flat.nodes.service_rate, flat.retries.rate
        return cls._make([*(each[..., 0] for each in rates), flat.retries.policy == CLASSICAL])

    @property
    def load(self) -> Any:
        return self.arrival / self.service

    @property
    def odds(self) -> Any:
        """The odds that a newcomer takes a free server before anyone from an endless orbit."""
        return 0.0 if self.classical else self.arrival / self.retrial

    @property
    def spare(self) -> Any:
        """1 less the arrivals for each departure from an endless orbit. It is stable above 0."""
        return 1 - self.load * (1 + self.odds)

    @property
    def limit(self) -> Any:
        """The arrival rate at which nothing is spare."""
        if self.classical:
            return self.service
        return 2 * self.service / (1 + np.sqrt(1 + 4 * self.service / self.retrial))

    def margin(self, arrival_rate: float) -> float:
        """The rate at which an endless orbit shrinks, over this arrival rate."""
        rates = self._replace(arrival=arrival_rate)
        idle = 0.0 if self.classical else self.service / (arrival_rate + self.retrial)
        return float(rates.spare / (rates.load * (1 + rates.odds) * (1 + idle)))


def _surpluses(service: Service, loads: Floats) -> Floats:
    """E(A − 1)⁺ at many loads, interpolated within each unit of the logarithm of the load.

    It is analytic within π / 2 of that axis, so the interpolation adds only rounding errors.
    """
    logs, found = np.log(loads), np.empty(loads.size)
    for start in np.unique(starts := np.floor(logs)):
        if np.count_nonzero(inside := starts == start) <= _DEGREE:
            found[inside] = service.surplus(loads[inside])
            continue
        curve = np.polynomial.Chebyshev.interpolate(
            lambda at: service.surplus(np.exp(at)), _DEGREE, [start, start + 1]
        )
        found[inside] = curve(logs[inside])
    return found


class RetrialFormulas:
    """The mean size of the orbit and the rate of retrials, for one distribution of service times.

    With ρ the load and m the second moment at a mean of 1, the mean size is
    (ρ² m (1 + odds) / 2 + ρ λ / θ) / spare. A constant-rate orbit is empty with the probability
    spare / P(A = 0), where A is the number of arrivals in a service.
    """

    def __init__(self, law: Any, tolerance: float) -> None:
        self._law, self._tolerance, self.second_moment = law, tolerance, second_moment(law)

    def at(self, rates: RetrialRates) -> tuple[Floats, Floats, Floats]:
        """The two means and their relative error, at stable rates."""
        load, odds, spare = rates.load, rates.odds, rates.spare
        queued = load**2 * self.second_moment * (1 + odds) / 2
        size, error = (queued + load * rates.arrival / rates.retrial) / spare, 1e-15 / spare
        if rates.classical:
            return size, rates.retrial * size, error
        loads = np.ravel(load)
        probes = np.geomspace(loads.min(), loads.max(), min(loads.size, 12))
        service, found, gap = settled(
            self._law,
            lambda service: service.surplus(probes),
            lambda coarse, fine: np.abs(coarse / fine - 1).max(),
            self._tolerance,
        )
        surplus = (found if loads.size == 1 else _surpluses(service, loads)).reshape(np.shape(load))
        # P(A = 0) is 1 − ρ + E(A − 1)⁺. This form keeps the digits of a seldom occupied orbit.
        occupied = (surplus + load * odds) / (1 - load + surplus)
        return size, rates.retrial * occupied, error + gap


def _first_levels(service: Service, rates: RetrialRates, levels: int) -> Floats:
    """The joint distribution, given that the orbit holds fewer than this many."""
    retrying = np.arange(levels + 1.0).clip(1, None if rates.classical else 1)
    counts = service.counts(np.array([rates.load]), levels + 1)
    fresh, taken = level_weights(
        counts, rates.arrival / rates.retrial / retrying, MOST_CROSSING_WORK
    )
    # An orbit of n grows while the server is busy as often as one of n + 1 shrinks.
    joint = np.column_stack([fresh[0, :-1], taken[0, 1:]])
    return np.asarray(joint / joint.sum())


def joint_distribution(law: Any, rates: RetrialRates, tolerance: float) -> Floats:
    """The probability of each size of the orbit, by row, with the server idle and with it busy."""
    levels, tolerance, too_long = 64, max(tolerance, 1e-13), False
    while levels <= _MOST_LEVELS and not too_long:
        try:
            service, joint, gap = settled(
                law,
                lambda service: _first_levels(service, rates, levels),
                lambda coarse, fine: np.abs(coarse - fine).sum(),
                tolerance + 1e-15 * levels,
            )
        except InputError:
            too_long = True
            continue
        if gap > max(1e-7, tolerance):
            raise ConvergenceError("service cannot be integrated precisely enough; use simulate")
        # A rare long service spreads a little probability far, and shows in the share of busy time.
        beyond, missed = sums_from(joint.sum(axis=1)), abs(joint[:, 1].sum() - rates.load)
        if beyond[levels // 2] <= tolerance and missed <= tolerance + gap + 1e-15 * levels:
            return joint[: np.count_nonzero(beyond > tolerance / 1000)]
        if (levels := 2 * levels) == _FAR_LEVEL // 8:
            # The arrivals of a single service already put this much probability far out.
            excess = service.counts(np.array([rates.load]), _FAR_LEVEL).excess
            too_long = excess[0, -1] > tolerance
    raise InputError(
        f"the orbit's distribution has too long a tail to list within {tolerance:g}; "
        "solve with a larger tolerance, or use simulate"
    )
