"""Newton's method on y for a network with several classes, at one rate of attempts.

Its loops, and those of `load_curve`, are routines rather than kernels: a single solve runs them as
Python, where Ctrl-C gets through, and a sweep compiles them into its loop.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import FlatNetwork, Floats
from fastqn.kernels.classes import ITERATIONS, RESIDUAL, Mix, evaluate, new_mix, newton_direction
from fastqn.kernels.jit import kernel, routine

EXACT = 1e-15
DAMPING = 0.25
# A residual this small is accepted once it stops falling: what is left is rounding.
_ROUNDING = 1e-10
_MOST_STEPS = 200
_LONGEST_STEP = 3.0
GOLDEN = (3 - math.sqrt(5)) / 2


class Walk(NamedTuple):
    """The iteration, and y at its last two points on the curve, whose log rates are `at`.

    Each Newton step writes its offered rates to the next row of `history`, while there is one.
    """

    mix: Mix
    at: Floats
    past: Floats
    saved: Floats
    history: Floats


def new_walk(network: FlatNetwork, history_rows: int = 0) -> Walk:
    size = network.nodes.buffer.size
    past, history = np.zeros((2, size)), np.zeros((history_rows, size))
    return Walk(new_mix(network), np.full(2, np.nan), past, np.zeros(size), history)


@kernel
def start_at(walk: Walk, hindrance: float) -> None:
    """Forget the curve, and set every node's y: 0 for an empty network."""
    walk.at[0] = walk.at[1] = math.nan
    for node in range(walk.saved.size):
        walk.mix.nodes.hindrance[node] = hindrance


@kernel
def _save(walk: Walk) -> float:
    """Count an iteration and keep its y. Returns the largest entry of the Newton step."""
    mix, longest = walk.mix, 0.0
    mix.state[ITERATIONS] += 1
    row = int(mix.state[ITERATIONS])
    for node in range(walk.saved.size):
        walk.saved[node] = mix.nodes.hindrance[node]
        longest = max(longest, abs(mix.nodes.change[node]))
        if row < walk.history.shape[0]:
            for kind in range(mix.classes.offered.shape[0]):
                walk.history[row, node] += mix.classes.offered[kind, node]
    return longest


@kernel
def _move(walk: Walk, start: Floats, share: float, direction: Floats) -> None:
    for node in range(start.size):
        walk.mix.nodes.hindrance[node] = max(start[node] + share * direction[node], 0.0)


@routine
def relax(network: FlatNetwork, walk: Walk, share: float, steps: int) -> float:
    """Move y that share of the way to F(y), several times. `evaluate` must be up to date."""
    nodes = walk.mix.nodes
    for _ in range(steps):
        if walk.mix.state[RESIDUAL] < math.inf:
            _move(walk, nodes.hindrance, share, nodes.residual)
            evaluate(network, walk.mix, EXACT)
    return float(walk.mix.state[RESIDUAL])


@routine
def settle(network: FlatNetwork, walk: Walk, tolerance: float) -> bool:
    """Newton's method from the present y, with a line search and damped substitution behind it."""
    mix, accuracy = walk.mix, max(1e-2 * tolerance, EXACT)
    residual = evaluate(network, mix, accuracy)
    for _ in range(_MOST_STEPS):
        if residual <= tolerance or residual == math.inf:
            break
        newton_direction(network, mix, min(max(residual, 0.1 * tolerance / residual, 1e-6), 1e-2))
        share, before = _LONGEST_STEP / max(_save(walk), _LONGEST_STEP), residual
        for _ in range(6):
            _move(walk, walk.saved, share, mix.nodes.change)
            residual = evaluate(network, mix, accuracy)
            if residual < (1.0 - 0.25 * share) * before or residual <= _ROUNDING:
                break
            share *= 0.4
        else:
            _move(walk, walk.saved, 0.0, walk.saved)
            evaluate(network, mix, accuracy)
            residual = relax(network, walk, DAMPING, 12)
        if 0.5 * before < residual <= _ROUNDING:
            return True
    return residual <= tolerance


@kernel
def _scramble(values: Floats, size: float) -> None:
    """Values up to `size` that no symmetry of a network shares."""
    for node in range(values.size):
        values[node] = size * ((node + 1) ** 2 * GOLDEN % 1.0)


@routine
def settle_losses(network: FlatNetwork, walk: Walk) -> bool:
    """Newton can land on the unstable balance between two stable ones; damped steps cannot."""
    mix, settled = walk.mix, False
    for attempt in range(2):
        settled = settle(network, walk, EXACT)
        if attempt or not settled:
            break
        _scramble(mix.nodes.residual, 1.0)
        if not newton_direction(network, mix, 1e-4):
            break
        _scramble(mix.nodes.hindrance, 1e-3)
        evaluate(network, mix, EXACT)
        relax(network, walk, DAMPING, 300)
    return settled
