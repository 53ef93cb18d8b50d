"""Tests whether replications have reached steady state, from snapshots over a stretch of the run.

If the stretch is much longer than the system's correlation time, the replications' means over it
are nearly equal, and so are the means over its two halves. Both conditions are tested for the
number in each node, the number in orbit and their sum, relative to the variance of one snapshot,
and in the same way for every other part of the state (see `Batch.details`).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats

SNAPSHOTS = 16
# The largest variance of the replications' means, as a fraction of the variance of one snapshot.
# That fraction is about 2 × (correlation time) / (length of the stretch).
_MOST_SPREAD = 0.35
# The largest difference between the means of the two halves, in standard deviations of a snapshot.
# Linear growth gives 1.7, whatever level it starts from.
_MOST_DRIFT = 0.5


class Snapshots(NamedTuple):
    """Sums of the snapshots in each half of a stretch, and of their squares in both."""

    early: Floats
    late: Floats
    squares: Floats


def state_rows(levels: Floats, details: Floats) -> Floats:
    """One snapshot: the details, the numbers in the nodes and in orbit, and their sum."""
    return np.concatenate([details, levels, levels.sum(axis=0, keepdims=True)])


def new_snapshots(rows: Floats) -> Snapshots:
    return Snapshots(*np.zeros((3, *rows.shape)))


def add_snapshot(snapshots: Snapshots, index: int, rows: Floats) -> None:
    snapshots[2 * index // SNAPSHOTS][:] += rows
    snapshots.squares[:] += rows**2


class WarmUpCheck(NamedTuple):
    """`settled` is for the whole state, and `numbers_settled` for all but its details."""

    settled: bool = False
    numbers_settled: bool = False
    orbit_growing: bool = False


def judge(batches: Sequence[Snapshots], details: int) -> WarmUpCheck:
    """Whether the stretch looks stationary, and whether the orbit grew during it."""
    early, late, squares = (np.hstack(part) / SNAPSHOTS for part in zip(*batches, strict=True))
    means = early + late
    variance = np.maximum(squares.mean(axis=1) - means.mean(axis=1) ** 2, 0.0)
    drift = 2 * (late - early).mean(axis=1)
    drifting = np.abs(drift) > _MOST_DRIFT * np.sqrt(variance)
    moving = drifting | (means.var(axis=1) > _MOST_SPREAD * variance)
    growing = bool(drifting[-2] and drift[-2] > 0)
    return WarmUpCheck(not moving.any(), not moving[details:].any(), growing)
