"""The iteration that solves the equations of `equations.py`, at a fixed attempt rate.

It works on the logarithms of the offered rates, so that the smallest are accurate too.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import FlatNetwork, Floats
from fastqn.kernels.by_attempts.equations import (
    ATTEMPTS,
    RESIDUAL,
    RETRIALS_IF_ALL_FAIL,
    STEPS,
    TINY,
    AttemptFlows,
    follow_attempts,
    new_attempt_flows,
    offered_by,
)
from fastqn.kernels.by_attempts.retry_sums import Attempt, retry_sums
from fastqn.kernels.jit import kernel, routine, step, variable
from fastqn.kernels.linear_algebra.vectors import add_scaled, dot, norm, set_scaled
from fastqn.kernels.product_form.any_node import solve_any_node
from fastqn.kernels.product_form.limited_node import ADMISSIONS

# How `iterate` moves. It can start from an empty network, taking the rates that attempts would
# offer if none failed. Anderson's acceleration is the fastest, but it lingers where the residual is
# level, as when one class crowds out another, and LEAPING crosses such ground. DAMPED substitution
# is slow, but an unstable fixed point repels it.
FROM_EMPTY, ACCELERATED, LEAPING, DAMPED = range(4)
# The goal that asks for all the accuracy that rounding allows.
FULL_PRECISION = 1e-15
# A residual this small is accepted once it has not halved in _STALLED steps: the rest is rounding.
_ROUNDING, _STALLED = 1e-10, 5
# The traffic equations of a large network are solved to this share of the last residual.
_INEXACT = 1e-3
_DEPTH, _LONGEST_STEP, _DAMPING = 6, 3.0, 0.5
_TURNS, _STEPS_EACH_TURN = 6, 100


class Iteration(NamedTuple):
    """The flows, and arrays by queue for the steps between them.

    Attributes:
        residual: The logarithm of `next_offered` over the present rate.
        anchor, anchor_residual: The offered rates at the last point accepted, and their residual.
        moves, changes: Some past steps, and what each did to the residual. The rows of `changes`
            are kept orthonormal, and `moves` are combined to match.
        history: Step n puts the nodes' offered rates in row n, if there is one.
    """

    flows: AttemptFlows
    residual: Floats
    anchor: Floats
    anchor_residual: Floats
    moves: Floats
    changes: Floats
    history: Floats


class _Progress(NamedTuple):
    """Anderson's steps so far: the anchor's squared residual, the damping, and the rows in use."""

    least: float
    damping: float
    known: int


def new_iteration(network: FlatNetwork, abandons: bool, history_rows: int) -> Iteration:
    flows, queues = new_attempt_flows(network, abandons), network.nodes.servers.size
    past = np.zeros((2, min(_DEPTH, queues), queues))
    history = np.zeros((history_rows, network.nodes.buffer.size))
    return Iteration._make((flows, *np.zeros((3, queues)), *past, history))


@step
def _empty_queues(network: FlatNetwork, flows: AttemptFlows) -> None:
    """Forget all that was found of the nodes, whose values may have changed since."""
    work = flows.solvers.work
    for node in range(work.nodes.size):
        work.nodes[node]["convolved"] = 0
    for queue in range(work.queues.size):
        state = work.queues[queue]
        state["blocked"], state["admitted"], state["serves"], state["abandons"] = 0.0, 1.0, 1.0, 0.0
    hopeless = Attempt(1e-100, 1.0, 0.0, 0.0)
    flows.state[RETRIALS_IF_ALL_FAIL] = retry_sums(
        network.retries, hopeless, hopeless, 0.0
    ).retrials


@step
def _find_residual(iteration: Iteration) -> float:
    """Returns its largest absolute entry."""
    flows, worst = iteration.flows, 0.0
    for queue in range(iteration.residual.size):
        present = flows.solvers.work.queues[queue]["offered"] + TINY
        iteration.residual[queue] = math.log((flows.next_offered[queue] + TINY) / present)
        worst = max(worst, abs(iteration.residual[queue]))
    return worst


@step
def _count_step(iteration: Iteration) -> None:
    flows, row = iteration.flows, int(iteration.flows.state[STEPS])
    flows.state[STEPS] += 1
    for node in range(iteration.history.shape[1] if row < len(iteration.history) else 0):
        for kind in range(flows.rates.shape[0]):
            iteration.history[row, node] += offered_by(flows, kind, node)


@step
def _move(iteration: Iteration, share: float) -> None:
    """Move by this multiple of the residual."""
    queues, following = iteration.flows.solvers.work.queues, iteration.flows.next_offered
    for queue in range(queues.size):
        present = queues[queue]["offered"]
        moved = present * math.exp(share * iteration.residual[queue])
        queues[queue]["offered"] = moved if present and following[queue] else following[queue]


@step
def _leap_length(iteration: Iteration, worst: float, length: float) -> float:
    """A leap is longer each time that it finds the residual unchanged."""
    residual, before = iteration.residual, iteration.anchor_residual
    kept = dot(residual, before) / max(dot(before, before), TINY)
    set_scaled(before, 1.0, residual)
    length = 4.0 * length if kept > 0.7 else max(0.25 * length, 1.0)
    return min(length, max(_LONGEST_STEP / (worst + TINY), 1.0))


@step
def _accept(iteration: Iteration, known: int) -> int:
    """Make the present point the anchor, and remember the step to it. Returns the rows in use."""
    queues, anchor = iteration.flows.solvers.work.queues, iteration.anchor
    # The rows are mixed into one another, so the old ones are dropped together.
    row = known if 0 <= known < len(iteration.moves) else 0
    move, change = iteration.moves[row], iteration.changes[row]
    for queue in range(queues.size):
        offered, residual = queues[queue]["offered"] + TINY, iteration.residual[queue]
        move[queue] = math.log(offered / anchor[queue]) if known >= 0 else 0.0
        change[queue] = residual - iteration.anchor_residual[queue]
        anchor[queue], iteration.anchor_residual[queue] = offered, residual
    for other in range(row):
        overlap = dot(change, iteration.changes[other])
        add_scaled(change, -overlap, iteration.changes[other])
        add_scaled(move, -overlap, iteration.moves[other])
    length = norm(change)
    scale = 1.0 / length if length > 1e-8 * norm(move) and length > FULL_PRECISION else 0.0
    set_scaled(change, scale, change)
    set_scaled(move, scale, move)
    return row + 1 if known >= 0 else 0


@step
def _accelerate(iteration: Iteration, progress: _Progress) -> _Progress:
    """One step of Anderson's method.

    A step that made the residual much larger is taken back, and followed by a shorter one with no
    acceleration.
    """
    (least, damping, known), stride = progress, iteration.residual
    length = dot(stride, stride)
    if length > 2.0 * least and damping > 1e-4:
        damping, known = damping / 2, 0
    else:
        least, damping, known = length, min(1.25 * damping, 1.0), _accept(iteration, known)
    set_scaled(stride, damping, iteration.anchor_residual)
    for row in range(known):
        weight = dot(iteration.anchor_residual, iteration.changes[row])
        add_scaled(stride, -weight, iteration.moves[row])
        add_scaled(stride, -weight * damping, iteration.changes[row])
    for queue in range(stride.size):
        reach = max(_LONGEST_STEP, abs(iteration.anchor_residual[queue]))
        moved = iteration.anchor[queue] * math.exp(min(max(stride[queue], -reach), reach))
        used = iteration.flows.next_offered[queue] > 0.0
        iteration.flows.solvers.work.queues[queue]["offered"] = moved if used else 0.0
    return _Progress(least, damping, known)


@kernel
def iterate(
    network: FlatNetwork, iteration: Iteration, method: int, goal: float, steps: int
) -> bool:
    """Take up to this many steps. True once no offered rate is off by more than the share `goal`.

    Leaves that share in the state, or infinity if the flows cannot be found.
    """
    flows, progress, leap = iteration.flows, _Progress(math.inf, 1.0, -1), 1.0
    finest = max(goal, FULL_PRECISION)
    accuracy, lowest, stalled = finest if flows.solver.matrix.size else _INEXACT, math.inf, 0
    if method == FROM_EMPTY:
        _empty_queues(network, flows)
    for count in range(steps):
        for node in range(0 if method == FROM_EMPTY else network.nodes.buffer.size):
            solve_any_node(network, flows.solvers, node, variable(ADMISSIONS))
        if not follow_attempts(network, flows, accuracy):
            flows.state[RESIDUAL] = math.inf
            return False
        if method == FROM_EMPTY:
            for queue in range(flows.next_offered.size):
                flows.solvers.work.queues[queue]["offered"] = flows.next_offered[queue]
        worst = flows.state[RESIDUAL] = _find_residual(iteration)
        lowest, stalled = (worst, 0) if worst < 0.5 * lowest else (lowest, stalled + 1)
        settled = worst <= finest or (worst <= _ROUNDING and stalled >= _STALLED)
        if method == FROM_EMPTY or (settled and accuracy <= max(finest, worst)):
            return True
        accuracy = max(min(accuracy, _INEXACT * worst), finest)
        _count_step(iteration)
        if method == ACCELERATED:
            progress = _accelerate(iteration, progress)
        elif method == LEAPING and count % 3 == 0:
            leap = _leap_length(iteration, worst, leap)
            _move(iteration, leap)
        else:
            _move(iteration, _DAMPING if method == DAMPED else 1.0)
    return False


@routine
def start_empty(network: FlatNetwork, iteration: Iteration, attempts: float) -> None:
    """Set the offered rates to those of this attempt rate, if no attempt were to fail."""
    iteration.flows.state[ATTEMPTS] = attempts
    iterate(network, iteration, variable(FROM_EMPTY), 0.0, variable(1))


@routine
def settle(network: FlatNetwork, iteration: Iteration, goal: float) -> bool:
    """Iterate from the present offered rates to a fixed point. False if none is reached."""
    for turn in range(2 * _TURNS):
        method = variable(LEAPING if turn % 2 else ACCELERATED)
        if iterate(network, iteration, method, goal, variable(_STEPS_EACH_TURN)):
            return True
        if iteration.flows.state[RESIDUAL] == math.inf:
            break
    return False
