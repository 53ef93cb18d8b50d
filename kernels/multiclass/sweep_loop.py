"""The loop over the points of a sweep, for a network with several classes."""

import math

from fastqn.kernels.arrays import LOST, STALE_LIMIT, FlatNetwork, Floats
from fastqn.kernels.decomposition.error_terms import ErrorTerms
from fastqn.kernels.decomposition.fixed_point import LIMIT_MARGIN, WORST_ERROR
from fastqn.kernels.decomposition.limits import remedy_code
from fastqn.kernels.decomposition.measures import Measures
from fastqn.kernels.decomposition.sweep_loop import Points, forget_routes, record_point
from fastqn.kernels.decomposition.trust import diagnose
from fastqn.kernels.jit import kernel
from fastqn.kernels.multiclass.bottlenecks import RESOLUTION, ClassLimitNodes, find_limit_nodes
from fastqn.kernels.multiclass.load_curve import (
    LIMIT_TOLERANCE,
    CurveLimits,
    find_flows,
    find_limit,
    total_rate,
)
from fastqn.kernels.multiclass.measures import estimate_class_errors, measure_classes
from fastqn.kernels.multiclass.newton import Continuation, start_at
from fastqn.kernels.status import CONGESTED, METASTABLE, OK, OVERLOADED, UNCONVERGED
from fastqn.kernels.writes import Writes, apply_point


@kernel
def solve_class_points(
    network: FlatNetwork,
    curve: Continuation,
    out: Measures,
    errors: ErrorTerms,
    at_limit: ClassLimitNodes,
    writes: Writes,
    points: Points,
) -> None:
    """Solve a network with several classes at each point. The network's arrays are overwritten.

    The equations can have several solutions, and the previous point's may lie on another branch. So
    each point starts from the empty network.
    """
    limit, remedy = CurveLimits(math.inf, math.inf, math.inf, math.inf), -1
    for point in range(points.status.size):
        stale = apply_point(writes, point)
        forget_routes(errors, stale)
        if stale & STALE_LIMIT and network.retries.policy != LOST:
            limit, remedy = find_limit(network, curve, LIMIT_TOLERANCE), -1
        rate, status, code = total_rate(network), UNCONVERGED, -1
        if rate >= limit.peak * (1.0 - LIMIT_MARGIN):
            if remedy < 0 and not stale & STALE_LIMIT:
                limit = find_limit(network, curve, LIMIT_TOLERANCE)
            if remedy < 0 and find_limit_nodes(network, curve, limit, at_limit):
                remedy = remedy_code(network.retries.policy, at_limit.elasticity, RESOLUTION)
            status, code = OVERLOADED if remedy >= 0 else UNCONVERGED, remedy
        elif not math.isnan(limit.peak):
            start_at(curve, 0.0)
            error = find_flows(network, curve, rate, limit.peak_attempts)
            if error <= WORST_ERROR and measure_classes(network, curve.flows, out):
                found = estimate_class_errors(network, curve.flows, out, errors)
                code = diagnose(out, errors, found)
                status = METASTABLE if rate >= limit.end else OK if code < 0 else CONGESTED
        record_point(points, point, status, (rate, limit.peak, limit.end, code), out)


@kernel
def find_class_limits(
    network: FlatNetwork, curve: Continuation, writes: Writes, limits: Floats
) -> None:
    """Fill the two rows of `limits` with the load curve's peak and its end at each point."""
    limit = CurveLimits(math.nan, math.nan, math.nan, math.nan)
    for point in range(limits.shape[1]):
        if apply_point(writes, point) & STALE_LIMIT:
            limit = find_limit(network, curve, LIMIT_TOLERANCE)
        limits[0, point], limits[1, point] = limit.peak, limit.end
