"""The measures of Vinarskiy 2018, section V, from converged offered rates."""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CLASSICAL, LOST, FlatNetwork, Floats, Routing
from fastqn.kernels.decomposition.fixed_point import Flows
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.linear_algebra.flow_balance import FlowSolver, factor, push, solve_flows
from fastqn.kernels.linear_algebra.vectors import clear
from fastqn.kernels.product_form.convolution import ADMITS, Scratch
from fastqn.kernels.product_form.node import occupancy, queue_means
from fastqn.kernels.product_form.node_ratios import NodeRatios, ratios_of, unit_loads

# The rows of each array in `Measures`, by name and by number.
SYSTEM_NAMES = (
    "sojourn_time",
    "delivered_time",
    "throughput",
    "loss_probability",
    "mean_number",
    "orbit_size",
    "retrials_per_customer",
    "services_per_customer",
)
SOJOURN, DELIVERED, THROUGHPUT, LOSS, NUMBER, ORBIT, RETRIALS, SERVICES = range(8)
NODE_NAMES = (
    "offered_rate",
    "carried_rate",
    "blocking",
    "mean_number",
    "mean_time",
    "log_normalization",
)
OFFERED, CARRIED, BLOCKING, NODE_NUMBER, NODE_TIME, LOG_NORMALIZATION = range(6)
CLASS_NAMES = SYSTEM_NAMES[:4]
CLASS_NODE_NAMES = NODE_NAMES[:5]
QUEUE_NAMES = ("utilization", "mean_number", "mean_time")
UTILIZATION, QUEUE_NUMBER, QUEUE_TIME = range(3)


# Below this load a queue's mean time is its service time to the last digit.
_IDLE = 1e-200


class Measures(NamedTuple):
    """The system's, each of several classes', the nodes' and the queues' are views of `values`.

    `class_nodes` is like `nodes` for each class, and `load` is what each queue's servers are
    offered, each.
    """

    values: Floats
    system: Floats
    classes: Floats
    nodes: Floats
    queues: Floats
    class_nodes: Floats
    load: Floats


class Balance(NamedTuple):
    """One class's routing and π, with room to solve for its flows."""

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
    """Fill in a node and its queues, whose loads at rate 1 are `load`. Returns π."""
    first = network.nodes.first_queue[node]
    servers = network.nodes.servers[first:]
    state = occupancy(ratios, rate, scratch.places[ADMITS])
    means = out.queues[QUEUE_NUMBER][first:]
    queue_means(load, servers, ratios, rate, scratch, means)
    carried, service_time = rate * state.admitted, 0.0
    for queue in range(load.size):
        busy = carried * load[queue]
        service_time += load[queue]
        out.load[first + queue] = rate * load[queue] / servers[queue]
        out.queues[UTILIZATION, first + queue] = min(busy / servers[queue], 1.0)
        slowdown = means[queue] / busy if busy > _IDLE else 1.0
        out.queues[QUEUE_TIME, first + queue] = slowdown / network.nodes.service_rate[first + queue]
    out.nodes[OFFERED, node] = rate
    out.nodes[CARRIED, node] = carried
    out.nodes[BLOCKING, node] = state.blocked
    out.nodes[NODE_NUMBER, node] = state.mean
    out.nodes[NODE_TIME, node] = state.mean / carried if state.mean > _IDLE else service_time
    out.nodes[LOG_NORMALIZATION, node] = state.log_normalization
    return state.admitted


@step
def measure_stream(
    balance: Balance, nodes: Floats, arrival_rate: float, wait: float, out: Floats
) -> bool:
    """Fill in the system measures of customers whose node measures are `nodes`.

    `wait` is the mean stay in orbit, 0 where there is none.
    """
    routing, admitted, solver, earned, arriving = balance
    throughput = blocked = served = number = 0.0
    for node in range(admitted.size):
        throughput += routing.exit[node] * nodes[CARRIED, node]
        blocked += nodes[OFFERED, node] * nodes[BLOCKING, node]
        served += nodes[CARRIED, node]
        number += nodes[NODE_NUMBER, node]
    out[THROUGHPUT] = throughput
    out[LOSS] = 0.0 if wait else min(blocked / arrival_rate, 1.0)
    out[RETRIALS] = blocked / arrival_rate if wait else 0.0
    out[SERVICES] = served / arrival_rate
    out[ORBIT] = blocked * wait
    out[NUMBER] = number + out[ORBIT]
    out[SOJOURN] = out[DELIVERED] = out[NUMBER] / arrival_rate
    if wait:
        return True
    # Time spent flows through the network as the customers do, and is lost with them.
    clear(earned)
    clear(arriving)
    for node in range(earned.size):
        push(routing, node, nodes[NODE_NUMBER, node], earned)
    factor(routing, admitted, solver.matrix)
    solved = solve_flows(routing, admitted, solver, earned, arriving, 1e-13, True)
    spent = 0.0
    for node in range(earned.size):
        spent += routing.exit[node] * (nodes[NODE_NUMBER, node] + admitted[node] * arriving[node])
    out[DELIVERED] = spent / throughput
    return solved and 0.0 < out[DELIVERED] < np.inf


@step
def orbit_wait(network: FlatNetwork, out: Measures) -> float:
    """The mean time from blocking to retrial. A constant-rate orbit is taken as an M/M/1 queue."""
    if network.policy == LOST:
        return 0.0
    spare: float = network.orbit_rate[0]
    if network.policy != CLASSICAL:
        for node in range(out.nodes.shape[1]):
            spare -= out.nodes[OFFERED, node] * out.nodes[BLOCKING, node]
    return 1.0 / spare


@kernel
def measure(network: FlatNetwork, convolved: NodeRatios, flows: Flows, out: Measures) -> bool:
    """Fill in every measure of a single-class network. False if one could not be found."""
    for node in range(flows.offered.size):
        load = unit_loads(network, node, convolved.scratch)
        ratios = ratios_of(network.nodes, convolved, node)
        rate = flows.offered[node]
        flows.gain[node] = measure_node(network, node, rate, load, ratios, convolved.scratch, out)
    wait, arrival_rate = orbit_wait(network, out), network.traffic.arrival_rate[0]
    balance = Balance(network.routing, flows.gain, flows.solver, flows.imbalance, flows.correction)
    found = measure_stream(balance, out.nodes, arrival_rate, wait, out.system)
    return found and 0.0 <= wait < np.inf
