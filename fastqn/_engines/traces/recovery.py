"""The exact mean time for the orbit to fall to a level."""

import math

import numpy as np

from fastqn._engines.exact.chain import Blocks
from fastqn._engines.exact.markov import stationary
from fastqn.kernels.arrays import Floats
from fastqn.kernels.linear_algebra.markov import absorb

_MOST_WORK, _SETTLED = 3e10, 1e-9


def _up_to(blocks: Blocks, top: int, start: Floats, level: int) -> float:
    """The mean time if the orbit stays below the size `top`.

    Sizes are eliminated from the top down. `earned` is the time that passes for each unit spent in
    a state, with the excursions to larger sizes, and `carried` is the probability that comes down.
    """
    (within, up, down), total = (each.toarray() for each in blocks[:3]), 0.0
    folded, earned, carried = within + up, np.ones(len(start)), np.zeros(len(start))
    for orbit in range(top - 1, level, -1):
        falls = blocks.retrials(orbit) * down
        times = np.vstack([up, carried + (start[:, orbit] if orbit < start.shape[1] else 0.0)])
        absorb(folded, falls.sum(axis=1), times)
        spent, landed = times @ earned, times @ falls
        folded, earned, carried = within + landed[:-1], 1 + spent[:-1], landed[-1]
        total += spent[-1]
    return total if math.isfinite(total) else math.inf


def mean_recovery_time(blocks: Blocks, start: Floats, level: int) -> float:
    """The mean time from the distribution `start`, or NaN if finding it would take too long.

    The orbit is cut at ever larger sizes until that no longer matters.
    """
    if not start[:, level + 1 :].any():
        return 0.0
    flood = float(blocks.retrials(1e9 * (1 + blocks.level.max() / blocks.retrial_rate)))
    chances = stationary(blocks.level + blocks.up + flood * blocks.down)
    if (chances @ blocks.up).sum() >= flood * (chances @ blocks.down).sum() * (1 - 1e-7):
        return math.inf
    top, found, spent = start.shape[1] + 16, math.nan, 0.0
    while (spent := spent + top * (len(start) ** 3 + 5e4)) <= _MOST_WORK:
        with np.errstate(all="ignore"):
            previous, found = found, _up_to(blocks, top, start, level)
        if found == math.inf or abs(found - previous) <= _SETTLED * found:
            return found
        top += top // 2
    return math.nan
