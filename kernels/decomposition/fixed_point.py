"""The flow balance of a single-class network (Vinarskiy 2018, equations 9 and 10).

    λ = λ0 p0 + R γ + Pᵀ c(λ),    R = Σ (λ − c(λ)),

with c_i the flow that node i carries. Each c_i is concave, so a tangent overstates it. Hence a
Newton step, from anywhere, lands on a lower bound for R; and at fixed R the steps fall
monotonically to the solution. Never letting R drop below its best bound makes Newton converge
from any start.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CLASSICAL, CONSTANT, LOST, Flags, FlatNetwork, Floats
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.linear_algebra.flow_balance import (
    FlowSolver,
    factor,
    new_flow_solver,
    push,
    solve_flows,
)
from fastqn.kernels.linear_algebra.vectors import clear
from fastqn.kernels.product_form.node import admission
from fastqn.kernels.product_form.node_ratios import NodeRatios, capacity, ratios_of

# Which scalar is solved for beside the offered rates: none, R, or λ0.
GIVEN_INFLOW, FIND_RETRIALS, FIND_LIMIT = range(3)
# Entries of `Flows.state`. STEP is the last relative change, ERROR an estimate of the error.
ARRIVAL_RATE, RETRIAL_RATE, STEP, ERROR, ITERATIONS, _LOWER_BOUND = range(6)
# What `newton` returns.
RUNNING, CONVERGED, FAILED = range(3)

MOST_ITERATIONS = 500
# An answer that rounding may have moved by more than this is not given.
WORST_ERROR = 1e-6
# A load this close to the limit cannot be told from it.
LIMIT_MARGIN = 1e-12
_EPSILON = 2.3e-16
_ROUNDING = 1e-13
_NO_FLOW = 1e-280


class Flows(NamedTuple):
    """An iteration's state. A `saturated` node's buffer is always full, whatever it is offered."""

    state: Floats
    offered: Floats
    saturated: Flags
    carried: Floats
    gain: Floats
    spill: Floats
    imbalance: Floats
    correction: Floats
    response: Floats
    solver: FlowSolver


def new_flows(size: int) -> Flows:
    offered, carried, gain, spill, imbalance, correction, response = np.zeros((7, size))
    vectors = carried, gain, spill, imbalance, correction, response
    return Flows(np.zeros(6), offered, np.zeros(size, np.bool_), *vectors, new_flow_solver(size))


@step
def restart(flows: Flows, arrival_rate: float, retrial_rate: float) -> None:
    """Forget the last iteration's progress, keeping its offered rates as the starting point."""
    state = flows.state
    state[ARRIVAL_RATE], state[RETRIAL_RATE] = arrival_rate, retrial_rate
    state[STEP] = state[ERROR] = math.inf
    state[ITERATIONS] = state[_LOWER_BOUND] = 0.0


@kernel
def start_saturated(network: FlatNetwork, convolved: NodeRatios, flows: Flows, flood: bool) -> None:
    """Start from above, for the load limit or, with `flood`, for equations 6 to 8.

    At the limit a classical orbit is endless and fills the nodes it feeds, while a constant one
    sends its full rate. A flood of arrivals fills the nodes that they enter as well.
    """
    traffic, routing = network.traffic, network.routing
    retrial_rate = network.orbit_rate[0] if network.policy == CONSTANT else 0.0
    clear(flows.offered)
    throughput = 0.0
    for node in range(flows.offered.size):
        flows.saturated[node] = (flood and traffic.entry[node] > 0.0) or (
            network.policy == CLASSICAL and traffic.retrial_entry[node] > 0.0
        )
        if traffic.reached[node]:
            most = capacity(network.nodes, convolved, node)
            throughput += routing.exit[node] * most
            push(routing, node, most, flows.offered)
    for node in range(flows.offered.size):
        flows.offered[node] += (
            throughput * traffic.entry[node] + retrial_rate * traffic.retrial_entry[node]
        )
    restart(flows, throughput, retrial_rate)


@step
def _evaluate(
    network: FlatNetwork, convolved: NodeRatios, flows: Flows
) -> tuple[float, float, float]:
    """Linearise every node and find the imbalance. Returns throughput, blocked and served flow."""
    traffic, routing = network.traffic, network.routing
    arrival_rate, retrial_rate = flows.state[ARRIVAL_RATE], flows.state[RETRIAL_RATE]
    throughput = blocked = served = 0.0
    for node in range(flows.offered.size):
        rate = flows.offered[node]
        if flows.saturated[node]:
            carried = capacity(network.nodes, convolved, node)
            flows.gain[node], flows.spill[node] = 0.0, 1.0
            blocked += rate - carried
        else:
            share = admission(ratios_of(network.nodes, convolved, node), rate)
            carried = rate * share.admitted
            flows.gain[node], flows.spill[node] = share.marginal_admitted, share.marginal_blocked
            blocked += rate * share.blocked
        flows.carried[node] = carried
        throughput += routing.exit[node] * carried
        served += carried
        flows.imbalance[node] = (
            arrival_rate * traffic.entry[node] + retrial_rate * traffic.retrial_entry[node] - rate
        )
    for node in range(flows.offered.size):
        push(routing, node, flows.carried[node], flows.imbalance)
    return throughput, blocked, served


