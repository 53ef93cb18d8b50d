"""The flows of a `FlatNetwork`, if each node's input is Poisson.

At a given total rate of retrials, the queues' offered rates are a fixed point, which Anderson's
acceleration finds. The total is then the least root of "retrials demanded = retrials made".
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CONSTANT, LOST, FlatNetwork, Floats, Routing
from fastqn.kernels.failures.nodes import NodeSolvers, new_node_solvers, solve_any_node
from fastqn.kernels.failures.retry_sums import Attempt, retry_sums
from fastqn.kernels.jit import kernel, routine, step, variable, view
from fastqn.kernels.linear_algebra.flow_balance import (
    FlowSolver,
    factor,
    new_flow_solver,
    solve_flows,
)
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear, dot, set_scaled
from fastqn.kernels.product_form.impatient_node import NodeWork
from fastqn.kernels.product_form.limited_node import ADMISSIONS

FIRST, LATER = range(2)
BALANCED, RUNS_AWAY, UNSETTLED = range(3)
# Entries of `AttemptFlows.state`.
RETRIALS_MADE, EVALUATIONS, FLOW_ERROR = range(3)
# Rows of `AttemptFlows.by_node`: of what is offered, the shares that are served and that fail.
SERVED_SHARE, FAILED_SHARE = range(2)
# Rows of `AttemptFlows.by_queue`. The histories of steps and of residuals follow them.
_NEXT, _BEST, _BEST_RESIDUAL, _RESIDUAL, _HISTORY = range(5)
_DEPTH, _MOST_EVALUATIONS, _MOST_ROOT_STEPS, _LONGEST_STEP = 4, 2000, 200, 3.0
# The numbers of accelerated and of plain steps that take turns.
_ACCELERATED, _PLAIN = 100, 90
# A classical orbit that retries this many times faster than all else counts as endless.
_FLOOD, _TINY = 1e9, 1e-280


class AttemptFlows(NamedTuple):
    """The state of the iteration.

    By class and by FIRST or LATER: `visits` has an attempt's mean offers to each node, `chances`
    its chances of success and of failure, and `rates` the rate of such attempts. `work` is that
    of the `solvers`.
    """

    solvers: NodeSolvers
    work: NodeWork
    visits: Floats
    chances: Floats
    rates: Floats
    by_node: Floats
    by_queue: Floats
    solver: FlowSolver
    state: Floats


def new_attempt_flows(network: FlatNetwork) -> AttemptFlows:
    classes, size = network.traffic.arrival_rate.size, network.nodes.buffer.size
    return AttemptFlows(
        solvers := new_node_solvers(network),
        solvers.work,
        visits=np.zeros((classes, 2, size)),
        chances=np.zeros((classes, 2, 2)),
        rates=np.zeros((classes, 2)),
        by_node=np.zeros((6, size)),
        by_queue=np.zeros((_HISTORY + 2 * _DEPTH, network.nodes.servers.size)),
        solver=new_flow_solver(size),
        state=np.zeros(3),
    )


@view
def class_routing(network: FlatNetwork, kind: int) -> Routing:
    routing, size = network.routing, network.nodes.buffer.size
    rows = kind * size
    start, exits = routing.start[rows : rows + size + 1], routing.exit[rows : rows + size]
    return Routing(start, routing.target, routing.probability, exits)


@step
def fill_gains(network: FlatNetwork, flows: AttemptFlows, kind: int) -> None:
    """Fill the rows SERVED_SHARE and FAILED_SHARE for a class, and factor its traffic equations."""
    nodes, work, first = network.nodes, flows.work, kind * network.nodes.servers.size
    for node in range(nodes.buffer.size):
        served = failed = 0.0
        for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
            state, share = work.queues[queue], network.traffic.split[first + queue]
            served += share * state["admitted"] * state["serves"]
            failed += share * (state["blocked"] + state["admitted"] * state["abandons"])
        flows.by_node[SERVED_SHARE, node], flows.by_node[FAILED_SHARE, node] = served, failed
    factor(class_routing(network, kind), flows.by_node[SERVED_SHARE], flows.solver.matrix)


@step
def _follow(network: FlatNetwork, flows: AttemptFlows, kind: int, which: int) -> bool:
    """Find the visits and the chances of one kind of attempt."""
    routing, size, traffic = (
        class_routing(network, kind),
        network.nodes.buffer.size,
        network.traffic,
    )
    entry = (traffic.retrial_entry if which else traffic.entry)[kind * size : (kind + 1) * size]
    visits, passes = flows.visits[kind, which], flows.by_node[SERVED_SHARE]
    solved = solve_flows(routing, passes, flows.solver, entry, visits, 1e-14, True)
    success = 0.0
    for node in range(size):
        success += visits[node] * passes[node] * routing.exit[node]
    flows.chances[kind, which, 0] = success
    flows.chances[kind, which, 1] = dot(visits, flows.by_node[FAILED_SHARE])
    return solved


@step
def _sum_offers(network: FlatNetwork, flows: AttemptFlows, offered: Floats) -> None:
    nodes = network.nodes
    clear(offered)
    for kind in range(flows.rates.shape[0]):
        rates, visits = flows.rates[kind], flows.visits[kind]
        for node in range(nodes.buffer.size):
            rate = rates[FIRST] * visits[FIRST, node] + rates[LATER] * visits[LATER, node]
            for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
                offered[queue] += rate * network.traffic.split[kind * offered.size + queue]


@routine
def next_offers(network: FlatNetwork, flows: AttemptFlows, retrial_rate: float) -> float:
    """From the queues' states, find their next inputs. Returns the retrials demanded, or NaN."""
    retries, rates, demand, solved = network.retries, flows.rates, 0.0, True
    for kind in range(rates.shape[0]):
        fill_gains(network, flows, kind)
        for which in range(1 if network.retries.policy == LOST else 2):
            solved &= _follow(network, flows, kind, which)
        own = flows.chances[kind]
        first = Attempt(own[FIRST, 0], own[FIRST, 1], 0.0, 0.0)
        later = Attempt(max(own[LATER, 0], _TINY), own[LATER, 1], 0.0, 0.0)
        rates[kind, FIRST] = network.traffic.arrival_rate[kind]
        rates[kind, LATER] = rates[kind, FIRST] * retry_sums(retries, first, later, 0.0).retrials
        demand += rates[kind, LATER]
    for kind in range(rates.shape[0]):
        rates[kind, LATER] = retrial_rate * (rates[kind, LATER] / demand) if demand else 0.0
    _sum_offers(network, flows, flows.by_queue[_NEXT])
    flows.state[EVALUATIONS] += 1
    return demand if solved else math.nan


