"""The nodes that set the load limit, by finite differences in their service rates."""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CONSTANT, Flags, FlatNetwork, Floats
from fastqn.kernels.by_attempts.equations import TOTAL_ARRIVALS, TOTAL_RETRIALS
from fastqn.kernels.by_attempts.load_curve import (
    LIMIT_TOLERANCE,
    Curve,
    CurveLimits,
    arrival_rate_at,
    find_crossing,
)
from fastqn.kernels.jit import kernel, routine, variable
from fastqn.kernels.product_form.any_node import NodeSolvers, average_split, solve_any_node
from fastqn.kernels.product_form.limited_node import ADMISSIONS

# Elasticities are found for this many of the most utilised nodes, with the relative step _SPEED_UP.
# They are then accurate to about RESOLUTION.
_RANKED_NODES, _SPEED_UP, RESOLUTION = 16, 1e-5, 1e-4
# A node is flooded when it is offered this multiple of its servers' rate.
_FLOODED = 1e14


class LimitNodes(NamedTuple):
    """The fields of `NodesAtLimit`, and scratch for the service rates."""

    capacity: Floats
    carried_rate: Floats
    saturated: Flags
    elasticity: Floats
    saved: Floats


def new_limit_nodes(network: FlatNetwork) -> LimitNodes:
    capacity, carried, elasticity = np.empty((3, size := network.nodes.buffer.size))
    saved = np.empty(network.nodes.servers.size)
    return LimitNodes(capacity, carried, np.empty(size, np.bool_), elasticity, saved)


@kernel
def _describe_nodes(network: FlatNetwork, solvers: NodeSolvers, out: LimitNodes) -> None:
    """A node's capacity is what it serves when flooded with its present mix of traffic."""
    nodes, states = network.nodes, solvers.work.queues
    for node in range(out.capacity.size):
        queues = range(nodes.first_queue[node], nodes.first_queue[node + 1])
        offered = served = flood = capacity = 0.0
        for queue in queues:
            offered += states[queue]["offered"]
            served += states[queue]["busy"] * nodes.service_rate[queue]
            flood += _FLOODED * nodes.servers[queue] * nodes.service_rate[queue]
        for queue in queues:
            share = states[queue]["offered"] / offered if offered else average_split(network, queue)
            states[queue]["offered"] = flood * share
        solve_any_node(network, solvers, node, variable(ADMISSIONS))
        for queue in queues:
            capacity += states[queue]["busy"] * nodes.service_rate[queue]
        out.capacity[node], out.carried_rate[node] = capacity, served
        out.saturated[node], out.elasticity[node] = served < 1e-3 * offered, math.nan


@kernel
def _busiest_left(out: LimitNodes) -> int:
    """The first of the most utilised nodes that have no elasticity yet."""
    busiest, most = 0, -1.0
    for node in range(out.capacity.size):
        utilization = out.carried_rate[node] / out.capacity[node] if out.capacity[node] else 0.0
        if math.isnan(out.elasticity[node]) and utilization > most + 1e-6:
            busiest, most = node, utilization
    return busiest


@routine
def _limit_nearby(network: FlatNetwork, curve: Curve, limits: CurveLimits) -> float:
    """The load limit of a network that differs only slightly from the one with these `limits`.

    At the load curve's peak, as at saturation, the arrival rate has zero derivative by the attempt
    rate. To first order, the attempt rate can therefore stay as it was. The exception is a limit
    set by a constant-rate orbit's rate, which is located anew.
    """
    attempts = limits.peak_attempts
    if network.retries.policy == CONSTANT and attempts == limits.end_attempts:
        most, span = float(network.retries.rate[0]), (attempts, math.inf)
        error = find_crossing(network, curve, variable(TOTAL_RETRIALS), most, span, LIMIT_TOLERANCE)
        return float(curve.state[TOTAL_ARRIVALS]) if error < math.inf else math.nan
    return arrival_rate_at(network, curve, attempts, LIMIT_TOLERANCE)


@routine
def find_limit_nodes(
    network: FlatNetwork, curve: Curve, limits: CurveLimits, out: LimitNodes
) -> bool:
    """Fill in `out`; False on failure. Call straight after `find_limits`.

    The network's service rates are changed, and put back.
    """
    rates, peak = network.nodes.service_rate, _limit_nearby(network, curve, limits)
    solvers = curve.iteration.flows.solvers
    _describe_nodes(network, solvers, out)
    for _ in range(min(_RANKED_NODES, out.capacity.size) if limits.peak > 0.0 else 0):
        node = _busiest_left(out)
        queues = range(network.nodes.first_queue[node], network.nodes.first_queue[node + 1])
        for queue in queues:
            out.saved[queue], rates[queue] = rates[queue], rates[queue] * (1 + _SPEED_UP)
        solvers.work.nodes[node]["convolved"] = 0
        out.elasticity[node] = (_limit_nearby(network, curve, limits) / peak - 1) / _SPEED_UP
        for queue in queues:
            rates[queue] = out.saved[queue]
        solvers.work.nodes[node]["convolved"] = 0
        if math.isnan(out.elasticity[node]):
            return False
    return True
