"""The M/G/1/K queue. Times are in units of the mean service time."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fastqn._engines.one_server.levels import level_weights
from fastqn._engines.one_server.services import Service, ServiceValues, refinements, settled
from fastqn.kernels.arrays import Floats

# A smaller probability has lost digits to underflow.
_TINY = 1e-270
# The inversion of a transform has an error of exp(−_DAMPING), and magnifies rounding errors by the
# square root of its reciprocal.
_DAMPING, _LEAST_ERROR, _SETTLED = 22.0, 2e-9, 1e-7
_FEWEST_TERMS, _MOST_TERMS, _INVERSION_WORK = 64, 2**19, 5e8


class BufferState(NamedTuple):
    """At each load, the distribution of the number that a departure leaves, and two means.

    `overflow` is the number lost for each one served, and `waiting` the mean number waiting.
    `doubt` bounds what the omitted part of the service time's tail could add to the overflow.
    """

    left: Floats
    overflow: Floats
    waiting: Floats
    doubt: Floats

    def over_time(self) -> Floats:
        """The probabilities of 0, 1, ..., K customers. Admitted ones find what departures leave."""
        return np.column_stack([self.left, self.overflow]) / (1 + self.overflow[:, None])


def _starts(left: Floats) -> Floats:
    """The probabilities that a service starts with 0, 1, ..., K − 2 others waiting."""
    starts = left[..., 1:].copy()
    starts[..., 0] += left[..., 0]
    return starts


def _occupancy(service: Service, loads: Floats, places: int, budget: float) -> BufferState:
    counts = service.counts(loads, places)
    left = np.add(*level_weights(counts, np.zeros(places), budget))
    left /= left.sum(axis=1, keepdims=True)
    # The loss comes from the arrivals that find no room, and not from 1 less the share served.
    excess = counts.excess[:, 1:]
    overflow = (_starts(left)[:, ::-1][:, : excess.shape[1]] * excess).sum(axis=1)
    waiting = (left[:, 1:] @ np.arange(places - 1) + (places - 1) * overflow) / (1 + overflow)
    return BufferState(left, overflow, waiting, loads * service.omitted)


def _gap(coarse: BufferState, fine: BufferState) -> Any:
    of_losses = (np.abs(fine.overflow - coarse.overflow) - fine.doubt) / (fine.overflow + _TINY)
    return np.maximum(of_losses, np.abs(fine.waiting - coarse.waiting) / (fine.waiting + _TINY))


def occupancy(
    law: Any, loads: Floats, places: int, tolerance: float, budget: float
) -> tuple[BufferState, Floats]:
    """The steady state at each load, and its relative error."""
    _, found, error = settled(
        law, lambda service: _occupancy(service, loads, places, budget), _gap, tolerance
    )
    # The shares of the time that the server is idle and busy are found independently.
    imbalance = np.abs((found.left[:, 0] + loads) / (1 + found.overflow) - 1)
    return found, np.maximum(error, imbalance) + 1e-15 * places


def _in_time_if_regular(load: float, left: Floats, target: float) -> float:
    """With services of exactly 1, only one place in the line is partly within the target."""
    if (whole := math.floor(target)) >= left.size - 1:
        return 1.0
    arrivals, elapsed = np.arange(whole + 1, 0, -1), whole + 1 - target
    late_enough = special.gammainc(arrivals, load) - special.gammainc(arrivals, load * elapsed)
    return float(left[: whole + 1].sum() + _starts(left)[: whole + 1] @ late_enough)


def _inverted(service: Service, load: float, starts: Floats, target: float, terms: int) -> float:
    """P(0 < W ≤ target), by the trapezoidal rule on Bromwich's integral.

    The terms are tapered smoothly, so that a kink elsewhere in the distribution does no harm.
    """
    from fastqn.kernels.exact.one_server import transform_waits

    order = np.arange(terms)
    points = (_DAMPING / 2 + 1j * math.pi * order) / target
    exactly, found = np.zeros(9 * starts.size + 1), np.empty(terms, complex)
    known = service.counts(np.array([load]), exactly.size).exactly[0]
    exactly[: known.size] = known
    ratios, services, work = 1 - points / load, service.transform(points), starts.astype(complex)
    for first in range(0, terms, stride := 10**7 // starts.size + 1):
        part = slice(first, first + stride)
        transform_waits(exactly, starts, ratios[part], services[part], work, found[part])
    weights = (-1.0) ** order * special.erfc(12 * (order / terms - 0.5)) / 2
    weights[0] /= 2
    return float(math.exp(_DAMPING / 2) / target * (weights @ (found / points).real))


def in_time(law: Any, load: float, left: Floats, target: float) -> tuple[float, float]:
    """The share of admitted customers who wait at most `target`, and its absolute error."""
    at_once, first = float(left[0]), next(refinements(law, 1))
    if load * target < 1e-16:
        return at_once, 0.0
    if isinstance(first, ServiceValues) and np.ptp(first.values) == 0:
        return _in_time_if_regular(load, left, target), 0.0
    # Whoever has more services than this to wait for has no chance to be in time.
    decay = -math.log(first.transform(np.array([_DAMPING / 2 / target]))[0] + _TINY)
    starts = _starts(left)[: int(45 / max(decay, 1e-9)) + 2]
    terms, found = _FEWEST_TERMS, [-math.inf, math.inf]
    # A short target needs a finer quadrature, or the terms would resolve its separate values.
    for service in refinements(law, int(np.clip(6 - math.log2(target), 1, 4))):
        found.append(_inverted(service, load, starts, target, terms))
        # At a kink the error halves with each doubling, and one gap may be small by chance.
        gaps = abs(found[-1] - found[-2]), abs(found[-2] - found[-3])
        error = max(2 * gaps[0], gaps[1] / 2, _LEAST_ERROR)
        work = 2 * terms * (10 * service.size + 15 * starts.size)
        spent = (work > _INVERSION_WORK and error < math.inf) or terms == _MOST_TERMS
        if error <= _SETTLED or spent:
            break
        terms *= 2
    return min(at_once + (found[-1] if found[-1] > _LEAST_ERROR else 0.0), 1.0), error
