"""A second pass over a sweep's points, which checks the true limit of those that may storm."""

import math

from fastqn.kernels.arrays import STALE_LIMIT, FlatNetwork
from fastqn.kernels.decomposition.storms import STORM_WORK
from fastqn.kernels.decomposition.sweep_loop import Axes, Points, apply_point
from fastqn.kernels.exact.saturated import SaturatedChain, lay_out, true_limit
from fastqn.kernels.jit import kernel
from fastqn.kernels.status import CONGESTED, METASTABLE


@kernel
def check_storms(
    network: FlatNetwork, chain: SaturatedChain, axes: Axes, points: Points, first: int
) -> int:
    """Correct the statuses from the point `first` on, and return where to resume after a pause."""
    known, limit, spent = False, math.nan, 0.0
    for point in range(first, points.status.size):
        known &= apply_point(network, axes, points.values, point) < STALE_LIMIT
        if not points.may_storm[point]:
            continue
        if not known:
            if spent > 4 * STORM_WORK:
                return point
            size = lay_out(network, chain)
            known, limit = (
                True,
                true_limit(network, chain, size) if size.work <= STORM_WORK else math.nan,
            )
            spent += size.work if size.work <= STORM_WORK else 0.0
        if math.isnan(limit):
            points.status[point] = CONGESTED
        elif limit <= network.traffic.arrival_rate[0]:
            points.status[point] = METASTABLE
    return int(points.status.size)
