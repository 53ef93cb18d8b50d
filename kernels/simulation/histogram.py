"""Histograms of non-negative values over many orders of magnitude, in fixed memory.

Each power of two is divided into 1,024 equal bins, so a bin is at most 0.1% wide and every integer
below 2,048 has its own. Bin 0 holds only zero, bin 1 all other values below 2^−24, and the last bin
has no upper limit.
"""

import numpy as np

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import step

# Rows of a simulation's histograms.
DELIVERED_TIMES, LOST_TIMES, RETRIAL_COUNTS, ORBIT_SIZES, FIRST_WAITS = range(5)
ROWS = 5
_STEPS, _DROPPED_BITS = 1024, 42
_LOWEST, _HIGHEST = -24, 36
BINS = 2 + _STEPS * (_HIGHEST - _LOWEST)


@step
def bin_of(value: float) -> int:
    if value < 2.0**_LOWEST:
        return 1 if value > 0.0 else 0
    # The leading bits of a double are its exponent, offset by 1023, and then its fraction.
    leading = int(np.float64(value).view(np.int64)) >> _DROPPED_BITS
    return min(2 + leading - _STEPS * (1023 + _LOWEST), BINS - 1)


def edges() -> Floats:
    """Bin k runs from `edges[k]` up to `edges[k + 1]`."""
    octaves = np.outer(2.0 ** np.arange(_LOWEST, _HIGHEST), 1 + np.arange(_STEPS) / _STEPS)
    return np.concatenate([[0.0, 0.0], octaves.ravel(), [np.inf]])
