"""The exact mean time for the orbit to fall to a level."""

import math

import numpy as np

from fastqn._engines.exact.markov import stationary
from fastqn._engines.traces.phase_moves import RowRates
from fastqn.kernels.arrays import Floats
from fastqn.kernels.paths.uniformisation import eliminate_level

_MOST_WORK, _SETTLED = 3e10, 1e-9


def _up_to(rates: RowRates, retrials: Floats, start: Floats, level: int) -> float:
    """The mean time if the orbit cannot pass the last size that `retrials` has a rate for."""
    size, total = len(start), 0.0
    within, up, down = (each.toarray() for each in rates[:3])
    folded, earned, carried = within + up, np.ones(size), np.zeros(size)
    for orbit in range(retrials.size - 1, level, -1):
        work = np.block([[folded, retrials[orbit] * down], [up, within]])
        own = start[:, orbit] if orbit < start.shape[1] else 0.0
        reward, mass = np.append(earned, np.ones(size)), np.append(carried + own, np.zeros(size))
        total += eliminate_level(work, reward, mass)
        folded, earned, carried = work[size:, size:], reward[size:], mass[size:]
    return total


def mean_recovery_time(
    rates: RowRates, rate: float, most_retrying: float, start: Floats, level: int
) -> float:
    """The mean time from the distribution `start`, or NaN if finding it would take too long.

    The orbit is cut at ever larger sizes until that no longer matters.
    """
    if not start[:, level + 1 :].any():
        return 0.0
    flood = rate * min(most_retrying, 1e9 * (1 + rates.level.max() / rate))
    chances = stationary(rates.level + rates.up + flood * rates.down)
    if (chances @ rates.up).sum() >= flood * (chances @ rates.down).sum() * (1 - 1e-7):
        return math.inf
    top, found, spent = start.shape[1] + 16, math.nan, 0.0
    while (spent := spent + top * (len(start) ** 3 + 5e4)) <= _MOST_WORK:
        retrials = rate * np.minimum(np.arange(top), most_retrying)
        previous, found = found, _up_to(rates, retrials, start, level)
        if found == math.inf or abs(found - previous) <= _SETTLED * found:
            return found
        top += top // 2
    return math.nan
