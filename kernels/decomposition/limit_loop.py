"""The load limit of a single-class network at each point of a sweep."""

import math

from fastqn.kernels.arrays import STALE_CONVOLUTION, STALE_LIMIT, FlatNetwork, Floats
from fastqn.kernels.decomposition.fixed_point import Flows
from fastqn.kernels.decomposition.limits import find_limit
from fastqn.kernels.jit import kernel, variable
from fastqn.kernels.linear_algebra.vectors import clear
from fastqn.kernels.product_form.node_ratios import NodeRatios, convolve_nodes
from fastqn.kernels.writes import Writes, apply_point


@kernel
def find_limits(
    network: FlatNetwork, convolved: NodeRatios, flows: Flows, writes: Writes, limits: Floats
) -> None:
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
