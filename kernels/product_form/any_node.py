"""Solves any node under Poisson input, by the cheapest of three methods that suits it."""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import ENDLESS, FlatNetwork, Floats, Sharing, starts_of
from fastqn.kernels.jit import kernel, routine, step, variable
from fastqn.kernels.product_form.convolution import ADMITS, convolve
from fastqn.kernels.product_form.impatient_node import (
    NodeWork,
    call_impatient,
    departure_rate,
    impatient_address,
    is_used,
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
from fastqn.kernels.product_form.node import LEAST_WAITING, occupancy, queue_means
from fastqn.kernels.product_form.node_ratios import NodeRatios, new_node_ratios, ratios_of
from fastqn.kernels.product_form.waiting import IN_TIME, WAITED, fill_waits
from fastqn.kernels.writes import Writes, apply_point


class NodeSolvers(NamedTuple):
    """Work arrays, and the addresses of the solvers that only some networks need, or 0."""

    work: NodeWork
    convolved: NodeRatios
    means: Floats
    impatient_at: int
    limited_at: int


def limited_address_for(sharing: Sharing) -> int:
    """The address of `solve_limited`, which is compiled only if some queue has a policy."""
    return limited_address() if sharing.limit.min() < ENDLESS or sharing.reserved.any() else 0


def new_node_solvers(network: FlatNetwork, abandons: bool) -> NodeSolvers:
    """`abandons` says that a rate of abandonment may be above 0, now or later in a sweep."""
    nodes = network.nodes
    convolved = new_node_ratios(nodes)._replace(start=starts_of(nodes.buffer))
    return NodeSolvers(
        new_node_work(nodes),
        convolved,
        means=np.empty(convolved.scratch.load.size),
        impatient_at=impatient_address() if abandons else 0,
        limited_at=limited_address_for(network.sharing),
    )


@step
def is_plain(network: FlatNetwork, node: int) -> bool:
    """Whether a node's queues share its buffer completely, and nobody abandons them."""
    patient: bool = network.patience.abandonment_rate[node] == 0.0
    return patient and not is_limited(network.nodes, network.sharing, node)


@step
def average_split(network: FlatNetwork, queue: int) -> float:
    """A queue's share of its node's input, if all classes were offered to the node equally."""
    classes, total = network.traffic.arrival_rate.size, 0.0
    for kind in range(classes):
        total += network.traffic.split[kind * network.nodes.servers.size + queue]
    return total / classes


@step
def _solve_plain(network: FlatNetwork, solvers: NodeSolvers, node: int, detail: int) -> None:
    """The convolution is kept, unless the split between queues depends on the mix of classes."""
    nodes, work, scratch = network.nodes, solvers.work, solvers.convolved.scratch
    first, ratios = nodes.first_queue[node], ratios_of(nodes, solvers.convolved, node)
    load, rate = scratch.load[: nodes.first_queue[node + 1] - first], 0.0
    for queue in range(load.size):
        rate += work.queues[first + queue]["offered"]
    mixed = network.traffic.arrival_rate.size > 1 and load.size > 1 and rate > 0.0
    for queue in range(load.size):
        own = work.queues[first + queue]["offered"]
        share = own / rate if mixed else average_split(network, first + queue)
        load[queue] = share / nodes.service_rate[first + queue]
    servers, whole, means = nodes.servers[first:], work.nodes[node], solvers.means
    if mixed or not whole["convolved"]:
        convolve(load, servers, scratch, ratios)
    found = occupancy(ratios, rate, scratch.places[ADMITS])
    whole["convolved"], whole["log_normalization"] = not mixed, found.log_normalization
    if detail > ADMISSIONS:
        queue_means(load, servers, ratios, rate, scratch, means)
    for queue in range(load.size):
        state, busy = work.queues[first + queue], rate * found.admitted * load[queue]
        waiting = means[queue] - busy if detail > ADMISSIONS else 0.0
        waits = servers[queue] < ratios.size and waiting > LEAST_WAITING * busy
        set_numbers(state, busy, waiting if waits else 0.0)
        state["blocked"], state["admitted"] = found.blocked, found.admitted


@routine
def solve_any_node(network: FlatNetwork, solvers: NodeSolvers, node: int, detail: int) -> None:
    """Fill in the states of a node and its queues, from their inputs.

    `detail` is ADMISSIONS or MEANS. Where customers abandon, the distributions are found too.
    """
    nodes, work, patience = network.nodes, solvers.work, network.patience.abandonment_rate[node]
    if is_limited(nodes, network.sharing, node):
        call_limited(solvers.limited_at, (nodes, network.sharing, work, node, patience, detail))
    elif patience > 0.0:
        call_impatient(solvers.impatient_at, (nodes, work, node, patience))
    else:
        _solve_plain(network, solvers, node, detail)


@step
def sum_waits(network: FlatNetwork, work: NodeWork, node: int, queue: int) -> tuple[float, float]:
    """From a queue's distribution, the rates of waiting time and of services begun in time.

    Only the waits of customers who are served count.
    """
    nodes, patience, waits = network.nodes, network.patience.abandonment_rate[node], work.waits
    servers, most = nodes.servers[queue], nodes.buffer[node]
    for other in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
        most -= network.sharing.reserved[other] * (other != queue)
    most, capacity = min(most, network.sharing.limit[queue]), servers * nodes.service_rate[queue]
    fill_waits(capacity, patience, network.patience.target_wait[node], waits, most - servers)
    chances, waited, in_time = work.marginals[queue - nodes.first_queue[node]], 0.0, 0.0
    for number in range(1, most + 1):
        # As many join at each number as leave from it.
        flow = chances[number] * departure_rate(nodes, queue, patience, number)
        waited += flow * waits[WAITED, max(number - servers, 0)]
        in_time += flow * waits[IN_TIME, max(number - servers, 0)]
    return waited, in_time


@step
def _service_level(network: FlatNetwork, work: NodeWork, limited_at: int, node: int) -> float:
    nodes, patience = network.nodes, network.patience.abandonment_rate[node]
    if is_limited(nodes, network.sharing, node):
        arguments = nodes, network.sharing, work, node, patience, variable(MARGINALS)
        call_limited(limited_at, arguments)
    else:
        solve_node(nodes, work, node, patience)
    in_time = admitted = 0.0
    for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
        if is_used(nodes, work, queue):
            in_time += sum_waits(network, work, node, queue)[1]
            admitted += work.queues[queue]["offered"] * work.queues[queue]["admitted"]
    return min(in_time / admitted, 1.0) if admitted else 1.0


@kernel
def find_service_levels(
    network: FlatNetwork, work: NodeWork, limited_at: int, offered: Floats, levels: Floats
) -> None:
    """Fill in each node's service level, from the rates offered to the queues.

    It is NaN at a node with no target, and everywhere if the rates are NaN.
    """
    for queue in range(offered.size):
        work.queues[queue]["offered"] = offered[queue]
    for node in range(levels.size):
        wanted = network.patience.target_wait[node] >= 0.0 and not math.isnan(offered[0])
        levels[node] = _service_level(network, work, limited_at, node) if wanted else math.nan


@kernel
def sweep_service_levels(
    network: FlatNetwork,
    work: NodeWork,
    limited_at: int,
    writes: Writes,
    offered: Floats,
    levels: Floats,
) -> None:
    """`find_service_levels` at each point of a sweep, with a row for each."""
    for point in range(levels.shape[0]):
        apply_point(writes, point)
        find_service_levels(network, work, limited_at, offered[point], levels[point])
