"""Chooses the solver for a network's chain, and refuses a chain that would cost too much."""

from typing import Any

import numpy as np

from fastqn._engines.exact import orbits
from fastqn._engines.exact.chain import NodeChain
from fastqn._engines.exact.orbits import SolvedChain, require_work
from fastqn._engines.exact.sizes import require_size, widest_slice
from fastqn._models.failures import can_lose, fills_an_orbit
from fastqn._models.usage import queues_in_use
from fastqn.kernels.arrays import CLASSICAL, FlatNetwork
from fastqn.kernels.exact.state_space import IS_DELIVERED, ON_IMPATIENCE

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
    """The steady means of the `columns`, which are a sparse matrix with a row for each state."""
    network, arrival_rate = chain.network, float(chain.network.traffic.arrival_rate[0])
    classical, loses = network.retries.policy == CLASSICAL, can_lose(network.retries)
    if not fills_an_orbit(network):
        return orbits.without_orbit(chain.matrix(~chain.retried)).of(columns)
    if np.count_nonzero(chain.number.any(axis=0)) == 1:
        if loses or (chain.moves["event"] == ON_IMPATIENCE).any():
            from fastqn._engines.exact.level_grid import pool_grid

            return pool_grid(chain.blocks(), tolerance, budget).solved().of(columns)
        from fastqn._engines.exact.single_queue import solve_queue

        rates = arrival_rate, float(network.retries.rate[0])
        exits = chain.leaving(chain.moves["outcome"] == IS_DELIVERED)
        return solve_queue(*rates, exits, classical, tolerance, budget).of(columns)
    if not classical:
        return orbits.constant_orbit(chain.blocks()).of(columns)
    if chain.size >= _RELAXED_FROM and not loses:
        from fastqn._engines.exact.gauss_seidel import RelaxedOrbit

        if relaxed := RelaxedOrbit(chain, budget).solve(tolerance):
            return relaxed.of(columns)
    return orbits.ClassicalOrbit(chain.blocks(), arrival_rate, tolerance, budget).means(columns)