@step
def _remember(rows: Floats, slot: int, known: int) -> None:
    """Make the newest changes of the residual orthonormal to the others, and its step to match."""
    change, move = rows[_HISTORY + _DEPTH + slot], rows[_HISTORY + slot]
    for other in range(known):
        if other != slot:
            overlap = dot(change, rows[_HISTORY + _DEPTH + other])
            add_scaled(change, -overlap, rows[_HISTORY + _DEPTH + other])
            add_scaled(move, -overlap, rows[_HISTORY + other])
    length, moved = math.sqrt(dot(change, change)), math.sqrt(dot(move, move))
    scale = 1.0 / length if length > 1e-8 * moved and length > 1e-15 else 0.0
    set_scaled(change, scale, change)
    set_scaled(move, scale, move)


@step
def _plain_step(flows: AttemptFlows, worst: float, stretch: float, leaps: bool) -> float:
    """Move along the residual. A leap is longer each time that it finds the residual unchanged."""
    queues, rows = flows.work.queues, flows.by_queue
    residual, before, length = rows[_RESIDUAL], rows[_BEST_RESIDUAL], 1.0
    if leaps:
        kept = dot(residual, before) / max(dot(before, before), _TINY)
        stretch = 4.0 * stretch if kept > 0.7 else max(0.25 * stretch, 1.0)
        length = stretch = min(stretch, max(_LONGEST_STEP / worst, 1.0))
        set_scaled(before, 1.0, residual)
    for queue in range(queues.size):
        moved = (queues[queue]["offered"] + _TINY) * math.exp(length * residual[queue])
        queues[queue]["offered"] = moved if rows[_NEXT, queue] > 0.0 else 0.0
    return stretch


