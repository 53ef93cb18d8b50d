"""Chooses the levels of the splitting method, from a series of short pilot runs.

The aim is about the same number of events at every level. So a score's level is −log₂ of the chance
of that score or more, up to the chance of the blocking itself. Each run measures those chances a
little further up than the last. The levels affect only the variance, never the mean.
"""

import math

import numpy as np

from fastqn.kernels.arrays import Floats, Ints

# Splitting begins at the score whose chance is this.
_FIRST_CHANCE = 0.25
# A score's chance is known once paths have risen to it, or beyond it, this often.
_KNOWN_AFTER = 30
# One run may add this many levels, and there are at most this many, for a chance of about 1e-100.
_MOST_ADDED, _MOST_LEVELS = 6, 330


class LevelFit:
    """`levels` has the level at each score. `change` is the most by which a run last moved one."""

    def __init__(self, steps: int) -> None:
        self.levels: Ints = np.zeros(steps, np.int64)
        self.change = math.inf
        # Summed over the runs, the unweighted time at each score or more, and at more.
        self._from, self._above, self._rises = np.zeros((3, steps))

    @property
    def is_exhausted(self) -> bool:
        return bool(self.levels[-1] >= _MOST_LEVELS)

    def update(self, time: Floats, rises: Floats, blocking: float) -> None:
        """Take in a run's totals by score. `blocking` is the event's chance, or 0 if not known."""
        tail = time[::-1].cumsum()[::-1]
        self._from += tail * 2.0**self.levels
        self._above += np.append(tail[1:], 0.0) * 2.0**self.levels
        self._rises += rises[::-1].cumsum()[::-1]
        known = (self._rises[1:] >= _KNOWN_AFTER) & (self._above[:-1] > 0)
        ratios = np.divide(self._above[:-1], self._from[:-1], np.ones(known.size), where=known)
        wanted = math.log2(_FIRST_CHANCE) - np.append(0.0, np.log2(ratios).cumsum())
        most = min(self.levels[-1] + _MOST_ADDED, _MOST_LEVELS)
        if blocking:
            most = min(most, max(math.log2(_FIRST_CHANCE / blocking), 0))
        levels = np.rint(wanted.clip(0, most)).astype(np.int64)
        self.levels, self.change = levels, float(np.abs(levels - self.levels).max())
