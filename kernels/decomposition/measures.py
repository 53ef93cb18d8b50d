"""The measures of Vinarskiy 2018, section V, from converged offered rates."""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import LOST, FlatNetwork, Floats, Routing
from fastqn.kernels.decomposition.fixed_point import Flows
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.linear_algebra.flow_balance import factor, push, solve_flows
from fastqn.kernels.linear_algebra.vectors import clear
from fastqn.kernels.outcomes import (
    DELIVERED,
    SYSTEM_NAMES,
    Outcomes,
    fill_system,
    orbit_wait,
    pooled,
    split_blocked,
    steady_outcomes,
    system_ratios,
)
from fastqn.kernels.product_form.convolution import ADMITS
from fastqn.kernels.product_form.node import LEAST_WAITING, occupancy, queue_means
from fastqn.kernels.product_form.node_ratios import NodeRatios, ratios_of, unit_loads

for _shared in (split_blocked, orbit_wait, steady_outcomes, pooled, system_ratios, fill_system):
    step(_shared)

# The rows of `Measures.nodes` and `Measures.queues`, by name and by number.
NODE_NAMES = (
    "offered_rate",
    "carried_rate",
    "blocking",
    "mean_number",
    "mean_time",
    "log_normalization",
    "waiting_time",
    "abandonment",
)
OFFERED, CARRIED, BLOCKING, NODE_NUMBER, NODE_TIME = range(5)
LOG_NORMALIZATION, WAITING_TIME, ABANDONMENT = range(5, 8)
CLASS_NODE_NAMES = NODE_NAMES[:5]
QUEUE_NAMES = ("utilization", "mean_number", "mean_time", "blocking")
UTILIZATION, QUEUE_NUMBER, QUEUE_TIME, QUEUE_BLOCKING = range(4)
# Below this load, a queue's mean time equals its mean service time to machine precision.
_IDLE = 1e-200


class Measures(NamedTuple):
    """Every measure of a network.

    `system`, `classes` (empty for one class), `nodes`, `queues` and `offered`, which is the rate
    offered to each queue, are views of `values`. `class_nodes[k]` has the measures of class k, laid
    out as in `nodes`. The estimate of the errors needs the `variance` of each node's number, and
    its `capacity`, which is what it carries when always full.
    """

    values: Floats
    system: Floats
    classes: Floats
    nodes: Floats
    queues: Floats
    offered: Floats
    class_nodes: Floats
    variance: Floats
    capacity: Floats


def new_measures(network: FlatNetwork) -> Measures:
    nodes, queues = network.nodes.buffer.size, network.nodes.servers.size
    classes = network.traffic.arrival_rate.size
    classes *= classes > 1
    first_node = len(SYSTEM_NAMES) * (1 + classes)
    first_queue = first_node + len(NODE_NAMES) * nodes
    values = np.zeros(first_queue + (len(QUEUE_NAMES) + 1) * queues)
    streams = values[:first_node].reshape(-1, len(SYSTEM_NAMES))
    return Measures(
        values=values,
        system=streams[0],
        classes=streams[1:],
        nodes=values[first_node:first_queue].reshape(-1, nodes),
        queues=values[first_queue:-queues].reshape(-1, queues),
        offered=values[-queues:],
        class_nodes=np.zeros((classes, len(CLASS_NODE_NAMES), nodes)),
        variance=np.empty(nodes),
        capacity=np.empty(nodes),
    )


