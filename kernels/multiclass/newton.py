"""Newton's method for the equations y = F(y) of `equations.py`, at a fixed attempt rate.

The loops here and in `load_curve.py` are routines rather than kernels. A single solve runs them as
Python, so that Ctrl-C can interrupt it, and a parameter sweep compiles them into its own loop.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import FlatNetwork, Floats
from fastqn.kernels.jit import kernel, routine
from fastqn.kernels.multiclass.equations import (
    NEWTON_STEPS,
    RESIDUAL,
    ClassFlows,
    evaluate,
    new_class_flows,
    newton_direction,
)

# The tolerance that asks for all the accuracy that rounding allows.
FULL_PRECISION = 1e-15
# The fraction of the way from y to F(y) that a step of damped substitution moves.
DAMPING = 0.25
# A residual this small is accepted once it stops falling: what is left is rounding.
_ROUNDING = 1e-10
_MOST_STEPS = 200
_LONGEST_STEP = 3.0
GOLDEN = (3 - math.sqrt(5)) / 2


class Continuation(NamedTuple):
    """The state of the iteration as it follows the load curve of `load_curve.py`.

    `past_solutions` holds y at the last two points solved, the latest first, and `log_attempts` the
    logarithms of their attempt rates, or NaN where there is no such point yet. `saved` is y at the
    start of the present line search. Newton step n adds its offered rates to row n of `history`, if
    that row exists.
    """

    flows: ClassFlows
    log_attempts: Floats
    past_solutions: Floats
    saved: Floats
    history: Floats


def new_continuation(network: FlatNetwork, history_rows: int = 0) -> Continuation:
    size = network.nodes.buffer.size
    past_solutions, history = np.zeros((2, size)), np.zeros((history_rows, size))
    return Continuation(
        new_class_flows(network), np.full(2, np.nan), past_solutions, np.zeros(size), history
    )


@kernel
def start_at(curve: Continuation, neg_log_admission: float) -> None:
    """Discard the points solved so far, and set every node's y to this value (0: no blocking)."""
    curve.log_attempts[0] = curve.log_attempts[1] = math.nan
    for node in range(curve.saved.size):
        curve.flows.nodes.neg_log_admission[node] = neg_log_admission


@kernel
def _save(curve: Continuation) -> float:
    """Count a Newton step and record where it starts. Returns the step's largest absolute entry."""
    flows, longest = curve.flows, 0.0
    flows.state[NEWTON_STEPS] += 1
    row = int(flows.state[NEWTON_STEPS])
    for node in range(curve.saved.size):
        curve.saved[node] = flows.nodes.neg_log_admission[node]
        longest = max(longest, abs(flows.nodes.change[node]))
        if row < curve.history.shape[0]:
            for kind in range(flows.classes.offered.shape[0]):
                curve.history[row, node] += flows.classes.offered[kind, node]
    return longest


@kernel
def _move(curve: Continuation, start: Floats, share: float, direction: Floats) -> None:
    for node in range(start.size):
        curve.flows.nodes.neg_log_admission[node] = max(start[node] + share * direction[node], 0.0)


@routine
def relax(network: FlatNetwork, curve: Continuation, share: float, steps: int) -> float:
    """Damped substitution: move y the fraction `share` of the way to F(y), `steps` times.

    `evaluate` must have been called at the present y. Returns the final residual.
    """
    nodes = curve.flows.nodes
    for _ in range(steps):
        if curve.flows.state[RESIDUAL] < math.inf:
            _move(curve, nodes.neg_log_admission, share, nodes.residual)
            evaluate(network, curve.flows, FULL_PRECISION)
    return float(curve.flows.state[RESIDUAL])


@routine
def solve_at_attempts(network: FlatNetwork, curve: Continuation, tolerance: float) -> bool:
    """Newton's method from the present y, with a backtracking line search. True if it converges.

    Where the line search fails, it takes some steps of damped substitution instead.
    """
    flows, accuracy = curve.flows, max(1e-2 * tolerance, FULL_PRECISION)
    residual = evaluate(network, flows, accuracy)
    for _ in range(_MOST_STEPS):
        if residual <= tolerance or residual == math.inf:
            break
        newton_direction(network, flows, min(max(residual, 0.1 * tolerance / residual, 1e-6), 1e-2))
        share, before = _LONGEST_STEP / max(_save(curve), _LONGEST_STEP), residual
        for _ in range(6):
            _move(curve, curve.saved, share, flows.nodes.change)
            residual = evaluate(network, flows, accuracy)
            if residual < (1.0 - 0.25 * share) * before or residual <= _ROUNDING:
                break
            share *= 0.4
        else:
            _move(curve, curve.saved, 0.0, curve.saved)
            evaluate(network, flows, accuracy)
            residual = relax(network, curve, DAMPING, 12)
        if 0.5 * before < residual <= _ROUNDING:
            return True
    return residual <= tolerance


@kernel
def _break_symmetry(values: Floats, size: float) -> None:
    """Fill `values` with irregular numbers in [0, `size`), so that symmetric nodes differ."""
    for node in range(values.size):
        values[node] = size * ((node + 1) ** 2 * GOLDEN % 1.0)


@routine
def solve_with_losses(network: FlatNetwork, curve: Continuation) -> bool:
    """Solve a network that loses its blocked customers. True if the iteration converges.

    Newton's method can converge to an unstable fixed point between two stable ones. If I − F′ shows
    a negative eigenvalue at the solution, the iteration restarts from a slightly asymmetric, nearly
    empty network with damped substitution, which unstable points repel. Newton then finishes.
    """
    flows, settled = curve.flows, False
    for attempt in range(2):
        settled = solve_at_attempts(network, curve, FULL_PRECISION)
        if attempt or not settled:
            break
        # This solve only probes the eigenvalues. A symmetric right-hand side could miss some.
        _break_symmetry(flows.nodes.residual, 1.0)
        if not newton_direction(network, flows, 1e-4):
            break
        _break_symmetry(flows.nodes.neg_log_admission, 1e-3)
        evaluate(network, flows, FULL_PRECISION)
        relax(network, curve, DAMPING, 300)
    return settled
