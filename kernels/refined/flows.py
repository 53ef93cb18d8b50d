"""The network without self-loops that the refined method solves, and the flows of its answer."""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import FlatNetwork, Floats, Nodes, Routing
from fastqn.kernels.decomposition.measures import QUEUE_NUMBER, UTILIZATION, Measures
from fastqn.kernels.jit import kernel
from fastqn.kernels.linear_algebra.flow_balance import FlowSolver, factor, solve_flows
from fastqn.kernels.linear_algebra.vectors import dot


@kernel
def drop_self_loops(network: FlatNetwork, nodes: Nodes, routing: Routing, moving: Floats) -> int:
    """Fill in the network with no route from a node to itself. Returns its number of routes.

    A customer routed back to its own node keeps its place and cannot be blocked, so its consecutive
    services there are treated as a single slower one. `moving` gets each node's probability that a
    customer moves on.
    """
    given, kept = network.routing, 0
    routing.start[0] = 0
    for node in range(moving.size):
        moving[node] = given.exit[node]
        for route in range(given.start[node], given.start[node + 1]):
            if given.target[route] != node:
                moving[node] += given.probability[route]
                routing.target[kept] = given.target[route]
                routing.probability[kept] = given.probability[route]
                kept += 1
        routing.start[node + 1], routing.exit[node] = kept, given.exit[node] / moving[node]
        for route in range(routing.start[node], kept):
            routing.probability[route] /= moving[node]
        for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
            nodes.service_rate[queue] = network.nodes.service_rate[queue] * moving[node]
        # The places of a node that no traffic reaches would only enlarge the chain.
        nodes.buffer[node] = network.nodes.buffer[node] if network.traffic.reached[node] else 1
    return kept


class RefinedFlows(NamedTuple):
    """Each node's flows, and each queue's mean numbers. `work` has three rows over the nodes."""

    blocked: Floats
    carried: Floats
    number: Floats
    busy: Floats
    work: Floats


def new_refined_flows(network: FlatNetwork) -> RefinedFlows:
    by_node = np.zeros((5, network.nodes.buffer.size))
    by_queue = np.empty((2, network.nodes.servers.size))
    return RefinedFlows(by_node[0], by_node[1], by_queue[0], by_queue[1], by_node[2:])


@kernel
def balance_at(
    network: FlatNetwork,
    solver: FlowSolver,
    plain: Measures,
    number: Floats,
    blocking: Floats,
    out: RefinedFlows,
) -> bool:
    """Fill in new flows that satisfy the traffic equations at these blocking probabilities.

    Each node has this mean `number`, and its waiting customers are divided among its queues in the
    same proportions as in the decomposition's measures, `plain`. False if there are no such flows.
    """
    nodes, routing, traffic = network.nodes, network.routing, network.traffic
    admitted, fresh, retried, exits = out.work[0], out.work[1], out.work[2], 0.0
    for node in range(number.size):
        admitted[node] = 1.0 - blocking[node]
    factor(routing, admitted, solver.matrix)
    solved = True
    for entry, visits in ((traffic.entry, fresh), (traffic.retrial_entry, retried)):
        solved &= solve_flows(routing, admitted, solver, entry, visits, 1e-12)
    for node in range(number.size):
        exits += retried[node] * admitted[node] * routing.exit[node]
    retrials = dot(fresh, blocking) / exits
    for node in range(number.size):
        offered = traffic.arrival_rate[0] * max(fresh[node] + retrials * retried[node], 0.0)
        out.blocked[node], out.carried[node] = offered * blocking[node], offered * admitted[node]
        queues = range(nodes.first_queue[node], nodes.first_queue[node + 1])
        serving = 0.0
        waiting = 0.0
        for queue in queues:
            out.busy[queue] = out.carried[node] * traffic.split[queue] / nodes.service_rate[queue]
            own = (
                plain.queues[QUEUE_NUMBER, queue]
                - plain.queues[UTILIZATION, queue] * nodes.servers[queue]
            )
            out.number[queue] = max(own, 0.0) * (nodes.servers[queue] < nodes.buffer[node])
            serving, waiting = serving + out.busy[queue], waiting + out.number[queue]
        scale = max(number[node] - serving, 0.0) / max(waiting, 1e-200)
        for queue in queues:
            out.number[queue] = out.busy[queue] + scale * out.number[queue]
    return solved