@step
def _scalar_step(
    network: FlatNetwork, flows: Flows, goal: int, throughput: float, blocked: float
) -> tuple[float, float, float]:
    """The Newton step in R or λ0, the gap that it closes, and how much rounding can move it."""
    arrival_rate, retrial_rate = flows.state[ARRIVAL_RATE], flows.state[RETRIAL_RATE]
    exits = spills = more_exits = more_spills = 0.0
    for node in range(flows.offered.size):
        leaving = network.routing.exit[node] * flows.gain[node]
        exits += leaving * flows.response[node]
        spills += flows.spill[node] * flows.response[node]
        more_exits += leaving * flows.correction[node]
        more_spills += flows.spill[node] * flows.correction[node]
    # "Retrials equal blocking" and "output equals input" are one equation; the form with the
    # smaller flows loses fewer digits.
    if retrial_rate < arrival_rate:
        gap, size = blocked - retrial_rate + more_spills, retrial_rate
    else:
        gap, size = arrival_rate - throughput - more_exits, arrival_rate
    slope = exits if goal == FIND_RETRIALS else -spills
    change = gap / slope
    if not math.isfinite(change):
        change = -math.inf if goal == FIND_RETRIALS else 0.0
    return change, gap, _EPSILON * size / abs(slope)


@step
def _advance(network: FlatNetwork, convolved: NodeRatios, flows: Flows, goal: int) -> float:
    """One safeguarded Newton step. Returns the relative residual that it started from."""
    state, routing, traffic = flows.state, network.routing, network.traffic
    throughput, blocked, served = _evaluate(network, convolved, flows)
    accuracy = min(max(state[STEP], 1e-5), 1e-2)
    factor(routing, flows.gain, flows.solver.matrix)
    clear(flows.correction)
    direction = traffic.retrial_entry if goal == FIND_RETRIALS else traffic.entry
    solved = True
    for system in range(1 if goal == GIVEN_INFLOW else 2):
        source = direction if system else flows.imbalance
        flow = flows.response if system else flows.correction
        solved &= solve_flows(routing, flows.gain, flows.solver, source, flow, accuracy)
    wanted = gap = noise = change = 0.0
    if goal != GIVEN_INFLOW:
        wanted, gap, noise = _scalar_step(network, flows, goal, throughput, blocked)
    if goal == FIND_RETRIALS:
        change = max(wanted, state[_LOWER_BOUND] - state[RETRIAL_RATE])
        state[RETRIAL_RATE] = max(state[RETRIAL_RATE] + change, 0.0)
    elif goal == FIND_LIMIT:
        change = max(wanted, -0.9 * state[ARRIVAL_RATE])
        state[ARRIVAL_RATE] += change
    moved = residual = reach = 0.0
    for node in range(flows.offered.size):
        rate, response = flows.offered[node], flows.response[node]
        flows.offered[node] = max(rate + flows.correction[node] + change * response, 0.0)
        scale = 1.0 / max(rate, flows.offered[node], _NO_FLOW)
        moved = max(moved, abs(flows.offered[node] - rate) * scale)
        residual = max(residual, abs(flows.imbalance[node]) * scale)
        reach = max(reach, response * scale)
    if goal == FIND_RETRIALS:
        # An inexact solve can overshoot: a bound that still binds once the rates settle is wrong.
        overshot = change != wanted and moved < 1e-6
        state[_LOWER_BOUND] = 0.0 if overshot else state[RETRIAL_RATE]
    held_back = abs(wanted - change) * reach if change != wanted else 0.0
    state[STEP] = max(moved, residual, held_back)
    visits = served / throughput if throughput > 0.0 else 1.0
    state[ERROR] = max(state[STEP], _EPSILON * visits, noise * reach if noise > 0.0 else 0.0)
    state[ITERATIONS] += 1
    if not (solved and math.isfinite(throughput + blocked)):
        return math.nan
    return max(residual, abs(gap) / float(state[ARRIVAL_RATE]))


@kernel
def newton(
    network: FlatNetwork,
    convolved: NodeRatios,
    flows: Flows,
    goal: int,
    tolerance: float,
    budget: int,
) -> int:
    """Take up to `budget` steps from the state in `flows`; call again while it is RUNNING."""
    state = flows.state
    for _ in range(budget):
        previous = state[STEP]
        residual = _advance(network, convolved, flows, goal)
        if math.isnan(residual):
            return FAILED
        only_rounding = residual <= _ROUNDING and state[STEP] > 0.9 * previous
        if state[STEP] <= tolerance or (only_rounding and state[STEP] <= WORST_ERROR):
            return CONVERGED if state[ERROR] <= max(WORST_ERROR, tolerance) else FAILED
        if state[ITERATIONS] >= MOST_ITERATIONS:
            return FAILED
    return RUNNING


@kernel
def substitute(
    network: FlatNetwork, convolved: NodeRatios, flows: Flows, threshold: float, iterates: Floats
) -> int:
    """The paper's iteration (15), until a step is under `threshold` or `iterates` is full.

    Writes the offered rates after each step as a row of `iterates`; returns how many.
    """
    state, retrial_entry = flows.state, network.traffic.retrial_entry
    for iteration in range(iterates.shape[0]):
        state[RETRIAL_RATE] = 0.0
        _, blocked, _ = _evaluate(network, convolved, flows)
        if network.policy != LOST:
            state[RETRIAL_RATE] = blocked
        moved = 0.0
        for node in range(flows.offered.size):
            change = flows.imbalance[node] + state[RETRIAL_RATE] * retrial_entry[node]
            iterates[iteration, node] = flows.offered[node] = flows.offered[node] + change
            moved = max(moved, abs(change) / max(flows.offered[node], _NO_FLOW))
        state[STEP] = moved
        state[ITERATIONS] += 1
        if moved <= threshold:
            return iteration + 1
    return len(iterates)
