"""The nodes that set the load limit of a network with several classes."""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CONSTANT, Flags, FlatNetwork, Floats
from fastqn.kernels.jit import kernel, routine
from fastqn.kernels.multiclass.equations import (
    TOTAL_ARRIVALS,
    TOTAL_RETRIALS,
    ClassFlows,
    convolve_mixed,
)
from fastqn.kernels.multiclass.load_curve import (
    LIMIT_TOLERANCE,
    CurveLimits,
    arrival_rate_at,
    find_crossing,
)
from fastqn.kernels.multiclass.newton import Continuation

# Elasticities are found for this many of the most utilised nodes, by finite differences with the
# relative step _SPEED_UP. They are then accurate to about RESOLUTION.
_RANKED_NODES, _SPEED_UP, RESOLUTION = 16, 1e-5, 1e-4


class ClassLimitNodes(NamedTuple):
    """Each node's state at the limit. `saved` is scratch for the service rates."""

    capacity: Floats
    carried_rate: Floats
    saturated: Flags
    elasticity: Floats
    saved: Floats


def new_limit_nodes(network: FlatNetwork) -> ClassLimitNodes:
    capacity, carried, elasticity = np.empty((3, size := network.nodes.buffer.size))
    saved = np.empty(network.nodes.servers.size)
    return ClassLimitNodes(capacity, carried, np.empty(size, np.bool_), elasticity, saved)


@kernel
def _describe_nodes(network: FlatNetwork, flows: ClassFlows, out: ClassLimitNodes) -> None:
    for node in range(out.capacity.size):
        out.carried_rate[node] = convolve_mixed(network, flows, node) * flows.nodes.admitted[node]
        out.capacity[node] = 1.0 / flows.ratios[network.nodes.buffer[node] - 1]
        out.saturated[node], out.elasticity[node] = flows.nodes.blocked[node] > 0.999, math.nan


@kernel
def _busiest_left(out: ClassLimitNodes) -> int:
    """The first of the most utilised nodes that have no elasticity yet."""
    busiest, most = 0, -1.0
    for node in range(out.capacity.size):
        utilization = out.carried_rate[node] / out.capacity[node]
        if math.isnan(out.elasticity[node]) and utilization > most + 1e-6:
            busiest, most = node, utilization
    return busiest


@routine
def _limit_nearby(network: FlatNetwork, curve: Continuation, limit: CurveLimits) -> float:
    """The load limit of a network that differs only slightly from the one with this `limit`.

    At the load curve's peak, as at saturation, the arrival rate has zero derivative by the attempt
    rate. To first order, the attempt rate can therefore stay as it was. The exception is a limit
    set by a constant-rate orbit's rate, which is located anew.
    """
    attempts = limit.peak_attempts
    rate = arrival_rate_at(network, curve, attempts, LIMIT_TOLERANCE)
    if network.retries.policy == CONSTANT and attempts == limit.end_attempts:
        most = float(network.retries.rate[0])
        error = find_crossing(network, curve, TOTAL_RETRIALS, most, attempts, math.inf)
        rate = float(curve.flows.state[TOTAL_ARRIVALS]) if error < math.inf else math.nan
    return rate


@routine
def find_limit_nodes(
    network: FlatNetwork, curve: Continuation, limit: CurveLimits, out: ClassLimitNodes
) -> bool:
    """Fill in `out`; False on failure. The network's service rates are changed, and put back."""
    rates, peak = network.nodes.service_rate, _limit_nearby(network, curve, limit)
    _describe_nodes(network, curve.flows, out)
    for _ in range(min(_RANKED_NODES, out.capacity.size)):
        node = _busiest_left(out)
        queues = range(network.nodes.first_queue[node], network.nodes.first_queue[node + 1])
        for queue in queues:
            out.saved[queue], rates[queue] = rates[queue], rates[queue] * (1 + _SPEED_UP)
        out.elasticity[node] = (_limit_nearby(network, curve, limit) / peak - 1) / _SPEED_UP
        for queue in queues:
            rates[queue] = out.saved[queue]
        if math.isnan(out.elasticity[node]):
            return False
    return True