@routine
def settle(network: FlatNetwork, flows: AttemptFlows, retrial_rate: float, goal: float) -> float:
    """Iterate from the present offered rates. Returns the retrials demanded, or NaN.

    It works on their logarithms. A step that makes the residual much larger is taken back, and
    followed by a shorter one with no acceleration. Acceleration can also linger where the residual
    is level, as when one class crowds out another, so it takes turns with plain steps.
    """
    queues, rows = flows.work.queues, flows.by_queue
    best, residual, depth = rows[_BEST], rows[_RESIDUAL], min(_DEPTH, queues.size)
    least, damping, known, stretch = math.inf, 1.0, -1, 1.0
    for evaluation in range(_MOST_EVALUATIONS):
        for node in range(network.nodes.buffer.size):
            solve_any_node(network, flows.solvers, node, variable(ADMISSIONS))
        demand, worst = next_offers(network, flows, retrial_rate), 0.0
        for queue in range(queues.size):
            residual[queue] = math.log(
                (rows[_NEXT, queue] + _TINY) / (queues[queue]["offered"] + _TINY)
            )
            worst = max(worst, abs(residual[queue]))
        if worst <= goal or math.isnan(demand):
            return demand
        length = dot(residual, residual)
        if evaluation % (_ACCELERATED + _PLAIN) >= _ACCELERATED:
            stretch = _plain_step(flows, worst, stretch, evaluation % 3 == 0)
            least, damping, known = math.inf, 1.0, -1
            continue
        if length > 2.0 * least and damping > 1e-4:
            damping, known = damping / 2, 0
        else:
            slot = known % depth if known >= 0 else 0
            for queue in range(queues.size):
                place = math.log(queues[queue]["offered"] + _TINY)
                rows[_HISTORY + slot, queue] = place - best[queue]
                rows[_HISTORY + _DEPTH + slot, queue] = (
                    residual[queue] - rows[_BEST_RESIDUAL, queue]
                )
                best[queue], rows[_BEST_RESIDUAL, queue] = place, residual[queue]
            if known >= depth:
                # The older changes are mixed into one another, so they are dropped together.
                set_scaled(rows[_HISTORY], 1.0, rows[_HISTORY + slot])
                set_scaled(rows[_HISTORY + _DEPTH], 1.0, rows[_HISTORY + _DEPTH + slot])
                slot = known = 0
            if known >= 0:
                _remember(rows, slot, known)
            least, known, damping = length, known + 1, min(1.25 * damping, 1.0)
        set_scaled(residual, damping, rows[_BEST_RESIDUAL])
        for slot in range(known):
            weight = dot(rows[_BEST_RESIDUAL], rows[_HISTORY + _DEPTH + slot])
            add_scaled(residual, -weight, rows[_HISTORY + slot])
            add_scaled(residual, -weight * damping, rows[_HISTORY + _DEPTH + slot])
        for queue in range(queues.size):
            reach = max(_LONGEST_STEP, abs(rows[_BEST_RESIDUAL, queue]))
            moved = math.exp(best[queue] + min(max(residual[queue], -reach), reach))
            queues[queue]["offered"] = moved if rows[_NEXT, queue] > 0.0 else 0.0
    return math.nan


@routine
def _balance(network: FlatNetwork, flows: AttemptFlows, retrial_rate: float, goal: float) -> float:
    """`settle` at this total rate of retrials, starting from the attempts' last visits."""
    made, classes, offered = 0.0, flows.rates.shape[0], flows.by_queue[_NEXT]
    for kind in range(classes):
        made += flows.rates[kind, LATER]
    for kind in range(classes):
        share = flows.rates[kind, LATER] / made if made else 1.0 / classes
        flows.rates[kind, FIRST] = network.traffic.arrival_rate[kind]
        flows.rates[kind, LATER] = retrial_rate * share
    _sum_offers(network, flows, offered)
    for queue in range(offered.size):
        flows.work.queues[queue]["offered"] = offered[queue]
    return settle(network, flows, retrial_rate, goal)


