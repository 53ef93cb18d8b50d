"""The loop over the points of a parameter sweep. Each point starts from the solutions before it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import (
    LOST,
    STALE_CONVOLUTION,
    STALE_LIMIT,
    STALE_ROUTES,
    FlatNetwork,
    Floats,
    Ints,
)
from fastqn.kernels.decomposition.error_terms import ErrorTerms
from fastqn.kernels.decomposition.fixed_point import (
    ARRIVAL_RATE,
    CONVERGED,
    FIND_RETRIALS,
    GIVEN_INFLOW,
    MOST_ITERATIONS,
    RETRIAL_RATE,
    Flows,
    newton,
    restart,
)
from fastqn.kernels.decomposition.limits import (
    Elasticities,
    diagnose_overload,
    find_elasticities,
    find_limit,
    is_overloaded,
    limit_is_exact,
)
from fastqn.kernels.decomposition.measures import Measures, measure
from fastqn.kernels.decomposition.storms import safe_load
from fastqn.kernels.decomposition.trust import (
    NO_CAUSE,
    TRUSTED,
    diagnose,
    estimate_errors,
)
from fastqn.kernels.jit import kernel, step, variable
from fastqn.kernels.linear_algebra.vectors import clear
from fastqn.kernels.product_form.node_ratios import NodeRatios, convolve_nodes
from fastqn.kernels.status import CONGESTED, OK, OVERLOADED, UNCONVERGED
from fastqn.kernels.writes import Writes, apply_point

# The columns of `Points.findings`: the total arrival rate; the load limit; the load from which a
# retry storm may not drain; and the fields of a `Diagnosis`.
RATE, LIMIT, STORM_RATE, CAUSE, NODE, DOUBTS = range(6)


class Points(NamedTuple):
    """The results, with a row for each point.

    `columns` has the position in `Measures.values` of each column of `table`, or −1 for the load
    limit. `findings` has the numbers from which a point's reason is worded.
    """

    columns: Ints
    table: Floats
    status: NDArray[np.uint8]
    findings: Floats


class RecentSolutions(NamedTuple):
    """The last three solutions, newest first."""

    arrival_rate: Floats
    retrial_rate: Floats
    offered: Floats


def new_recent_solutions(size: int) -> RecentSolutions:
    return RecentSolutions(np.zeros(3), np.zeros(3), np.zeros((3, size)))


@step
def forget_routes(errors: ErrorTerms, stale: int) -> None:
    for row in range(errors.influence.known.size if stale & STALE_ROUTES else 0):
        errors.influence.known[row] = False


@step
def record_point(
    points: Points,
    point: int,
    status: int,
    rates: tuple[float, float, float],
    out: Measures,
) -> None:
    """Write a point's status, rates and results. With no solution, all but the limit are NaN."""
    row, points.status[point] = points.findings[point], status
    row[RATE], row[LIMIT], row[STORM_RATE] = rates
    for column in range(points.columns.size):
        value = out.values[np.uint64(max(points.columns[column], 0))]
        value = value if status < OVERLOADED else math.nan
        points.table[point, column] = value if points.columns[column] >= 0 else row[LIMIT]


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
    elasticities: Elasticities,
    writes: Writes,
    points: Points,
    tolerance: float,
) -> None:
    """Solve a single-class network at each point. The network's arrays are overwritten."""
    budget, exact = variable(MOST_ITERATIONS), limit_is_exact(network)
    goal = variable(GIVEN_INFLOW if network.retries.policy == LOST else FIND_RETRIALS)
    limit, safe, known, remedy = math.inf, math.inf, 0, TRUSTED
    for point in range(points.status.size):
        stale = apply_point(writes, point)
        forget_routes(errors, stale)
        if stale & STALE_CONVOLUTION:
            convolve_nodes(network, convolved, variable(0), flows.offered.size)
            known = 0
        if stale & STALE_LIMIT:
            limit, remedy = find_limit(network, convolved, flows), TRUSTED
            safe = math.inf if exact else safe_load(network, convolved, flows, limit)
        arrival_rate = network.traffic.arrival_rate[0]
        status = UNCONVERGED
        row = points.findings[point]
        row[CAUSE], row[NODE], row[DOUBTS] = TRUSTED
        if is_overloaded(arrival_rate, limit):
            if remedy.cause == NO_CAUSE and not stale & STALE_LIMIT:
                find_limit(network, convolved, flows)
            if remedy.cause == NO_CAUSE and find_elasticities(network, flows, elasticities):
                remedy = diagnose_overload(network.retries.policy, elasticities.values, 1e-9)
            status = UNCONVERGED if remedy.cause == NO_CAUSE else OVERLOADED
            row[CAUSE], row[NODE], row[DOUBTS] = remedy
        elif not math.isnan(limit):
            _predict(recent, known, arrival_rate, flows)
            ended = newton(network, convolved, flows, goal, tolerance, budget)
            if ended == CONVERGED and measure(network, convolved, flows, out):
                found = diagnose(out, errors, estimate_errors(network, convolved, out, errors))
                row[CAUSE], row[NODE], row[DOUBTS] = found
                status, known = OK if row[CAUSE] == NO_CAUSE else CONGESTED, known + 1
                _remember(recent, flows)
        if status == UNCONVERGED:
            clear(flows.response)
        record_point(points, point, status, (arrival_rate, limit, safe), out)


@kernel
def find_limit_points(
    network: FlatNetwork, convolved: NodeRatios, flows: Flows, writes: Writes, limits: Floats
) -> None:
    """Fill `limits` with the load limit at each point."""
    limit = math.nan
    for point in range(limits.size):
        stale = apply_point(writes, point)
        if stale & STALE_CONVOLUTION:
            convolve_nodes(network, convolved, variable(0), flows.offered.size)
        if stale & STALE_LIMIT:
            limit = find_limit(network, convolved, flows)
            if math.isnan(limit):
                clear(flows.response)
        limits[point] = limit
