"""All that a small single-class network needs before its measures, in one call."""

import math

from fastqn.kernels.arrays import LOST, FlatNetwork
from fastqn.kernels.decomposition.fixed_point import (
    CONVERGED,
    FIND_RETRIALS,
    GIVEN_INFLOW,
    MOST_ITERATIONS,
    Flows,
    newton,
    restart,
)
from fastqn.kernels.decomposition.limits import find_limit, is_overloaded, limit_is_exact
from fastqn.kernels.decomposition.storms import safe_load
from fastqn.kernels.jit import kernel, variable
from fastqn.kernels.product_form.node_ratios import NodeRatios, convolve_nodes


@kernel
def solve_from_empty(
    network: FlatNetwork, convolved: NodeRatios, flows: Flows, tolerance: float
) -> tuple[bool, float, float]:
    """Returns whether the flows were found, the load limit, and `safe_load`."""
    convolve_nodes(network, convolved, variable(0), flows.offered.size)
    limit = safe = find_limit(network, convolved, flows)
    rate = network.traffic.arrival_rate[0]
    if math.isnan(limit) or is_overloaded(rate, limit):
        return False, limit, safe
    if not limit_is_exact(network):
        safe = safe_load(network, convolved, flows, limit)
    for node in range(flows.offered.size):
        flows.offered[node], flows.response[node], flows.saturated[node] = 0.0, 0.0, False
    restart(flows, rate, 0.0)
    goal = variable(GIVEN_INFLOW if network.retries.policy == LOST else FIND_RETRIALS)
    ended = newton(network, convolved, flows, goal, tolerance, variable(MOST_ITERATIONS))
    return ended == CONVERGED, limit, safe