@routine
def start_empty(network: FlatNetwork, flows: AttemptFlows) -> None:
    """Forget the last solution, and find the attempts' visits if nothing fails."""
    for node in range(flows.work.nodes.size):
        flows.work.nodes[node]["convolved"] = 0
    for queue in range(flows.work.queues.size):
        state = flows.work.queues[queue]
        state["blocked"], state["admitted"], state["serves"], state["abandons"] = 0.0, 1.0, 1.0, 0.0
    clear(flows.state)
    next_offers(network, flows, 0.0)


@step
def flood_rate(network: FlatNetwork) -> float:
    """The total rate of retrials from an endless orbit."""
    total = 0.0
    for queue in range(network.nodes.servers.size):
        total += network.nodes.servers[queue] * network.nodes.service_rate[queue]
    return float(network.retries.rate[0]) if network.retries.policy == CONSTANT else _FLOOD * total


@routine
def excess_demand(network: FlatNetwork, flows: AttemptFlows, log_rate: float, goal: float) -> float:
    """The logarithm of the retrials demanded over those made, which are exp(`log_rate`)."""
    flows.state[RETRIALS_MADE] = math.exp(log_rate)
    return math.log(_balance(network, flows, flows.state[RETRIALS_MADE], goal) + _TINY) - log_rate


@step
def has_fixed_inputs(network: FlatNetwork) -> bool:
    """Whether the queues are offered only new arrivals, so that no iteration is needed."""
    return network.retries.policy == LOST and network.routing.target.size == 0


@routine
def solve_flows_of(network: FlatNetwork, flows: AttemptFlows, tolerance: float) -> int:
    """Find the steady state that an empty network reaches. Returns BALANCED, or why it cannot."""
    goal = max(1e-3 * tolerance, 1e-13)
    start_empty(network, flows)
    flows.state[FLOW_ERROR] = goal
    if has_fixed_inputs(network):
        for queue in range(flows.work.queues.size):
            flows.work.queues[queue]["offered"] = flows.by_queue[_NEXT, queue]
        return BALANCED
    demand = _balance(network, flows, 0.0, goal)
    if not demand > _TINY:
        return UNSETTLED if math.isnan(demand) else BALANCED
    top = math.log(flood_rate(network))
    near = far = min(math.log(demand), top)
    at_near = at_far = stride = excess_demand(network, flows, far, goal)
    # Step on, at most to where a straight line would reach zero, until the sign changes.
    while at_far * at_near > 0.0 and abs(at_far) > goal:
        if far == top and at_far > 0.0:
            return RUNS_AWAY
        near, at_near, far = far, at_far, min(far + stride, top)
        at_far = excess_demand(network, flows, far, goal)
        ahead = at_far * (far - near) / (at_near - at_far)
        stride = 1.05 * ahead if 0.0 < ahead / stride < 4.0 else 4.0 * stride
    # Anderson and Björck's false position.
    for _ in range(_MOST_ROOT_STEPS):
        if math.isnan(at_far):
            break
        move = (
            0.0
            if abs(at_far) <= 1e-15 or near == far
            else at_far * (far - near) / (at_near - at_far)
        )
        if abs(move) <= tolerance and abs(at_far) <= tolerance:
            flows.state[FLOW_ERROR] = max(abs(move), abs(at_far), goal)
            return BALANCED
        found = excess_demand(network, flows, far + move, goal)
        if found * at_far < 0.0 or at_near * at_far > 0.0:
            near, at_near = far, at_far
        else:
            at_near *= 1.0 - found / at_far if found / at_far < 1.0 else 0.5
        far, at_far = far + move, found
    return UNSETTLED


@kernel
def flooded_margin(network: FlatNetwork, flows: AttemptFlows) -> float:
    """A margin that is positive if an endless orbit would shrink. NaN if it cannot be found."""
    start_empty(network, flows)
    _balance(network, flows, 0.0, variable(1e-12))
    return -excess_demand(network, flows, math.log(flood_rate(network)), variable(1e-12))
