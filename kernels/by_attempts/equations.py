"""The flow balance of a network's attempts, if the input of each node is Poisson.

The unknowns are the rates offered to the queues. They give each queue's chances of blocking and of
abandonment. Given those, the visits of each class's attempts solve linear traffic equations
(Vinarskiy 2017), the retry policy gives a customer's mean number of retrials, and the attempts
together give the offered rates again.

The "attempt rate", which is the total rate of arrivals and retrials, is held fixed. The arrival
rate is then a result, with each class keeping its share. That problem is as well conditioned at
saturation as in light traffic. If nobody retries, the two rates are the same.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import FlatNetwork, Floats, Routing
from fastqn.kernels.by_attempts.retry_sums import Attempt, retry_sums
from fastqn.kernels.jit import routine, step, view
from fastqn.kernels.linear_algebra.flow_balance import (
    FlowSolver,
    factor,
    new_flow_solver,
    solve_flows,
)
from fastqn.kernels.linear_algebra.vectors import clear, dot, set_scaled
from fastqn.kernels.product_form.any_node import NodeSolvers, new_node_solvers

# The two kinds of attempt: a customer's first, and its retrials.
FIRST, LATER = range(2)
# Entries of `AttemptFlows.state`: the total rates of attempts, arrivals and retrials; a customer's
# mean retrials if all its attempts fail; the largest relative residual; and the steps taken.
ATTEMPTS, TOTAL_ARRIVALS, TOTAL_RETRIALS, RETRIALS_IF_ALL_FAIL, RESIDUAL, STEPS = range(6)
TINY = 1e-280


class AttemptFlows(NamedTuple):
    """The flows that follow from the rates offered to the queues, which are in `solvers.work`.

    Attributes:
        visits: By class and by FIRST or LATER, an attempt's mean offers to each node.
        success, failure, rates: Likewise, its chances of each, and the rate of such attempts.
        served_share, failed_share: For one class, the outcomes of an offer to each node.
        next_offered: The rates that these attempts offer to the queues.
    """

    solvers: NodeSolvers
    solver: FlowSolver
    state: Floats
    visits: Floats
    success: Floats
    failure: Floats
    rates: Floats
    served_share: Floats
    failed_share: Floats
    next_offered: Floats


def new_attempt_flows(network: FlatNetwork, abandons: bool) -> AttemptFlows:
    classes, size = network.traffic.arrival_rate.size, network.nodes.buffer.size
    solvers = new_node_solvers(network, abandons), new_flow_solver(size)
    by_attempt, by_node = np.zeros((3, classes, 2)), np.zeros((2, size))
    visits, offered = np.zeros((classes, 2, size)), np.zeros(network.nodes.servers.size)
    return AttemptFlows._make((*solvers, np.zeros(6), visits, *by_attempt, *by_node, offered))


@view
def class_routing(network: FlatNetwork, kind: int) -> Routing:
    routing, size = network.routing, network.nodes.buffer.size
    rows = kind * size
    start, exits = routing.start[rows : rows + size + 1], routing.exit[rows : rows + size]
    return Routing(start, routing.target, routing.probability, exits)


@step
def total_rate(network: FlatNetwork) -> float:
    total = 0.0
    for rate in network.traffic.arrival_rate:
        total += float(rate)
    return total


@step
def kinds_of_attempt(network: FlatNetwork) -> int:
    """2, or 1 if nobody makes a LATER attempt."""
    return 2 if network.retries.persistence[0] > 0.0 and network.retries.max_retrials[0] else 1


@step
def fill_shares(network: FlatNetwork, flows: AttemptFlows, kind: int) -> None:
    """Fill `served_share` and `failed_share` for a class, and factor its traffic equations."""
    nodes, first = network.nodes, kind * network.nodes.servers.size
    for node in range(nodes.buffer.size):
        served = failed = 0.0
        for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
            state, share = flows.solvers.work.queues[queue], network.traffic.split[first + queue]
            served += share * state["admitted"] * state["serves"]
            failed += share * (state["blocked"] + state["admitted"] * state["abandons"])
        flows.served_share[node], flows.failed_share[node] = served, failed
    factor(class_routing(network, kind), flows.served_share, flows.solver.matrix)


@step
def _follow(network: FlatNetwork, flows: AttemptFlows, kind: int, accuracy: float) -> bool:
    """Find the visits and the chances of a class's attempts."""
    routing, size, traffic = class_routing(network, kind), flows.served_share.size, network.traffic
    solved, same_entry = True, True
    for row in range(kind * size, (kind + 1) * size):
        same_entry &= traffic.entry[row] == traffic.retrial_entry[row]
    for which in range(kinds_of_attempt(network)):
        entry = (traffic.retrial_entry if which else traffic.entry)[kind * size : (kind + 1) * size]
        visits, passes, success = flows.visits[kind, which], flows.served_share, 0.0
        if which == LATER and same_entry:
            set_scaled(visits, 1.0, flows.visits[kind, FIRST])
        elif not solve_flows(routing, passes, flows.solver, entry, visits, accuracy, True):
            # These are the guess for the next solve, which must not inherit a NaN.
            clear(visits)
            solved = False
        for node in range(size):
            success += visits[node] * passes[node] * routing.exit[node]
        flows.success[kind, which] = success
        flows.failure[kind, which] = dot(visits, flows.failed_share)
    return solved


@step
def offered_by(flows: AttemptFlows, kind: int, node: int) -> float:
    rates, visits = flows.rates[kind], flows.visits[kind]
    return float(rates[FIRST] * visits[FIRST, node] + rates[LATER] * visits[LATER, node])


@routine
def follow_attempts(network: FlatNetwork, flows: AttemptFlows, accuracy: float) -> bool:
    """From the queues' states, find the flows. False if the traffic equations were not solved."""
    nodes, rates, state = network.nodes, flows.rates, flows.state
    solved, retrials = True, 0.0
    for kind in range(rates.shape[0]):
        fill_shares(network, flows, kind)
        solved &= _follow(network, flows, kind, accuracy)
        first = Attempt(flows.success[kind, FIRST], flows.failure[kind, FIRST], 0.0, 0.0)
        later = Attempt(max(flows.success[kind, LATER], TINY), flows.failure[kind, LATER], 0.0, 0.0)
        rate = rates[kind, FIRST] = network.traffic.arrival_rate[kind]
        rates[kind, LATER] = rate * retry_sums(network.retries, first, later, 0.0).retrials
        retrials += rates[kind, LATER]
    scale = state[ATTEMPTS] / (total_rate(network) + retrials)
    state[TOTAL_ARRIVALS], state[TOTAL_RETRIALS] = scale * total_rate(network), scale * retrials
    clear(flows.next_offered)
    for kind in range(rates.shape[0]):
        set_scaled(rates[kind], scale, rates[kind])
        split = network.traffic.split[kind * nodes.servers.size :]
        for node in range(nodes.buffer.size):
            rate = offered_by(flows, kind, node)
            for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
                flows.next_offered[queue] += rate * split[queue]
    return solved and math.isfinite(retrials)
