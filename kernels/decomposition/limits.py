"""A single-class network's load limit by decomposition, and the nodes that set it."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastqn.kernels.arrays import CLASSICAL, CONSTANT, LOST, FlatNetwork, Floats, Routing
from fastqn.kernels.decomposition.fixed_point import (
    ARRIVAL_RATE,
    CONVERGED,
    FIND_LIMIT,
    LIMIT_MARGIN,
    MOST_ITERATIONS,
    Flows,
    newton,
    start_saturated,
)
from fastqn.kernels.decomposition.trust import SLOW_NODES, SLOW_ORBIT, Diagnosis
from fastqn.kernels.jit import kernel, routine, step, variable
from fastqn.kernels.linear_algebra.flow_balance import balance_flows
from fastqn.kernels.linear_algebra.vectors import clear, set_scaled
from fastqn.kernels.product_form.derivatives import transpose_routing
from fastqn.kernels.product_form.node_ratios import NodeRatios, capacity

_TOLERANCE = 1e-10
# Below this sum of the nodes' elasticities, a constant-rate orbit's own rate limits the load too.
_BY_NODES = 0.75


class Elasticities(NamedTuple):
    """The limit's elasticity in each node's service rates, and room for the transposed routing."""

    values: Floats
    backwards: Routing


def new_elasticities(network: FlatNetwork) -> Elasticities:
    routing = network.routing
    backwards = Routing._make(map(np.empty_like, routing))
    return Elasticities(np.empty(routing.exit.size), backwards)


@step
def is_overloaded(arrival_rate: float, limit: float) -> bool:
    return arrival_rate >= limit * (1.0 - LIMIT_MARGIN)


@step
def reported_recovery(recovery: Any, peak: Any) -> Any:
    """A recovery rate that is negligible beside the peak is reported as 0."""
    return recovery * (recovery >= 1e-5 * peak)


@step
def limit_is_exact(network: FlatNetwork) -> bool:
    """`decomposed_limit_is_exact`, for a kernel and one class."""
    exact, traffic = True, network.traffic
    for node in network.routing.target:
        full = network.retries.policy == CLASSICAL and traffic.retrial_entry[node] > 0.0
        exact &= full or not traffic.reached[node]
    return exact or network.retries.policy == LOST


@kernel
def fill_all_nodes(network: FlatNetwork, convolved: NodeRatios, flows: Flows) -> float:
    """The limit if a classical orbit's retrials enter every node in use, and otherwise NaN."""
    traffic, limit = network.traffic, 0.0
    for node in range(flows.offered.size):
        used = traffic.reached[node]
        if network.retries.policy != CLASSICAL or (used and not traffic.retrial_entry[node] > 0.0):
            return math.nan
        flows.saturated[node], flows.offered[node], flows.gain[node] = used, 0.0, 0.0
        flows.carried[node] = used * capacity(network.nodes, convolved, node)
        limit += network.routing.exit[node] * flows.carried[node]
    return limit


@routine
def find_limit(network: FlatNetwork, convolved: NodeRatios, flows: Flows) -> float:
    """The load limit, or NaN if it is not found. Leaves the flows at the limit."""
    if network.retries.policy == LOST:
        return math.inf
    limit = fill_all_nodes(network, convolved, flows)
    if math.isnan(limit):
        start_saturated(network, convolved, flows, variable(False))
        goal, budget = variable(FIND_LIMIT), variable(MOST_ITERATIONS)
        if newton(network, convolved, flows, goal, _TOLERANCE, budget) == CONVERGED:
            limit = flows.state[ARRIVAL_RATE]
    return limit


@kernel
def find_elasticities(network: FlatNetwork, flows: Flows, out: Elasticities) -> bool:
    """Call with the flows at the limit. False if the traffic equations cannot be solved.

    Let a node carry c(λ) when offered λ. Speeding it up by a small fraction ε adds ε (c − λc′) to
    that flow, and one adjoint solve gives the fraction of the addition that exits. The limit is
    homogeneous of degree 1 in the rates, so the elasticities are normalised to sum to 1, counting
    that of a constant-rate orbit's rate.
    """
    exits, total = out.values, 0.0
    for node in range(out.backwards.start.size):
        out.backwards.start[node] = 0
    transpose_routing(network.routing, variable(0), out.backwards)
    clear(exits)
    if not balance_flows(
        out.backwards, flows.gain, flows.solver, network.routing.exit, exits, 1e-12
    ):
        return False
    retrials = network.retries.rate[0] * (network.retries.policy == CONSTANT)
    for node in range(exits.size):
        total += retrials * network.traffic.retrial_entry[node] * flows.gain[node] * exits[node]
        exits[node] *= max(flows.carried[node] - flows.offered[node] * flows.gain[node], 0.0)
        total += exits[node]
    set_scaled(exits, 1.0 / total, exits)
    return True


@kernel
def diagnose_overload(policy: int, elasticities: Floats, resolution: float) -> Diagnosis:
    """The first node of greatest elasticity, and whether the orbit's rate matters too.

    Elasticities that are NaN are unknown, and those within `resolution` count as equal.
    """
    largest, total, worst = -1.0, 0.0, 0
    for node in range(elasticities.size):
        if not math.isnan(elasticities[node]):
            total += elasticities[node]
            if elasticities[node] > largest + resolution:
                largest, worst = elasticities[node], node
    by_orbit = policy == CONSTANT and total < _BY_NODES
    return Diagnosis(variable(SLOW_ORBIT if by_orbit else SLOW_NODES), worst, variable(0))
