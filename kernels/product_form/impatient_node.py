"""One node under Poisson input whose waiting customers abandon.

Exponential abandonment only makes a queue's rate of departures depend on its number, so the node
keeps its product form. Each queue's factor is log-concave, and is held as its successive ratios.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Nodes
from fastqn.kernels.jit import kernel, routine, step, view
from fastqn.kernels.linear_algebra.vectors import clear
from fastqn.kernels.on_demand import on_demand
from fastqn.kernels.product_form.convolution import convolve_ratios, next_mode, spread
from fastqn.kernels.product_form.node import distribution
from fastqn.kernels.product_form.node_ratios import most_queues
from fastqn.kernels.records import Record, Records, record

# A queue that is offered less than this share of one server's rate counts as idle.
IDLE = 1e-200
# `offered` is a queue's input, of which the shares `blocked` and `admitted` sum to 1. `busy` and
# `waiting` are its mean numbers, and `serves` and `abandons` the shares of its admitted customers.
QUEUE_STATE = record("offered blocked admitted busy waiting serves abandons")
NODE_STATE = record("log_normalization", wide="convolved")
# Rows of `NodeWork.places`.
_FACTOR, _TOTAL, _TERMS = range(3)


class NodeWork(NamedTuple):
    """The queues' and nodes' states, and scratch for one node at a time.

    Row q of `stages` has the ratios of the convolution of the node's first queues, and row q of
    `marginals` the distribution of its queue q. `waits` is a table for `fill_waits`.
    """

    queues: Records
    nodes: Records
    stages: Floats
    marginals: Floats
    places: Floats
    waits: Floats


def new_node_work(nodes: Nodes) -> NodeWork:
    shape = most_queues(nodes), int(nodes.buffer.max()) + 1
    states = np.zeros(nodes.servers.size, QUEUE_STATE), np.zeros(nodes.buffer.size, NODE_STATE)
    rows = np.empty((12, shape[1]))
    return NodeWork(*states, np.empty(shape), np.empty(shape), rows[:9], rows[9:])


@step
def departure_rate(nodes: Nodes, queue: int, abandonment_rate: float, number: int) -> float:
    busy = min(number, nodes.servers[queue])
    return float(busy * nodes.service_rate[queue] + (number - busy) * abandonment_rate)


@step
def is_used(nodes: Nodes, work: NodeWork, queue: int) -> bool:
    return bool(work.queues[queue]["offered"] > IDLE * nodes.service_rate[queue])


@view
def _factor(nodes: Nodes, work: NodeWork, queue: int, patience: float, buffer: int) -> Floats:
    ratios: Floats = work.places[_FACTOR][:buffer]
    for number in range(buffer):
        leaving = departure_rate(nodes, queue, patience, number + 1)
        ratios[number] = work.queues[queue]["offered"] / leaving
    return ratios


@step
def _split_off(before: Floats, factor: Floats, terms: Floats, totals: Floats, own: Floats) -> None:
    """From the distribution of a stage's total, find its last queue's, and the stage before's."""
    own[0], mode = totals[0], 0
    for total in range(1, factor.size + 1):
        mode, _ = next_mode(before, factor, total, mode)
        chance, totals[total] = totals[total], 0.0
        if chance != 0.0:
            low, high, weight = spread(before, factor, total, mode, terms)
            for number in range(low, high + 1):
                own[number] += chance / weight * terms[number]
                totals[total - number] += chance / weight * terms[number]


@step
def set_numbers(state: Record, busy: float, waiting: float) -> None:
    """Set the state of a queue that nobody abandons."""
    state["busy"], state["waiting"], state["serves"], state["abandons"] = busy, waiting, 1.0, 0.0


@routine
def describe_queue(
    nodes: Nodes, work: NodeWork, queue: int, patience: float, chances: Floats
) -> None:
    state, servers = work.queues[queue], nodes.servers[queue]
    busy = waiting = 0.0
    for number in range(1, chances.size):
        busy += chances[number] * min(number, servers)
        waiting += chances[number] * max(number - servers, 0)
    served, abandoned = busy * nodes.service_rate[queue], waiting * patience
    state["busy"], state["waiting"] = busy, waiting
    state["abandons"] = abandoned / (served + abandoned) if abandoned else 0.0
    state["serves"] = served / (served + abandoned) if abandoned else 1.0


@kernel
def solve_node(nodes: Nodes, work: NodeWork, node: int, patience: float) -> bool:
    """Fill in the states of a node and its queues, and their distributions, from their inputs.

    Like `solve_limited` it returns whether the distributions were found, which they always are.
    """
    first, end, buffer = nodes.first_queue[node], nodes.first_queue[node + 1], nodes.buffer[node]
    totals, terms, stage = work.places[_TOTAL][: buffer + 1], work.places[_TERMS], 0
    for queue in range(first, end):
        if is_used(nodes, work, queue):
            factor = _factor(nodes, work, queue, patience, buffer)
            if stage:
                after = work.stages[stage][: factor.size]
                convolve_ratios(work.stages[stage - 1], factor, terms, after)
            else:
                for number in range(buffer):
                    work.stages[0, number] = factor[number]
            stage += 1
    state, ratios = work.nodes[node], work.stages[max(stage - 1, 0)][:buffer]
    if not stage:
        clear(ratios)
    distribution(ratios, 1.0, totals)
    blocked, admitted = totals[buffer], 0.0
    # G is the reciprocal of P(0), which may underflow. The ratios lead from there to the mode.
    mode, product, logarithm = 0, 1.0, 0.0
    for number in range(buffer):
        admitted += totals[number]
        if ratios[number] > 1.0:
            mode, product = number + 1, product * ratios[number]
            if product > 1e100:
                product, logarithm = 1.0, logarithm + math.log(product)
    state["log_normalization"] = logarithm + math.log(product / totals[mode])
    for queue in range(end - 1, first - 1, -1):
        own = work.marginals[queue - first][: buffer + 1]
        clear(own)
        if not is_used(nodes, work, queue):
            own[0] = 1.0
        elif stage > 1:
            stage -= 1
            factor = _factor(nodes, work, queue, patience, buffer)
            _split_off(work.stages[stage - 1], factor, terms, totals, own)
        else:
            for number in range(buffer + 1):
                own[number] = totals[number]
        describe_queue(nodes, work, queue, patience, own)
        work.queues[queue]["blocked"], work.queues[queue]["admitted"] = blocked, admitted
    return True


@kernel
def node_distributions(
    nodes: Nodes, work: NodeWork, node: int, patience: float, totals: Floats
) -> None:
    """`solve_node`, and the distribution of the node's total, for callers in Python."""
    solve_node(nodes, work, node, patience)
    used = 0
    for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
        used += is_used(nodes, work, queue)
    distribution(work.stages[max(used - 1, 0)][: nodes.buffer[node]], 1.0, totals)


def _examples() -> tuple[Any, ...]:
    nodes = Nodes(np.ones(1, np.int64), np.arange(2), np.ones(1), np.ones(1, np.int64))
    return nodes, new_node_work(nodes), 0, 0.0


impatient_address, call_impatient = on_demand(solve_node, _examples)
