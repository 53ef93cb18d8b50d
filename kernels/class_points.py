"""The loop over the points of a sweep, for a network with several classes."""

import math

from fastqn.kernels.arrays import LOST, FlatNetwork
from fastqn.kernels.class_measures import measure_classes
from fastqn.kernels.class_newton import Walk, start_at
from fastqn.kernels.fixed_point import LIMIT_MARGIN, WORST_ERROR
from fastqn.kernels.jit import kernel
from fastqn.kernels.load_curve import LIMIT_TOLERANCE, Limit, find_flows, find_limit, total_rate
from fastqn.kernels.measures import Measures
from fastqn.kernels.points import Axes, Points, apply_point, record_point
from fastqn.kernels.status import METASTABLE, OK, OVERLOADED, UNCONVERGED


@kernel
def solve_class_points(
    network: FlatNetwork, walk: Walk, out: Measures, axes: Axes, points: Points
) -> None:
    """Each point starts from the empty network, since its neighbour may lie on another branch."""
    limit = Limit(math.inf, math.inf, math.inf, math.inf)
    for point in range(points.status.size):
        _, relimited = apply_point(network, axes, points.values, point)
        if relimited and network.policy != LOST:
            limit = find_limit(network, walk, LIMIT_TOLERANCE)
        rate, status = total_rate(network), UNCONVERGED
        if rate >= limit.peak * (1.0 - LIMIT_MARGIN):
            status = OVERLOADED
        elif not math.isnan(limit.peak):
            start_at(walk, 0.0)
            error = find_flows(network, walk, rate, limit.peak_attempts)
            if error <= WORST_ERROR and measure_classes(network, walk.mix, out):
                status = METASTABLE if rate >= limit.end else OK
        record_point(network, points, point, status, limit.peak, out)
