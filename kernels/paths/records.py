"""What every simulator of sample paths is told, and what it adds up."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats, Ints, Timetable
from fastqn.kernels.jit import step
from fastqn.kernels.simulation.histogram import BINS, bin_of

# The last rows of the numbers present, after those of the nodes.
ALL_NODES, ORBITING_NOW, BACKLOG = range(-3, 0)
# Columns of `PathTotals.flows`. For each node, the attempts served in time and all those whose wait
# was decided follow.
NEW_CUSTOMERS, RETRIES, DELIVERIES, LOSSES, DELIVERED_AGES, LOST_AGES, FIRST_NODE = range(7)
# Entries of `PathTotals.progress`: the present path, its next moment, and its customers placed so
# far. The last is 1 while the path is watched for its recovery.
PATH, MOMENT, PLACED, WATCHED = range(4)
# One bin of a trace's histograms is this many of `histogram.py`, and so at most 1.6% wide.
MERGED = 16
TRACE_BINS = (BINS + MERGED - 3) // MERGED + 1


class PathPlan(NamedTuple):
    """When a path is recorded or its model changes, counted from the start of its warm-up.

    At each moment, `point` is the point to record and `row` the row of the timetable that begins,
    or −1. From the moment `watched` on, a backlog of at most `level` is a recovery. `start` has the
    numbers present at first, in the rows of the totals.
    """

    time: Floats
    point: Ints
    row: Ints
    timetable: Timetable
    watched: int
    level: int
    start: Ints


class PathTotals(NamedTuple):
    """The sums over some paths, by point. Flows and histograms are of the interval that ends there.

    `sums` and `squares` are of the deviations from `PathPlan.start`, so that the variance of a
    large orbit is not lost to cancellation. `kept` has the numbers present of the first paths.
    `histograms` has the times of the delivered and of the lost, if they are wanted. `recovery` has
    each path's time to recover, and `collapse` the time at which the storm began that it ends in.
    Either is infinite if there is none.
    """

    sums: Floats
    squares: Floats
    kept: Ints
    flows: Floats
    histograms: NDArray[np.int32]
    per_unit: float
    recovery: Floats
    collapse: Floats
    progress: Ints


@step
def record_number(
    plan: PathPlan, totals: PathTotals, path: int, point: int, row: int, number: int
) -> None:
    deviation = float(number - plan.start[row])
    totals.sums[point, row] += deviation
    totals.squares[point, row] += deviation * deviation
    if path < totals.kept.shape[0]:
        totals.kept[path, point, row] = number


@step
def next_point(plan: PathPlan, moment: int) -> int:
    """The point that ends the interval in which this moment ends a stretch."""
    while plan.point[moment] < 0:
        moment += 1
    return int(plan.point[moment])


@step
def row_in_force(plan: PathPlan, moment: int) -> int:
    """The row of the timetable before any change at this moment."""
    while moment > 0 and plan.row[moment - 1] < 0:
        moment -= 1
    return int(plan.row[moment - 1]) if moment else 0


@step
def record_age(totals: PathTotals, point: int, lost: int, age: float) -> None:
    if totals.histograms.size:
        totals.histograms[point, lost, (bin_of(age * totals.per_unit) + MERGED - 2) // MERGED] += 1


@step
def watch(plan: PathPlan, totals: PathTotals, backlog: int, now: float) -> None:
    """Note the recovery of a path that is watched."""
    if totals.progress[WATCHED] and backlog <= plan.level:
        totals.recovery[totals.progress[PATH]] = now - plan.time[plan.watched]
        totals.progress[WATCHED] = 0


@step
def pass_moment(plan: PathPlan, totals: PathTotals, backlog: int) -> None:
    """Go on to the next moment, or to the next path."""
    progress = totals.progress
    if progress[MOMENT] == plan.watched:
        progress[WATCHED] = 1
        watch(plan, totals, backlog, plan.time[plan.watched])
    progress[MOMENT] += 1
    if progress[MOMENT] == plan.time.size:
        progress[PATH] += 1
        progress[MOMENT], progress[PLACED], progress[WATCHED] = 0, -1, 0
