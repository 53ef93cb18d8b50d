"""The convolution ratios of every node in a single-class network.

They do not depend on a node's offered rate, so they are computed once for the whole iteration.
"""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import FlatNetwork, Floats, Ints, Nodes
from fastqn.kernels.jit import kernel, step, view
from fastqn.kernels.product_form.convolution import Scratch, convolve, new_scratch


class NodeRatios(NamedTuple):
    """Node i's ratios h(u + 1)/h(u) begin at `start[i]`. Consecutive identical nodes share them."""

    start: Ints
    ratios: Floats
    scratch: Scratch


def most_queues(nodes: Nodes) -> int:
    return int((nodes.first_queue[1:] - nodes.first_queue[:-1]).max())


def scratch_for(nodes: Nodes) -> Scratch:
    """Scratch that fits any one of these nodes."""
    queues, pool_places = most_queues(nodes), 0
    if nodes.servers.max() > 1:
        pools = np.add.reduceat(nodes.servers > 1, nodes.first_queue[:-1], dtype=np.int64)
        pool_places = int((pools * nodes.buffer).max())
    return new_scratch(queues, int(nodes.buffer.max()), pool_places)


def new_node_ratios(nodes: Nodes) -> NodeRatios:
    # This is room for the case with no sharing. Pages that are never written cost no memory.
    ratios = np.empty(int(nodes.buffer.sum()))
    return NodeRatios(np.zeros(nodes.buffer.size, np.int64), ratios, scratch_for(nodes))


@view
def ratios_of(nodes: Nodes, convolved: NodeRatios, node: int) -> Floats:
    return convolved.ratios[convolved.start[node] : convolved.start[node] + nodes.buffer[node]]


@step
def capacity(nodes: Nodes, convolved: NodeRatios, node: int) -> float:
    """The node's throughput when its buffer is always full: a = h(N − 1)/h(N)."""
    last: float = convolved.ratios[convolved.start[node] + nodes.buffer[node] - 1]
    return 1.0 / last


@view
def unit_loads(network: FlatNetwork, node: int, scratch: Scratch) -> Floats:
    """The loads α/μ of a node's queues at an offered rate of 1."""
    nodes = network.nodes
    first = nodes.first_queue[node]
    load = scratch.load[: nodes.first_queue[node + 1] - first]
    for queue in range(load.size):
        load[queue] = network.traffic.split[first + queue] / nodes.service_rate[first + queue]
    return load


@kernel
def convolve_nodes(network: FlatNetwork, convolved: NodeRatios, begin: int, end: int) -> None:
    """Compute the ratios of the nodes from `begin` up to `end`. Earlier nodes must be done."""
    nodes = network.nodes
    for node in range(begin, end):
        if node and _repeats_previous(network, node):
            convolved.start[node] = convolved.start[node - 1]
            continue
        convolved.start[node] = convolved.start[node - 1] + nodes.buffer[node - 1] if node else 0
        load = unit_loads(network, node, convolved.scratch)
        servers = nodes.servers[nodes.first_queue[node] :]
        convolve(load, servers, convolved.scratch, ratios_of(nodes, convolved, node))


@step
def _repeats_previous(network: FlatNetwork, node: int) -> bool:
    nodes, split = network.nodes, network.traffic.split
    first = nodes.first_queue[node]
    queues = nodes.first_queue[node + 1] - first
    same = nodes.buffer[node] == nodes.buffer[node - 1]
    if not same or first - nodes.first_queue[node - 1] != queues:
        return False
    for queue in range(first, first + queues):
        if (
            nodes.service_rate[queue] != nodes.service_rate[queue - queues]
            or nodes.servers[queue] != nodes.servers[queue - queues]
            or split[queue] != split[queue - queues]
        ):
            return False
    return True
