"""Chooses the solver for a network's chain, and refuses a chain that would cost too much."""

from typing import Any

import numpy as np

from fastqn._engines.exact import orbits
from fastqn._engines.exact.chain import Blocks, NodeChain
from fastqn._engines.exact.level_grid import LevelGrid, pool_grid
from fastqn._engines.exact.orbits import MOST_WORK, SolvedChain, require_work
from fastqn._engines.exact.single_queue import solve_queue
from fastqn._engines.exact.sizes import require_size, widest_slice
from fastqn._models.failures import fills_an_orbit
from fastqn._models.usage import queues_in_use
from fastqn._progress import Progress
from fastqn.kernels.arrays import CLASSICAL, FlatNetwork

# With at least this many states, Gauss–Seidel iteration is tried first for a classical orbit.
_RELAXED_FROM = 64


def affordable_chain(network: FlatNetwork, budget: float) -> NodeChain:
    """The chain, or an `InputError` if even a low estimate of its solution exceeds the budget."""
    queues, has_orbit = int(queues_in_use(network).sum()), fills_an_orbit(network)
    size = require_size(network, dense=has_orbit and queues > 1)
    if not has_orbit:
        tagged = size * network.nodes.buffer.sum() / 2 * (network.routing.target.size > 0)
        work = size * (3e3 + widest_slice(network) ** 2) + 1e3 * tagged * queues
    elif network.retries.policy == CLASSICAL or queues == 1:
        work = 1e3 * size * queues
    else:
        work = 6.0 * size**3
    require_work(work, budget, None, size)
    return NodeChain(network, size)


def solve_chain(chain: NodeChain, columns: Any, tolerance: float, budget: float) -> SolvedChain:
    blocks = chain.blocks()
    if not fills_an_orbit(chain.network):
        blocks = blocks._replace(level=chain.matrix(~chain.retried), up=0 * blocks.up)
    elif blocks.most_retrying > 1 and chain.size >= _RELAXED_FROM and not _is_one_queue(blocks):
        from fastqn._engines.exact.gauss_seidel import RelaxedOrbit
        from fastqn._models.failures import can_lose

        if not can_lose(chain.network.retries) and (
            relaxed := RelaxedOrbit(chain, budget).solve(tolerance)
        ):
            return relaxed.of(columns)
    return solve_blocks(blocks, columns, tolerance, budget)


def least_work(states: float, moves: float, has_orbit: bool) -> float:
    """A low estimate of the work to build and solve a chain with this many states and moves."""
    return 1e3 * states + (1e3 if has_orbit else 2e2) * moves


def solve_blocks(
    blocks: Blocks, columns: Any, tolerance: float, budget: float, report: Progress | None = None
) -> SolvedChain:
    """The steady means of the `columns`, which are a sparse matrix with a row for each state.

    Raises an `InputError` if that would take more work than the `budget`.
    """
    states = blocks.held.size
    if not blocks.up.data.any():
        return orbits.without_orbit(blocks.level).of(columns)
    if _is_one_queue(blocks):
        return _one_queue(blocks, tolerance, budget).of(columns)
    if blocks.most_retrying == 1:
        require_work(3.0 * states**3, budget, None, states)
        return orbits.constant_orbit(blocks, tolerance).of(columns)
    found = orbits.ClassicalOrbit(blocks, tolerance, budget).means(columns)
    window = range(found.iterations + 1), range(states)
    return found._replace(joint=lambda: LevelGrid(blocks, *window, tolerance, MOST_WORK).joint())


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
    rates = arrival_rate, blocks.retrial_rate * float(admits[0]), np.append(0, level.diagonal(-1))
    found = solve_queue(*rates, blocks.most_retrying > 1, tolerance, budget)
    return found._replace(
        retrying=found.retrying / admits[0],
        joint=lambda: pool_grid(blocks, tolerance, MOST_WORK).joint(),
    )
