"""The measures of Vinarskiy 2018, section V, from converged offered rates."""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import LOST, FlatNetwork, Floats, Routing
from fastqn.kernels.decomposition.fixed_point import Flows
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.linear_algebra.flow_balance import FlowSolver, factor, push, solve_flows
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
from fastqn.kernels.product_form.convolution import ADMITS, Scratch
from fastqn.kernels.product_form.node import occupancy, queue_means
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
    "service_level",
)
WAITING_TIME, ABANDONMENT, SERVICE_LEVEL = range(6, 9)
OFFERED, CARRIED, BLOCKING, NODE_NUMBER, NODE_TIME, LOG_NORMALIZATION = range(6)
CLASS_NODE_NAMES = NODE_NAMES[:5]
QUEUE_NAMES = ("utilization", "mean_number", "mean_time", "blocking")
UTILIZATION, QUEUE_NUMBER, QUEUE_TIME, QUEUE_BLOCKING = range(4)


# Below this load, a queue's mean time equals its mean service time to machine precision.
_IDLE = 1e-200
# A number waiting below this share of the number present is lost in their rounding errors.
_ROUNDING = 1e-12


class Measures(NamedTuple):
    """Every measure of a network.

    `system`, `classes` (empty for one class), `nodes` and `queues` are views of `values`.
    `class_nodes[k]` has the measures of class k, laid out as in `nodes`. `load` is each queue's
    offered load per server. `variance` is that of each node's number, and `capacity` what the node
    carries when always full.
    """

    values: Floats
    system: Floats
    classes: Floats
    nodes: Floats
    queues: Floats
    class_nodes: Floats
    load: Floats
    variance: Floats
    capacity: Floats


class Balance(NamedTuple):
    """One class's traffic equations: its routing and the nodes' admission probabilities.

    `solver`, `source` and `flow` are scratch for solving them.
    """

    routing: Routing
    admitted: Floats
    solver: FlowSolver
    source: Floats
    flow: Floats


def new_measures(network: FlatNetwork) -> Measures:
    nodes, queues = network.nodes.buffer.size, network.nodes.servers.size
    classes = network.traffic.arrival_rate.size
    classes *= classes > 1
    ends = np.cumsum(
        [len(SYSTEM_NAMES) * (1 + classes), len(NODE_NAMES) * nodes, len(QUEUE_NAMES) * queues]
    )
    values = np.zeros(ends[-1])
    streams, by_node, by_queue = np.split(values, ends[:-1])
    streams = streams.reshape(-1, len(SYSTEM_NAMES))
    return Measures(
        values=values,
        system=streams[0],
        classes=streams[1:],
        nodes=by_node.reshape(-1, nodes),
        queues=by_queue.reshape(-1, queues),
        class_nodes=np.zeros((classes, len(CLASS_NODE_NAMES), nodes)),
        load=np.zeros(queues),
        variance=np.empty(nodes),
        capacity=np.empty(nodes),
    )


@step
def measure_node(
    network: FlatNetwork,
    node: int,
    rate: float,
    load: Floats,
    ratios: Floats,
    scratch: Scratch,
    out: Measures,
) -> float:
    """Fill in the measures of a node and its queues, and return its admission probability π.

    `rate` is the node's offered rate. `load` and `ratios` are its queues' loads and its convolution
    ratios, both for an offered rate of 1.
    """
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
        out.load[first + queue] = rate * load[queue] / servers[queue]
        out.queues[UTILIZATION, first + queue] = min(busy / servers[queue], 1.0)
        out.queues[QUEUE_BLOCKING, first + queue] = state.blocked if load[queue] > 0.0 else 0.0
        slowdown = means[queue] / busy if busy > _IDLE else 1.0
        out.queues[QUEUE_TIME, first + queue] = slowdown / network.nodes.service_rate[first + queue]
    out.nodes[OFFERED, node] = rate
    out.nodes[CARRIED, node] = carried
    out.nodes[BLOCKING, node] = state.blocked
    out.nodes[NODE_NUMBER, node] = state.mean
    out.nodes[NODE_TIME, node] = state.mean / carried if state.mean > _IDLE else service_time
    out.nodes[WAITING_TIME, node] = waiting / carried if waiting > _ROUNDING * state.mean else 0.0
    out.nodes[ABANDONMENT, node] = 0.0
    out.nodes[LOG_NORMALIZATION, node] = state.log_normalization
    out.variance[node], out.capacity[node] = state.variance, 1.0 / ratios[ratios.size - 1]
    return state.admitted


@step
def _to_be_delivered(balance: Balance, nodes: Floats) -> float:
    """The mean number of customers in the nodes who will not be lost. NaN if it cannot be found.

    By Little's law, this is the rate at which exiting customers carry accumulated sojourn time out
    of the network. Each node adds such time at a rate equal to its mean number. The time is routed
    and blocked with the customers, so it satisfies the same traffic equations as they do.
    """
    routing, admitted, solver, spent_upstream, arriving = balance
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
def stream_outcomes(
    policy: int, balance: Balance, nodes: Floats, arrival_rate: float, wait: float
) -> Outcomes:
    """The outcomes of one class, from its measures at the nodes and the mean `wait` in orbit."""
    throughput = blocked = served = number = 0.0
    for node in range(balance.admitted.size):
        throughput += balance.routing.exit[node] * nodes[CARRIED, node]
        blocked += nodes[OFFERED, node] * nodes[BLOCKING, node]
        served += nodes[CARRIED, node]
        number += nodes[NODE_NUMBER, node]
    lost, retried = split_blocked(policy, blocked)
    delivered = _to_be_delivered(balance, nodes) if policy == LOST else 0.0
    return steady_outcomes(
        arrival_rate, throughput, lost, retried, served, number, retried * wait, delivered
    )


@step
def record_outcomes(policy: int, found: Outcomes, out: Floats) -> bool:
    """Write the system's measures. False if they are beyond the range of floating point."""
    fill_system(found, policy == LOST, out)
    representable: bool = 0.0 < out[DELIVERED] < np.inf
    return representable


@step
def mean_orbit_wait(network: FlatNetwork, out: Measures) -> float:
    """The mean time from blocking to the retrial. The nodes' measures must already be in `out`."""
    blocked = 0.0
    for node in range(out.nodes.shape[1]):
        blocked += out.nodes[OFFERED, node] * out.nodes[BLOCKING, node]
    _, retried = split_blocked(network.retries.policy, blocked)
    return orbit_wait(network.retries.policy, network.retries.rate[0], retried)


@kernel
def measure(network: FlatNetwork, convolved: NodeRatios, flows: Flows, out: Measures) -> bool:
    """Fill in every measure of a single-class network. False if one could not be found."""
    for node in range(flows.offered.size):
        load = unit_loads(network, node, convolved.scratch)
        ratios = ratios_of(network.nodes, convolved, node)
        rate = flows.offered[node]
        flows.gain[node] = measure_node(network, node, rate, load, ratios, convolved.scratch, out)
    wait, arrival_rate = mean_orbit_wait(network, out), network.traffic.arrival_rate[0]
    balance = Balance(network.routing, flows.gain, flows.solver, flows.imbalance, flows.correction)
    found = stream_outcomes(network.retries.policy, balance, out.nodes, arrival_rate, wait)
    return record_outcomes(network.retries.policy, found, out.system)
