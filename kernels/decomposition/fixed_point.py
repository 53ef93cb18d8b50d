"""The flow balance of a single-class network (Vinarskiy 2018, equations 9 and 10).

    λ = λ0 p0 + R γ + Pᵀ c(λ),    R = Σ (λ − c(λ)).

Here λ_i is the rate offered to node i, c_i the flow that it carries, and P the routing matrix.
Arrivals at rate λ0 enter the nodes with probabilities p0, and retrials at rate R with γ.

Each c_i is concave, so its tangent overestimates it. Hence a Newton step from any point gives a
lower bound for R, and at fixed R the iterates decrease monotonically to the solution. R is never
allowed below the best bound so far, which makes Newton's method converge from any start.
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

# The `goal` of an iteration: to find only the offered rates, with λ0 and R given; to find R as
# well; or to find λ0 as well, with R given, which yields the load limit.
GIVEN_INFLOW, FIND_RETRIALS, FIND_LIMIT = range(3)
# Entries of `Flows.state`. STEP is the last relative change, ERROR an estimate of the relative
# error, and _LOWER_BOUND the best lower bound for R.
ARRIVAL_RATE, RETRIAL_RATE, STEP, ERROR, ITERATIONS, _LOWER_BOUND = range(6)
# What `newton` returns.
RUNNING, CONVERGED, FAILED = range(3)

MOST_ITERATIONS = 500
# The iteration fails if rounding may have caused a larger relative error than this.
WORST_ERROR = 1e-6
# A load within this relative distance of the limit is treated as being at the limit.
LIMIT_MARGIN = 1e-12
_EPSILON = 2.3e-16
_ROUNDING = 1e-13
_NO_FLOW = 1e-280


class Flows(NamedTuple):
    """The state of an iteration. The arrays from `offered` to `response` have one entry per node.

    A `saturated` node is treated as always full, whatever it is offered. `gain` is the derivative
    of the carried flow by the offered rate, and `spill` that of the blocked flow. They sum to 1,
    but both are kept because either may be too small to recover from the other.

    `imbalance` is the residual of the equation for λ, and `correction` the Newton step in λ at
    fixed R and λ0. `response` is the derivative of λ by whichever of those two is being solved for.
    """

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
    """Start a FIND_LIMIT iteration from an upper bound, with every node carrying its capacity.

    At the load limit a classical orbit is infinite and saturates the nodes that retrials enter,
    while a constant-rate orbit sends retrials at its full rate. With `flood`, the nodes that
    arrivals enter are saturated too, which gives the paper's equations 6 to 8.
    """
    traffic, routing = network.traffic, network.routing
    retrial_rate = network.retries.rate[0] if network.retries.policy == CONSTANT else 0.0
    clear(flows.offered)
    throughput = 0.0
    for node in range(flows.offered.size):
        flows.saturated[node] = (flood and traffic.entry[node] > 0.0) or (
            network.retries.policy == CLASSICAL and traffic.retrial_entry[node] > 0.0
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
    """Update `carried`, `gain`, `spill` and `imbalance` at the present offered rates.

    Returns the network's total rates of exits, of blocking, and of service completions.
    """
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
    """The Newton step in R or λ0, the residual that it removes, and its error due to rounding."""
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
    """One safeguarded Newton step. Returns the relative residual before it, or NaN on failure."""
    state, routing, traffic = flows.state, network.routing, network.traffic
    throughput, blocked, served = _evaluate(network, convolved, flows)
    # This step will be about the square of the last. It needs only the accuracy that keeps the next
    # as small as Newton's method makes it, or below any tolerance.
    expected = state[STEP] ** 2
    accuracy = min(max(expected, min(1e-12 / expected, 1e-3), 1e-5), 1e-2)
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
        # An inexact linear solve can put the bound above the solution. If it still limits the step
        # after the offered rates have settled, it is wrong and is discarded.
        overshot = change != wanted and moved < 1e-6
        doubt = 0.0 if flows.solver.matrix.size else 10.0 * accuracy * abs(change)
        bound = max(state[_LOWER_BOUND], state[RETRIAL_RATE] - doubt)
        state[_LOWER_BOUND] = 0.0 if overshot else bound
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
    """Take up to `budget` Newton steps from the state in `flows`.

    Returns CONVERGED, FAILED, or RUNNING if it should be called again.
    """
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
        if network.retries.policy != LOST:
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
