"""Chooses a chain's solver by its estimated work, and refuses one that costs too much."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from fastqn._engines.exact.chain import Blocks
from fastqn._engines.exact.elimination import LevelElimination
from fastqn._engines.exact.level_grid import LevelGrid, pool_grid
from fastqn._engines.exact.markov import stationary
from fastqn._engines.exact.orbits import MOST_WORK, SolvedChain, require_work
from fastqn._engines.exact.segments import constant_orbit, reduction_work
from fastqn._errors import ConvergenceError, InputError
from fastqn._memory import require_memory
from fastqn._progress import Progress

# Iteration is not considered where elimination takes less work than this.
_RELAXED_FROM = 1e7
# The orbit's sizes at which solvers are compared, and that the first small grid has.
_USUAL_LEVELS, _FIRST_LEVELS = 200, 32
# Up to these numbers of states and this work, all the sizes are solved at once, as a band.
_MOST_GRID_STATES, _MOST_GRID_WORK = 44, 3e8
# An iteration that stalls with a smaller error than this is accepted if nothing else fits.
_STALLED_ERROR = 1e-7


def least_work(states: float, moves: float, has_orbit: bool) -> float:
    """A low estimate of the work to build and solve a chain with this many states and moves.

    For one exponential queue, whose solver is far faster, leave `has_orbit` false.
    """
    return 5e2 * states + (4e3 if has_orbit else 3e2) * moves


def solve_blocks(
    blocks: Blocks, columns: Any, tolerance: float, budget: float, report: Progress | None = None
) -> SolvedChain:
    """The steady means of the `columns`, which are a sparse matrix with a row for each state.

    Raises an `InputError` if that would take more work than the `budget`, or too much memory. The
    chain must be stable.
    """
    states, constant = blocks.held.size, blocks.most_retrying == 1
    if not blocks.up.data.any():
        return without_orbit(blocks, tolerance, budget, report).of(columns)
    if _is_one_queue(blocks):
        return _one_queue(blocks, tolerance, budget).of(columns)
    if not constant and states <= _MOST_GRID_STATES and _RELAXED_FROM:
        with suppress(InputError):
            window = range(_FIRST_LEVELS), range(states)
            grid = LevelGrid(blocks, *window, tolerance, min(budget, _MOST_GRID_WORK))
            return grid.solved().of(columns)
    elimination = LevelElimination(blocks, tolerance, report)
    reduction = reduction_work(states) if constant else math.inf

    def work(levels: int) -> float:
        return min(reduction, elimination.work * max(levels, _USUAL_LEVELS))

    def eliminate(budget: float) -> SolvedChain:
        if reduction > 3 * _USUAL_LEVELS * elimination.work:
            return elimination.means(columns, budget)
        return constant_orbit(blocks, tolerance, budget, report).of(columns)

    return _cheaper(blocks, eliminate, work, tolerance, budget, report, columns)


def without_orbit(
    blocks: Blocks, tolerance: float, budget: float, report: Progress | None = None
) -> SolvedChain:
    """The probability of each state of a chain that has only the moves in `level`."""
    rates, states = blocks.level, blocks.held.size
    # The states that hold the same number separate the chain, and so fill the factors.
    width = float(np.bincount(blocks.held).max())
    work = states * (1e3 + 15 * width) + 2 * width**3

    def eliminate(budget: float) -> SolvedChain:
        require_work(work, budget, None, states)
        require_memory(2e3 * states + 150 * width**2, "the exact chain", "use simulate")
        chances = stationary(rates)
        leaving = chances * rates.sum(axis=1)
        error = float(np.abs(chances @ rates - leaving).sum() / max(leaving.sum(), 1e-300))
        how = "sparse chain", 1, error
        return SolvedChain(chances, 0 * chances, 0.0, *how, chances, lambda: chances[None])

    return _cheaper(blocks, eliminate, lambda _: work, tolerance, budget, report)


def _cheaper(
    blocks: Blocks,
    eliminate: Callable[[float], SolvedChain],
    work: Callable[[int], float],
    tolerance: float,
    budget: float,
    report: Progress | None,
    columns: Any = None,
) -> SolvedChain:
    """Iterate if that looks cheaper, but only until it has cost as much as elimination would.

    `eliminate` takes a budget, and `work` estimates its cost for a number of the orbit's sizes.
    """
    if work(0) < _RELAXED_FROM:
        return eliminate(budget)
    from fastqn._engines.exact.gauss_seidel import Relaxation, usual_work

    # The iteration follows only the start of a constant-rate orbit's tail.
    sizes = _USUAL_LEVELS // (3 if blocks.most_retrying == 1 else 1)
    if _RELAXED_FROM and work(0) < usual_work(blocks, sizes):
        return eliminate(budget)
    relaxation = Relaxation(blocks, budget, work if _RELAXED_FROM else lambda _: math.inf, report)
    try:
        found = relaxation.solve(tolerance)
    except InputError:
        return eliminate(budget - relaxation.spent)
    if found and columns is not None:
        found = found.of(columns)
    # No solver is surer of a long tail than rounding allows.
    if found and found.error <= max(tolerance, 1e-13 * (1 + found.orbit_size)):
        return found
    try:
        return eliminate(budget - relaxation.spent)
    except InputError:
        if found and found.error <= _STALLED_ERROR:
            return found
        if relaxation.outrun or budget < MOST_WORK:
            raise
    raise ConvergenceError(
        f"the chain of {blocks.held.size:,} states did not converge, as its rates lie too far "
        "apart or the load is too near its limit, and it is too large to eliminate; use simulate"
    )


def _is_one_queue(blocks: Blocks) -> bool:
    """Whether a state is only the number held, which changes by one at a time."""
    if blocks.held.size < 2 or not np.array_equal(blocks.held, np.arange(blocks.held.size)):
        return False
    for block, steps in zip(blocks[:3], ((-1, 0, 1), (-1, 0), (0, 1)), strict=True):
        if sum(np.count_nonzero(block.diagonal(step)) for step in steps) < block.count_nonzero():
            return False
    return bool(blocks.level.diagonal(1).all() and (blocks.level + blocks.up).diagonal(-1).all())


def _one_queue(blocks: Blocks, tolerance: float, budget: float) -> SolvedChain:
    level, up, down = blocks[:3]
    arrival_rate, admits = float(up.diagonal()[-1]), down.diagonal(1)
    nobody_leaves = up.count_nonzero() == 1 and down.count_nonzero() == admits.size
    steady = np.append(level.diagonal(1) - arrival_rate, arrival_rate * (admits - admits[0]))
    if not (nobody_leaves and admits.all() and np.abs(steady).max() <= 1e-15 * arrival_rate):
        return pool_grid(blocks, tolerance, budget).solved()
    from fastqn._engines.exact.single_queue import solve_queue

    rates = arrival_rate, blocks.retrial_rate * float(admits[0]), np.append(0, level.diagonal(-1))
    found = solve_queue(*rates, blocks.most_retrying > 1, tolerance, budget)
    return found._replace(
        retrying=found.retrying / admits[0],
        joint=lambda: pool_grid(blocks, tolerance, MOST_WORK).joint(),
    )
