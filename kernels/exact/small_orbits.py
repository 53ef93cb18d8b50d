"""The exact chain of a small network with an orbit, at many points, in dense matrices.

The methods are those of `_engines/exact/orbits.py`. At each point they fill in a row of
`OrbitSolutions`.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats
from fastqn.kernels.exact.truncation import tail_error
from fastqn.kernels.jit import kernel, routine, step
from fastqn.kernels.linear_algebra.markov import (
    Transitions,
    assemble,
    eliminate,
    occupation_times,
    steady_state,
)
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear, set_scaled

# The matrices of the rates that keep, raise and lower the orbit's size, and then scratch.
LEVEL, UP, DOWN, _RATES, _RETURNS, _RISES, _FALLS, _FIRST_UP, _FIRST_DOWN, _FIRST_LEVEL = range(10)
_NEGLIGIBLE = 1e-150
_MOST_DOUBLINGS, _FIRST_TOP = 60, 24


class Matrices(NamedTuple):
    """`entries` is the memory of `blocks`. `ratios` has room for a matrix for each orbit size."""

    blocks: Floats
    entries: Floats
    ratios: Floats
    vectors: Floats


def new_matrices(states: int) -> Matrices:
    # Pages that are never written cost no memory.
    blocks, ratios = np.empty((10, states, states)), np.empty((2**22 // states**2, states, states))
    return Matrices(blocks, blocks.reshape(-1), ratios, np.empty((3, states)))


class OrbitSolutions(NamedTuple):
    """Each state's probability, and that probability times the number of customers who retry.

    `error` is a relative error, which is infinite if the chain was not solved.
    """

    plain: Floats
    retrying: Floats
    orbit_size: Floats
    error: Floats


@step
def _sum(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@routine
def _copy(target: Floats, source: Floats) -> None:
    for row in range(len(target)):
        set_scaled(target[row], 1.0, source[row])


@routine
def _add_row_product(total: Floats, scale: float, row: Floats, matrix: Floats) -> None:
    for index in range(row.size):
        if row[index] > _NEGLIGIBLE:
            add_scaled(total, scale * row[index], matrix[index])


@routine
def _add_product(total: Floats, scale: float, left: Floats, right: Floats) -> None:
    for row in range(len(total)):
        _add_row_product(total[row], scale, left[row], right)


@routine
def _times_after(times: Floats, inflows: Floats, factors: Floats) -> None:
    _copy(times, inflows)
    for row in range(len(times)):
        if _sum(times[row]) > 0.0:
            occupation_times(factors, times[row])


@step
def _reduce(work: Matrices) -> bool:
    """Cyclic reduction, which leaves the rates within a level in _RETURNS. False if it fails."""
    blocks, leak = work.blocks, work.vectors[0]
    level = blocks[LEVEL]
    up = blocks[UP]
    down = blocks[DOWN]
    rises = blocks[_RISES]
    falls = blocks[_FALLS]
    _copy(blocks[_RETURNS], level)
    first = math.nan
    for _ in range(_MOST_DOUBLINGS):
        largest = 0.0
        for state in range(leak.size):
            largest = max(largest, _sum(up[state]))
            leak[state] = _sum(up[state]) + _sum(down[state])
        first = largest if math.isnan(first) else first
        if largest <= 1e-17 * first:
            return True
        _copy(blocks[_RATES], level)
        eliminate(blocks[_RATES], leak.size, leak)
        _times_after(rises, up, blocks[_RATES])
        _times_after(falls, down, blocks[_RATES])
        _add_product(blocks[_RETURNS], 1.0, rises, down)
        _add_product(level, 1.0, rises, down)
        _add_product(level, 1.0, falls, up)
        for times, moves in ((rises, up), (falls, down)):
            _copy(blocks[_RATES], moves)
            for state in range(leak.size):
                clear(moves[state])
            _add_product(moves, 1.0, times, blocks[_RATES])
    return False


@step
def _solve_constant(work: Matrices, out: OrbitSolutions, point: int) -> float:
    blocks, leak, later = work.blocks, work.vectors[0], work.vectors[1]
    plain, waiting, ratio = out.plain[point], out.retrying[point], blocks[_RISES]
    for kept, block in ((_FIRST_LEVEL, LEVEL), (_FIRST_UP, UP), (_FIRST_DOWN, DOWN)):
        _copy(blocks[kept], blocks[block])
    if not _reduce(work):
        return math.inf
    for state in range(leak.size):
        leak[state] = _sum(blocks[_FIRST_DOWN][state])
    eliminate(blocks[_RETURNS], leak.size, leak)
    _times_after(ratio, blocks[_FIRST_UP], blocks[_RETURNS])
    _add_product(blocks[_FIRST_LEVEL], 1.0, ratio, blocks[_FIRST_DOWN])
    steady_state(blocks[_FIRST_LEVEL], plain.size, plain)
    clear(waiting)
    _add_row_product(waiting, 1.0, plain, ratio)
    # The sum of the ratio's powers is the fundamental matrix of a chain with those rates.
    for state in range(leak.size):
        leak[state] = 1.0 - _sum(ratio[state])
    eliminate(ratio, leak.size, leak)
    occupation_times(ratio, waiting)
    add_scaled(plain, 1.0, waiting)
    set_scaled(waiting, 1.0 / _sum(plain), waiting)
    set_scaled(plain, 1.0 / _sum(plain), plain)
    set_scaled(later, 1.0, waiting)
    occupation_times(ratio, later)
    out.orbit_size[point] = size = _sum(later)
    return 1e-15 * size if size >= 0.0 else math.inf


@step
def _solve_truncated(
    work: Matrices, out: OrbitSolutions, point: int, top: int
) -> tuple[float, float]:
    """Returns the probability of a level near `top`, and the ratio of successive ones there."""
    blocks = work.blocks
    leak = work.vectors[0]
    chances = work.vectors[1]
    following = work.vectors[2]
    rates, plain, retrying = blocks[_RATES], out.plain[point], out.retrying[point]
    _copy(rates, blocks[LEVEL])
    for state in range(leak.size):
        add_scaled(rates[state], 1.0, blocks[UP][state])
    for size in range(top, 0, -1):
        for state in range(leak.size):
            leak[state] = size * _sum(blocks[DOWN][state])
        eliminate(rates, leak.size, leak)
        _times_after(work.ratios[size - 1], blocks[UP], rates)
        _copy(rates, blocks[LEVEL])
        _add_product(rates, float(size), work.ratios[size - 1], blocks[DOWN])
    steady_state(rates, chances.size, chances)
    set_scaled(plain, 1.0, chances)
    clear(retrying)
    upper, lower, near, far, mass = top - top // 16 - 2, top - top // 8 - 4, 0.0, 0.0, 0.0
    for size in range(1, top + 1):
        clear(following)
        _add_row_product(following, 1.0, chances, work.ratios[size - 1])
        chances, following, mass = following, chances, _sum(following)
        add_scaled(plain, 1.0, chances)
        add_scaled(retrying, float(size), chances)
        near, far = mass if size == upper else near, mass if size == lower else far
    total = _sum(plain)
    set_scaled(plain, 1.0 / total, plain)
    set_scaled(retrying, 1.0 / total, retrying)
    out.orbit_size[point] = _sum(retrying)
    return max(near, mass) / total, (near / far) ** (1 / (upper - lower)) if near > 0.0 else 0.0


@kernel
def solve_orbits(
    transitions: Transitions,
    factors: Floats,
    classical: bool,
    tolerance: float,
    work: Matrices,
    out: OrbitSolutions,
) -> None:
    """Solve the chain for each row of `factors`. It must be stable."""
    for point in range(factors.shape[0]):
        assemble(transitions, factors[point], work.entries)
        error, top = math.inf if classical else _solve_constant(work, out, point), _FIRST_TOP
        while classical and top < len(work.ratios):
            chance, decay = _solve_truncated(work, out, point, top)
            if not math.isfinite(chance + decay):
                break
            tail, more = tail_error(chance, decay, top, out.orbit_size[point], tolerance)
            if not more:
                error = tail
                break
            top += more
        out.error[point] = error
