"""Histograms of non-negative values over many orders of magnitude, in fixed memory.

Each power of two is divided into 1,024 equal bins, so a bin is at most 0.1% wide and every integer
below 2,048 has its own. Bin 0 holds only zero, bin 1 all other values below 2^−24, and the last bin
has no upper limit.
"""

import math

import numpy as np

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import step

# Rows of a simulation's histograms.
DELIVERED_TIMES, LOST_TIMES, RETRIAL_COUNTS, ORBIT_SIZES = range(4)
_STEPS = 1024
_LOWEST, _HIGHEST = -24, 36
BINS = 2 + _STEPS * (_HIGHEST - _LOWEST)


@step
def bin_of(value: float) -> int:
    if value < 2.0**_LOWEST:
        return 1 if value > 0.0 else 0
    fraction, exponent = math.frexp(value)
    return min(2 + _STEPS * (exponent - _LOWEST - 2) + int(2 * _STEPS * fraction), BINS - 1)


def edges() -> Floats:
    """Bin k runs from `edges[k]` up to `edges[k + 1]`."""
    octaves = np.outer(2.0 ** np.arange(_LOWEST, _HIGHEST), 1 + np.arange(_STEPS) / _STEPS)
    return np.concatenate([[0.0, 0.0], octaves.ravel(), [np.inf]])
