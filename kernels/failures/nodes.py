"""Solves each node of a `FlatNetwork` by the cheapest of three methods that suits it."""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import ENDLESS, FlatNetwork, Floats, starts_of
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.product_form.convolution import ADMITS, convolve
from fastqn.kernels.product_form.impatient_node import (
    NodeWork,
    new_node_work,
    set_numbers,
    solve_node,
)
from fastqn.kernels.product_form.limited_node import (
    ADMISSIONS,
    MARGINALS,
    call_limited,
    is_limited,
    limited_address,
)
from fastqn.kernels.product_form.node import occupancy, queue_means
from fastqn.kernels.product_form.node_ratios import NodeRatios, new_node_ratios, ratios_of


class NodeSolvers(NamedTuple):
    """`limited_at` is the address of `solve_limited`, if any node has a policy."""

    work: NodeWork
    convolved: NodeRatios
    means: Floats
    limited_at: int


def new_node_solvers(network: FlatNetwork) -> NodeSolvers:
    nodes, sharing = network.nodes, network.sharing
    needed = sharing.limit.min() < ENDLESS or sharing.reserved.any()
    convolved = new_node_ratios(nodes)._replace(start=starts_of(nodes.buffer))
    means = np.empty(convolved.scratch.load.size)
    return NodeSolvers(new_node_work(nodes), convolved, means, limited_address() if needed else 0)


@step
def _solve_plain(network: FlatNetwork, solvers: NodeSolvers, node: int, detail: int) -> None:
    """Complete sharing with no abandonment. With one class, its convolution is kept."""
    nodes, work, scratch = network.nodes, solvers.work, solvers.convolved.scratch
    first, ratios = nodes.first_queue[node], ratios_of(nodes, solvers.convolved, node)
    load, rate = scratch.load[: nodes.first_queue[node + 1] - first], 0.0
    for queue in range(load.size):
        rate += work.queues[first + queue]["offered"]
    mixed, servers = network.traffic.arrival_rate.size > 1 and rate > 0.0, nodes.servers[first:]
    for queue in range(load.size):
        own = work.queues[first + queue]["offered"]
        share = own / rate if mixed else network.traffic.split[first + queue]
        load[queue] = share / nodes.service_rate[first + queue]
    if mixed or not work.nodes[node]["convolved"]:
        convolve(load, servers, scratch, ratios)
    found, means = occupancy(ratios, rate, scratch.places[ADMITS]), solvers.means
    work.nodes[node]["convolved"], work.nodes[node]["log_normalization"] = (
        1,
        found.log_normalization,
    )
    if detail > ADMISSIONS:
        queue_means(load, servers, ratios, rate, scratch, means)
    for queue in range(load.size):
        state, busy = work.queues[first + queue], rate * found.admitted * load[queue]
        waits = detail > ADMISSIONS and servers[queue] < ratios.size
        set_numbers(state, busy, max(means[queue] - busy, 0.0) if waits else 0.0, ratios.size)
        state["blocked"], state["admitted"] = found.blocked, found.admitted


@kernel
def solve_any_node(network: FlatNetwork, solvers: NodeSolvers, node: int, detail: int) -> bool:
    """Fill in the states of a node and its queues, from their inputs.

    `detail` is as for `solve_limited`. Returns whether the queues' distributions were found.
    """
    nodes, patience = network.nodes, network.patience.abandonment_rate[node]
    if is_limited(nodes, network.sharing, node):
        arguments = nodes, network.sharing, solvers.work, node, patience, detail
        return bool(call_limited(solvers.limited_at, arguments))
    several = nodes.first_queue[node + 1] > nodes.first_queue[node] + 1
    if several and patience == 0.0 and detail < MARGINALS:
        _solve_plain(network, solvers, node, detail)
        return False
    solve_node(nodes, solvers.work, node, patience)
    return True
