"""A small network's chain, whether it is small enough, and its exact load limit."""

import math
from functools import reduce

import numpy as np
from scipy import sparse, special

from fastqn._engines.exact.markov import stationary
from fastqn._engines.exact.orbits import ClassicalOrbit, ConstantOrbit, Losses, SolvedChain
from fastqn._engines.exact.phases import GeneratorBlocks, Phases
from fastqn._errors import InputError
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.usage import log_phases, queues_in_use
from fastqn.kernels.arrays import CLASSICAL, LOST, FlatNetwork

# With an orbit, a dozen dense matrices over the phases must fit in 4 GB.
MOST_WITH_ORBIT = 5000
# Without an orbit the matrix is sparse. Its factors have about (phases) × (the largest number of
# phases with the same total of customers) entries, which _MOST_FILL limits. _MOST_ENTRIES limits
# phases × queues.
_MOST_PHASES, _MOST_FILL, _MOST_ENTRIES = 2_000_000, 200_000_000, 50_000_000
# With at least this many phases, Gauss–Seidel iteration is tried first for a classical orbit.
_RELAXED_FROM = 64


def size_problem(network: FlatNetwork, dense: bool) -> str | None:
    """The reason why the chain is too large, or None if it is not.

    `dense` says whether the orbit's levels are to be solved, which needs dense matrices.
    """
    digits = log_phases(network) / math.log(10)
    size = round(10 ** min(digits, 18))
    found = f"its nodes have {f'{size:,}' if digits < 12 else f'about 1e{digits:.0f}'} states"
    most = MOST_WITH_ORBIT if dense else _MOST_PHASES
    if size > (most := min(most, _MOST_ENTRIES // network.nodes.servers.size)):
        return f"{found}, and the exact method takes {most:,}"
    by_total = [
        special.comb(np.arange(places + 1) + queues - 1, queues - 1)
        for places, queues in zip(network.nodes.buffer, queues_in_use(network), strict=True)
        if queues
    ]
    if size * reduce(np.convolve, by_total).max() > _MOST_FILL:
        return f"{found}, too closely linked for the exact method to factor"
    return None


class SmallNetwork:
    """A network's exact chain. Without `solving`, only its size for `margin` is checked."""

    def __init__(self, model: Model, solving: bool) -> None:
        self.model = as_network(model)
        self.flat = flat = self.model._flat
        if problem := size_problem(flat, solving and flat.policy != LOST):
            raise InputError(f"this model is out of reach: {problem}; use simulate")
        self.phases = Phases(flat)
        self._blocks = GeneratorBlocks(self.phases)
        self.arrival_rate = self.model._total_rate

    def _saturated_output(self, arrival_rate: float) -> float:
        """The throughput with an infinite orbit, which drains if this exceeds the arrival rate."""
        flat, down = self.flat, self._blocks.down
        level, up = self._blocks.at(arrival_rate)
        exits = np.repeat(flat.routing.exit, np.diff(flat.nodes.first_queue))
        output = self.phases.busy @ (flat.nodes.service_rate * exits)
        if flat.policy != CLASSICAL:
            return float(stationary(level + up + flat.orbit_rate[0] * down) @ output)
        # An infinite classical orbit at once fills any free place in a node that retrials enter. So
        # only the phases that admit no retrial are kept, and `filled` maps the others to them.
        admits = down.sum(axis=1)
        filled = sparse.diags_array(1.0 * (admits == 0))
        filled += sparse.diags_array(1 / np.where(admits, admits, 1.0)) @ down
        kept = np.flatnonzero(admits == 0)
        return float(stationary(((level + up)[kept] @ filled)[:, kept]) @ output[kept])

    def margin(self, arrival_rate: float) -> float:
        """The relative excess of the saturated throughput over the arrival rate."""
        return self._saturated_output(arrival_rate) / arrival_rate - 1

    def chain(self, tolerance: float) -> SolvedChain:
        """The solver for this network's kind of orbit."""
        level, up = self._blocks.at(self.arrival_rate)
        if self.flat.policy == LOST:
            return Losses(level + up)
        blocks = level, up, self._blocks.down, float(self.flat.orbit_rate[0])
        if self.flat.policy == CLASSICAL:
            if self.phases.size >= _RELAXED_FROM:
                from fastqn._engines.exact.gauss_seidel import RelaxedOrbit

                if (relaxed := RelaxedOrbit(self.phases, self._blocks, tolerance)).converged:
                    return relaxed
            return ClassicalOrbit(*blocks, self.arrival_rate, tolerance)
        return ConstantOrbit(*blocks)
