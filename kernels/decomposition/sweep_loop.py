"""The loop over the points of a parameter sweep. Each point starts from the solutions before it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import (
    LOST,
    SET_BUFFER,
    SET_CLASS_RATE,
    SET_ORBIT_RATE,
    SET_SERVICE_RATE,
    SET_TOTAL_RATE,
    STALE_CONVOLUTION,
    STALE_FLOWS,
    STALE_LIMIT,
    Flags,
    FlatNetwork,
    Floats,
    Ints,
)
from fastqn.kernels.decomposition.error_terms import ErrorTerms
from fastqn.kernels.decomposition.fixed_point import (
    ARRIVAL_RATE,
    CONVERGED,
    FIND_LIMIT,
    FIND_RETRIALS,
    GIVEN_INFLOW,
    LIMIT_MARGIN,
    MOST_ITERATIONS,
    RETRIAL_RATE,
    Flows,
    newton,
    restart,
    start_saturated,
)
from fastqn.kernels.decomposition.measures import Measures, measure
from fastqn.kernels.decomposition.storms import safe_load
from fastqn.kernels.decomposition.trust import estimate_errors, trusted
from fastqn.kernels.jit import kernel, step, variable
from fastqn.kernels.linear_algebra.vectors import clear
from fastqn.kernels.product_form.node_ratios import NodeRatios, convolve_nodes
from fastqn.kernels.status import CONGESTED, OK, OVERLOADED, UNCONVERGED


class Axes(NamedTuple):
    """The parameters that a sweep varies, and where each is stored in the network.

    Axis k writes its value at the indices `entries[start[k]:start[k + 1]]` of the array that
    `target[k]`, a `SET_...` constant, selects. `invalidates[k]`, a `STALE_...` constant, says what
    must be recomputed when the value changes. A total arrival rate is divided among the classes in
    the proportions `class_mix`.
    """

    target: Ints
    invalidates: Ints
    start: Ints
    entries: Ints
    class_mix: Floats


class Points(NamedTuple):
    """The points' values, and their results in `table` and `status`, with a row for each point.

    `columns` has the position in `Measures.values` of each result, or −1 for the load limit.
    `may_storm` marks the solved points that are above `safe_load`, unless it is empty.
    """

    values: Floats
    columns: Ints
    table: Floats
    status: NDArray[np.uint8]
    may_storm: Flags


class RecentSolutions(NamedTuple):
    """The last three solutions, newest first."""

    arrival_rate: Floats
    retrial_rate: Floats
    offered: Floats


def new_recent_solutions(size: int) -> RecentSolutions:
    return RecentSolutions(np.zeros(3), np.zeros(3), np.zeros((3, size)))


@step
def apply_point(network: FlatNetwork, axes: Axes, values: Floats, point: int) -> int:
    """Write a point's values into the network. Returns what is stale, as a `STALE_...` constant."""
    stale = STALE_FLOWS if point else STALE_CONVOLUTION
    for axis in range(axes.target.size):
        value, target = values[point, axis], axes.target[axis]
        for index in axes.entries[axes.start[axis] : axes.start[axis + 1]]:
            if target == SET_TOTAL_RATE:
                network.traffic.arrival_rate[index] = value * axes.class_mix[index]
            elif target == SET_CLASS_RATE:
                network.traffic.arrival_rate[index] = value
            elif target == SET_ORBIT_RATE:
                network.orbit_rate[index] = value
            elif target == SET_BUFFER:
                network.nodes.buffer[index] = value
            elif target == SET_SERVICE_RATE:
                network.nodes.service_rate[index] = value
            else:
                network.nodes.servers[index] = value
        if point and value != values[point - 1, axis]:
            stale = max(stale, axes.invalidates[axis])
    return stale


@step
def record_point(points: Points, point: int, status: int, limit: float, out: Measures) -> None:
    """Write a point's status and results. If it has no solution, all but the load limit are NaN."""
    points.status[point] = status
    for column in range(points.columns.size):
        value = out.values[np.uint64(max(points.columns[column], 0))]
        value = value if status < OVERLOADED else math.nan
        points.table[point, column] = value if points.columns[column] >= 0 else limit


