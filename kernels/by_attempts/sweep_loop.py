"""The decomposition by attempts, and its load limit, at each point of a sweep."""

import math

from fastqn.kernels.arrays import STALE_LIMIT, FlatNetwork, Floats
from fastqn.kernels.by_attempts.bottlenecks import RESOLUTION, LimitNodes, find_limit_nodes
from fastqn.kernels.by_attempts.equations import AttemptFlows, total_rate
from fastqn.kernels.by_attempts.load_curve import (
    LIMIT_TOLERANCE,
    NO_LIMITS,
    Curve,
    find_limits,
)
from fastqn.kernels.by_attempts.measures import Times, measure
from fastqn.kernels.by_attempts.stand_in import StandIn, diagnose_attempts
from fastqn.kernels.by_attempts.steady_states import (
    find_flows,
    has_fixed_inputs,
    has_second_regime,
    needs_limits,
)
from fastqn.kernels.decomposition.fixed_point import WORST_ERROR
from fastqn.kernels.decomposition.limits import diagnose_overload, is_overloaded, reported_recovery
from fastqn.kernels.decomposition.measures import Measures
from fastqn.kernels.decomposition.sweep_loop import (
    CAUSE,
    DOUBTS,
    NODE,
    Points,
    forget_routes,
    record_point,
)
from fastqn.kernels.decomposition.trust import NO_CAUSE, SECOND_SOLUTION, TRUSTED
from fastqn.kernels.jit import kernel
from fastqn.kernels.on_demand import by_address
from fastqn.kernels.status import CONGESTED, METASTABLE, OK, OVERLOADED, UNCONVERGED
from fastqn.kernels.writes import Writes, apply_point


@kernel
def judge(
    network: FlatNetwork,
    flows: AttemptFlows,
    times: Times,
    out: Measures,
    stand_in: StandIn,
    row: Floats,
) -> bool:
    """Find a point's measures, and write its `Diagnosis` to its findings. False if they fail."""
    if not measure(network, flows, times, out):
        return False
    if not has_fixed_inputs(network):
        row[CAUSE], row[NODE], row[DOUBTS] = diagnose_attempts(network, flows, times, out, stand_in)
    return True


_judge = by_address(judge)


@kernel
def solve_points(
    network: FlatNetwork,
    curve: Curve,
    times: Times,
    out: Measures,
    stand_in: StandIn,
    at_limit: LimitNodes,
    writes: Writes,
    points: Points,
    tolerance: float,
    judge_address: int,
) -> None:
    """Solve the network at each point. Its arrays are overwritten.

    The equations can have several solutions, and the previous point's may lie on another branch. So
    each point starts from the empty network. The limits are found only once they are needed.
    """
    flows, limits, known, remedy = curve.iteration.flows, NO_LIMITS, False, TRUSTED
    reports_limit = False
    for column in points.columns:
        reports_limit |= column < 0
    for point in range(points.status.size):
        stale = apply_point(writes, point)
        forget_routes(stand_in.terms, stale)
        if stale & STALE_LIMIT:
            limits, known, remedy = NO_LIMITS, False, TRUSTED
        if not known and (reports_limit or needs_limits(network)):
            limits, known = find_limits(network, curve, LIMIT_TOLERANCE), True
        rate, status, storm_rate = total_rate(network), UNCONVERGED, limits.safe
        row = points.findings[point]
        row[CAUSE], row[NODE], row[DOUBTS] = TRUSTED
        if not (math.isnan(limits.peak) or is_overloaded(rate, limits.peak)):
            error, several = find_flows(network, curve, limits, tolerance)
            solved = error <= max(tolerance, WORST_ERROR)
            if solved and _judge(judge_address, (network, flows, times, out, stand_in, row)):
                if several:
                    row[CAUSE], row[NODE], row[DOUBTS] = SECOND_SOLUTION
                status = OK if row[CAUSE] == NO_CAUSE else CONGESTED
                if has_second_regime(network, curve, limits):
                    status, storm_rate = METASTABLE, reported_recovery(limits.end, limits.peak)
        if status == UNCONVERGED and remedy.cause == NO_CAUSE and not math.isnan(limits.peak):
            limits, known = find_limits(network, curve, LIMIT_TOLERANCE), True
            overloaded = is_overloaded(rate, limits.peak)
            if overloaded and find_limit_nodes(network, curve, limits, at_limit):
                remedy = diagnose_overload(network.retries.policy, at_limit.elasticity, RESOLUTION)
        if is_overloaded(rate, limits.peak) and remedy.cause != NO_CAUSE:
            status, (row[CAUSE], row[NODE], row[DOUBTS]) = OVERLOADED, remedy
        record_point(points, point, status, (rate, limits.peak, storm_rate), out)


@kernel
def find_limit_points(network: FlatNetwork, curve: Curve, writes: Writes, found: Floats) -> None:
    """Fill the two rows of `found` with the load curve's peak and its end at each point."""
    limits = NO_LIMITS
    for point in range(found.shape[1]):
        if apply_point(writes, point) & STALE_LIMIT:
            limits = find_limits(network, curve, LIMIT_TOLERANCE)
        found[0, point], found[1, point] = limits.peak, limits.end