@step
def _measure_node(
    network: FlatNetwork, convolved: NodeRatios, node: int, rate: float, out: Measures
) -> float:
    """Fill in the measures of a node offered `rate`, and of its queues. Returns π."""
    scratch, ratios = convolved.scratch, ratios_of(network.nodes, convolved, node)
    load = unit_loads(network, node, scratch)
    first = network.nodes.first_queue[node]
    servers = network.nodes.servers[first:]
    state = occupancy(ratios, rate, scratch.places[ADMITS])
    means = out.queues[QUEUE_NUMBER][first:]
    queue_means(load, servers, ratios, rate, scratch, means)
    carried, service_time, waiting = rate * state.admitted, 0.0, 0.0
    for queue in range(load.size):
        busy = carried * load[queue]
        service_time += load[queue]
        waiting += means[queue] - busy if servers[queue] < ratios.size else 0.0
        out.offered[first + queue] = rate * network.traffic.split[first + queue]
        out.queues[UTILIZATION, first + queue] = min(busy / servers[queue], 1.0)
        out.queues[QUEUE_BLOCKING, first + queue] = state.blocked if load[queue] > 0.0 else 0.0
        slowdown = means[queue] / busy if busy > _IDLE else 1.0
        out.queues[QUEUE_TIME, first + queue] = slowdown / network.nodes.service_rate[first + queue]
    out.nodes[OFFERED, node] = rate
    out.nodes[CARRIED, node] = carried
    out.nodes[BLOCKING, node] = state.blocked
    out.nodes[NODE_NUMBER, node] = state.mean
    out.nodes[NODE_TIME, node] = state.mean / carried if state.mean > _IDLE else service_time
    waits = waiting > LEAST_WAITING * state.mean
    out.nodes[WAITING_TIME, node] = waiting / carried if waits else 0.0
    out.nodes[ABANDONMENT, node] = 0.0
    out.nodes[LOG_NORMALIZATION, node] = state.log_normalization
    out.variance[node], out.capacity[node] = state.variance, 1.0 / ratios[ratios.size - 1]
    return state.admitted


@step
def _to_be_delivered(routing: Routing, flows: Flows, nodes: Floats) -> float:
    """The mean number of customers in the nodes who will not be lost. NaN if it cannot be found.

    By Little's law, this is the rate at which exiting customers carry accumulated sojourn time out
    of the network. Each node adds such time at a rate equal to its mean number. The time is routed
    and blocked with the customers, so it satisfies the same traffic equations as they do.
    """
    # The iteration is over, so its arrays are free. `measure` has put each π in `gain`.
    admitted, solver = flows.gain, flows.solver
    spent_upstream, arriving = flows.imbalance, flows.correction
    clear(spent_upstream)
    clear(arriving)
    for node in range(admitted.size):
        push(routing, node, nodes[NODE_NUMBER, node], spent_upstream)
    factor(routing, admitted, solver.matrix)
    solved = solve_flows(routing, admitted, solver, spent_upstream, arriving, 1e-13, True)
    spent = 0.0
    for node in range(admitted.size):
        spent += routing.exit[node] * (nodes[NODE_NUMBER, node] + admitted[node] * arriving[node])
    return spent if solved else np.nan


@step
def record_outcomes(with_losses: bool, found: Outcomes, out: Floats) -> bool:
    """Write the system's measures. False if they are beyond the range of floating point."""
    fill_system(found, with_losses, out)
    representable: bool = 0.0 < out[DELIVERED] < np.inf
    return representable


@kernel
def measure(network: FlatNetwork, convolved: NodeRatios, flows: Flows, out: Measures) -> bool:
    """Fill in every measure of a single-class network. False if one could not be found."""
    nodes, policy, loses = out.nodes, network.retries.policy, network.retries.policy == LOST
    throughput = blocked = served = number = 0.0
    for node in range(flows.offered.size):
        flows.gain[node] = _measure_node(network, convolved, node, flows.offered[node], out)
        throughput += network.routing.exit[node] * nodes[CARRIED, node]
        blocked += nodes[OFFERED, node] * nodes[BLOCKING, node]
        served += nodes[CARRIED, node]
        number += nodes[NODE_NUMBER, node]
    rate, (lost, retried) = network.traffic.arrival_rate[0], split_blocked(policy, blocked)
    in_orbit = retried * orbit_wait(policy, network.retries.rate[0], retried)
    delivered = _to_be_delivered(network.routing, flows, nodes) if loses else 0.0
    found = steady_outcomes(rate, throughput, lost, retried, served, number, in_orbit, delivered)
    return record_outcomes(loses, found, out.system)