@step
def _predict(recent: RecentSolutions, known: int, arrival_rate: float, flows: Flows) -> None:
    """Set the starting flows for the next point, from the `known` solutions so far.

    If the last three arrival rates and this one are about evenly spaced, the flows are extrapolated
    quadratically. Otherwise the last solution is used as it is.
    """
    near, middle, far = recent.arrival_rate[0], recent.arrival_rate[1], recent.arrival_rate[2]
    first, second, third = 1.0, 0.0, 0.0
    ahead, behind, before = arrival_rate - near, near - middle, middle - far
    if known >= 3 and 0.5 < ahead / behind < 2.0 and 0.5 < behind / before < 2.0:
        second = -ahead * (arrival_rate - far) / (behind * before)
        third = ahead * (arrival_rate - middle) / ((near - far) * before)
        first = 1.0 - second - third
    offered, retrials = recent.offered, recent.retrial_rate
    for node in range(flows.offered.size):
        guess = first * offered[0, node] + second * offered[1, node] + third * offered[2, node]
        flows.offered[node] = max(guess, 0.0)
        flows.saturated[node] = False
    guess = first * retrials[0] + second * retrials[1] + third * retrials[2]
    restart(flows, arrival_rate, max(guess, 0.0))


@step
def _remember(recent: RecentSolutions, flows: Flows) -> None:
    for age in range(2, 0, -1):
        recent.arrival_rate[age] = recent.arrival_rate[age - 1]
        recent.retrial_rate[age] = recent.retrial_rate[age - 1]
        for node in range(flows.offered.size):
            recent.offered[age, node] = recent.offered[age - 1, node]
    recent.arrival_rate[0] = flows.state[ARRIVAL_RATE]
    recent.retrial_rate[0] = flows.state[RETRIAL_RATE]
    for node in range(flows.offered.size):
        recent.offered[0, node] = flows.offered[node]


@kernel
def solve_points(
    network: FlatNetwork,
    convolved: NodeRatios,
    flows: Flows,
    out: Measures,
    errors: ErrorTerms,
    recent: RecentSolutions,
    axes: Axes,
    points: Points,
    tolerance: float,
) -> None:
    """Solve a single-class network at each point. The network's arrays are overwritten."""
    budget = variable(MOST_ITERATIONS)
    goal = variable(GIVEN_INFLOW if network.policy == LOST else FIND_RETRIALS)
    limit, safe, known = math.inf, math.inf, 0
    for point in range(points.status.size):
        stale = apply_point(network, axes, points.values, point)
        if stale >= STALE_CONVOLUTION:
            convolve_nodes(network, convolved, variable(0), flows.offered.size)
            known = 0
        if stale >= STALE_LIMIT and network.policy != LOST:
            start_saturated(network, convolved, flows, variable(False))
            ended = newton(network, convolved, flows, variable(FIND_LIMIT), tolerance, budget)
            limit = flows.state[ARRIVAL_RATE] if ended == CONVERGED else math.nan
            if points.may_storm.size:
                safe = safe_load(network, convolved, flows, limit)
        arrival_rate = network.traffic.arrival_rate[0]
        status = OVERLOADED if arrival_rate >= limit * (1.0 - LIMIT_MARGIN) else UNCONVERGED
        if status == UNCONVERGED:
            _predict(recent, known, arrival_rate, flows)
            ended = newton(network, convolved, flows, goal, tolerance, budget)
            if ended == CONVERGED and measure(network, convolved, flows, out):
                good = trusted(estimate_errors(network, convolved, out, errors))
                status, known = OK if good else CONGESTED, known + 1
                if arrival_rate >= safe:
                    points.may_storm[point] = True
                _remember(recent, flows)
        if status == UNCONVERGED or math.isnan(limit):
            clear(flows.response)
        record_point(points, point, status, limit, out)
