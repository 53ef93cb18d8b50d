"""A small network's chain, whether it is small enough, and its exact load limit."""

import math
from functools import cached_property, reduce

import numpy as np
from scipy import sparse, special

from fastqn._engines.exact.markov import stationary
from fastqn._engines.exact.orbits import (
    MOST_WORK,
    ClassicalOrbit,
    ConstantOrbit,
    Losses,
    SolvedChain,
    require_work,
)
from fastqn._engines.exact.phases import GeneratorBlocks, Phases
from fastqn._errors import InputError
from fastqn._models.failures import can_lose
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.sharing import nodes_with_policy
from fastqn._models.usage import log_phases, queues_in_use, states_by_total
from fastqn.kernels.arrays import CLASSICAL, CONSTANT, LOST, FlatNetwork

# With an orbit, a dozen dense matrices over the phases must fit in 4 GB.
MOST_WITH_ORBIT = 5000
# Without an orbit the matrix is sparse. Its factors have about (phases) × (the largest number of
# phases with the same total of customers) entries, which _MOST_FILL limits. _MOST_ENTRIES limits
# phases × queues.
_MOST_PHASES, _MOST_FILL, _MOST_ENTRIES = 2_000_000, 200_000_000, 50_000_000
# With at least this many phases, Gauss–Seidel iteration is tried first for a classical orbit.
_RELAXED_FROM = 64


def _widest_slice(network: FlatNetwork) -> float:
    """The largest number of phases with the same total of customers."""
    has_policy, by_total = nodes_with_policy(network), []
    for node, queues in enumerate(queues_in_use(network)):
        if queues and has_policy[node]:
            counts = states_by_total(network, node)
            share = states_by_total(network, node, of_shared=True).sum() / counts.sum()
            by_total.append(counts * min(share, 1.0))
        elif queues:
            by_total.append(
                special.comb(np.arange(network.nodes.buffer[node] + 1) + queues - 1, queues - 1)
            )
    return float(reduce(np.convolve, by_total).max())


def size_problem(network: FlatNetwork, dense: bool) -> str | None:
    """The reason why the chain is too large, or None if it is not.

    `dense` says whether the orbit's levels are to be solved, which needs dense matrices unless the
    network is one queue.
    """
    dense = dense and queues_in_use(network).sum() > 1
    digits = log_phases(network) / math.log(10)
    size = round(10 ** min(digits, 18))
    found = f"its nodes have {f'{size:,}' if digits < 12 else f'about 1e{digits:.0f}'} states"
    most = MOST_WITH_ORBIT if dense else _MOST_PHASES
    if size > (most := min(most, _MOST_ENTRIES // network.nodes.servers.size)):
        return f"{found}, and the exact method takes {most:,}"
    if size * _widest_slice(network) > _MOST_FILL:
        return f"{found}, too closely linked for the exact method to factor"
    return None


def _least_work(network: FlatNetwork) -> float:
    """A low estimate of the work of solving the chain, before any of it is built."""
    size, queues = math.exp(log_phases(network)), int(queues_in_use(network).sum())
    if network.retries.policy == LOST:
        tagged = size * network.nodes.buffer.sum() / 2 * (network.routing.target.size > 0)
        return float(size * (3e3 + _widest_slice(network) ** 2) + 1e3 * tagged * queues)
    return 6 * size**3 if network.retries.policy == CONSTANT and queues > 1 else 1e3 * size * queues


class SmallNetwork:
    """A network's exact chain. Without `solving`, only its size for `margin` is checked.

    A chain whose solution would take more work than `budget` is refused with an `InputError`, as
    soon as that is known.
    """

    def __init__(self, model: Model, solving: bool, budget: float = MOST_WORK) -> None:
        self.model, self._budget = as_network(model), budget
        self.flat = flat = self.model._flat
        if problem := size_problem(flat, solving and flat.retries.policy != LOST):
            raise InputError(f"this model is out of reach: {problem}; use simulate")
        if solving:
            require_work(_least_work(flat), budget, None, round(math.exp(log_phases(flat))))
        self.phases = Phases(flat)
        self.arrival_rate = self.model._total_rate

    @cached_property
    def blocks(self) -> GeneratorBlocks:
        return GeneratorBlocks(self.phases)

    def _saturated_output(self, arrival_rate: float) -> float:
        """The throughput with an infinite orbit, which drains if this exceeds the arrival rate."""
        flat, down = self.flat, self.blocks.down
        level, up = self.blocks.at(arrival_rate)
        exits = np.repeat(flat.routing.exit, np.diff(flat.nodes.first_queue))
        output = self.phases.busy @ (flat.nodes.service_rate * exits)
        if flat.retries.policy != CLASSICAL:
            chances = stationary(level + up + flat.retries.rate[0] * down)
            if not can_lose(flat.retries):
                return float(chances @ output)
            # Those who give up leave too, so the output is the input plus the orbit's shrinking.
            return arrival_rate + float((chances @ (flat.retries.rate[0] * down - up)).sum())
        # An infinite classical orbit at once fills any free place in a node that retrials enter. So
        # only the phases that admit no retrial are kept, and `filled` maps the others to them.
        admits = down.sum(axis=1)
        filled = sparse.diags_array(1.0 * (admits == 0))
        filled += sparse.diags_array(1 / np.where(admits, admits, 1.0)) @ down
        kept = np.flatnonzero(admits == 0)
        moves = (level + up)[kept] @ filled
        # Under a dynamic threshold, one departure can let in several retrials.
        while (moves @ admits).any():
            moves = moves @ filled
        return float(stationary(moves[:, kept]) @ output[kept])

    def margin(self, arrival_rate: float) -> float:
        """The relative excess of the saturated throughput over the arrival rate."""
        return self._saturated_output(arrival_rate) / arrival_rate - 1

    def chain(self, tolerance: float) -> SolvedChain:
        """The solver for this network's kind of orbit."""
        one_queue = self.flat.retries.policy != LOST and queues_in_use(self.flat).sum() == 1
        if one_queue and (self.model._gives_up or self.model._has_policy):
            from fastqn._engines.exact.level_grid import pool_grid

            return pool_grid(self.flat, self.blocks, tolerance, self._budget)
        if one_queue:
            from fastqn._engines.exact.single_queue import QueueOrbit

            return QueueOrbit(self.flat, self.phases.busy, tolerance, self._budget)
        level, up = self.blocks.at(self.arrival_rate)
        if self.flat.retries.policy == LOST:
            return Losses(level + up)
        blocks = level, up, self.blocks.down, float(self.flat.retries.rate[0])
        if self.flat.retries.policy == CONSTANT:
            return ConstantOrbit(*blocks)
        if self.phases.size >= _RELAXED_FROM and not can_lose(self.flat.retries):
            from fastqn._engines.exact.gauss_seidel import RelaxedOrbit

            relaxed = RelaxedOrbit(self.phases, self.blocks, tolerance, self._budget)
            if relaxed.converged:
                return relaxed
        return ClassicalOrbit(*blocks, self.arrival_rate, tolerance, self._budget)
