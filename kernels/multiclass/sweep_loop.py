"""The loop over the points of a sweep, for a network with several classes."""

import math

from fastqn.kernels.arrays import LOST, STALE_LIMIT, FlatNetwork
from fastqn.kernels.decomposition.error_terms import ErrorTerms
from fastqn.kernels.decomposition.fixed_point import LIMIT_MARGIN, WORST_ERROR
from fastqn.kernels.decomposition.measures import Measures
from fastqn.kernels.decomposition.sweep_loop import Axes, Points, apply_point, record_point
from fastqn.kernels.decomposition.trust import trusted
from fastqn.kernels.jit import kernel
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


@kernel
def solve_class_points(
    network: FlatNetwork,
    curve: Continuation,
    out: Measures,
    errors: ErrorTerms,
    axes: Axes,
    points: Points,
) -> None:
    """Solve a network with several classes at each point. The network's arrays are overwritten.

    The equations can have several solutions, and the previous point's may lie on another branch. So
    each point starts from the empty network.
    """
    limit = CurveLimits(math.inf, math.inf, math.inf, math.inf)
    for point in range(points.status.size):
        stale = apply_point(network, axes, points.values, point)
        if stale >= STALE_LIMIT and network.policy != LOST:
            limit = find_limit(network, curve, LIMIT_TOLERANCE)
        rate, status = total_rate(network), UNCONVERGED
        if rate >= limit.peak * (1.0 - LIMIT_MARGIN):
            status = OVERLOADED
        elif not math.isnan(limit.peak):
            start_at(curve, 0.0)
            error = find_flows(network, curve, rate, limit.peak_attempts)
            if error <= WORST_ERROR and measure_classes(network, curve.flows, out):
                good = trusted(estimate_class_errors(network, curve.flows, out, errors))
                status = METASTABLE if rate >= limit.end else OK if good else CONGESTED
        record_point(points, point, status, limit.peak, out)
