"""Whether replications have forgotten their start, judged from snapshots over a stretch of the run.

In a stretch much longer than the system's memory, each replication averages out to nearly the same
level, and the first half looks like the second. Both are asked of every node, of the orbit and of
their sum, relative to how much that quantity varies from moment to moment.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats

SNAPSHOTS = 16
# The variance of a stretch's mean is about 2 × memory / length of the variance of a snapshot.
_MOST_SPREAD = 0.35
# In standard deviations; steady growth from any level shows as 1.7.
_MOST_DRIFT = 0.5


class Snapshots(NamedTuple):
    """Sums over the first half of a stretch, over the second, and of squares over both."""

    early: Floats
    late: Floats
    squares: Floats


def new_snapshots(levels: Floats) -> Snapshots:
    return Snapshots(*np.zeros((3, levels.shape[0] + 1, levels.shape[1])))


def add_snapshot(snapshots: Snapshots, index: int, levels: Floats) -> None:
    levels = np.vstack([levels, levels.sum(axis=0)])
    snapshots[2 * index // SNAPSHOTS][:] += levels
    snapshots.squares[:] += levels**2


class WarmUpCheck(NamedTuple):
    settled: bool
    orbit_growing: bool


def judge(batches: Sequence[Snapshots]) -> WarmUpCheck:
    early, late, squares = (np.hstack(part) / SNAPSHOTS for part in zip(*batches, strict=True))
    means = early + late
    variance = np.maximum(squares.mean(axis=1) - means.mean(axis=1) ** 2, 0.0)
    drift = 2 * (late - early).mean(axis=1)
    drifting = np.abs(drift) > _MOST_DRIFT * np.sqrt(variance)
    remembering = means.var(axis=1) > _MOST_SPREAD * variance
    return WarmUpCheck(not np.any(drifting | remembering), bool(drifting[-2] and drift[-2] > 0))
