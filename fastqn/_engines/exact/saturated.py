"""The true load limit of a single-class network, from its chain under an endless orbit."""

import math
import sys
from functools import cached_property
from typing import Any

import numpy as np

from fastqn._engines.exact.sizes import detail, has_few_stages, require_size, without_backoff
from fastqn._engines.margins import load_limit
from fastqn._errors import ConvergenceError
from fastqn._models.changes import Changes
from fastqn.kernels.arrays import CLASSICAL, CONSTANT, FlatNetwork, Floats
from fastqn.kernels.exact import saturated as kernels
from fastqn.kernels.exact.exploration import explore_all, generator_address
from fastqn.kernels.exact.generator import explore
from fastqn.kernels.exact.limit_loop import find_true_limits
from fastqn.kernels.exact.state_space import OUT_OF_ROOM
from fastqn.kernels.forked_compilation import Call, compile_together
from fastqn.kernels.jit import unchecked
from fastqn.kernels.writes import Writes

# A chain is small if finding its limit takes about a second at most.
SMALL_WORK = 1e9
# A chain starts with room for this many states more than expected, and grows by this factor.
_SPARE, _GROWTH = 16, 3
# Checking the arguments' types would take longer than solving a tiny chain.
_size = unchecked(kernels.saturated_size)
_keep_lasting_states = unchecked(kernels.keep_lasting_states)


def compile_chains(network: FlatNetwork) -> None:
    """On a first run, compile the generator and this module's solver side by side."""

    def calls() -> list[list[Call]]:
        chain = kernels.new_saturated_chain(network, 1)
        outline = kernels.ChainOutline(0, 0, 0, False, False, 0.0)
        solver: list[Call] = [
            (kernels.saturated_size, (network, 1.0)),
            (kernels.keep_lasting_states, (network, chain)),
            (kernels.solve_as_band, (chain, outline, 0.0)),
            (kernels.saturated_flows, (chain, outline, 0.0)),
        ]
        return [[(explore, (network, chain.space, chain.empty, False, 0, 0))], solver]

    compile_together(calls)


class SaturatedNetwork:
    """A chain that is not `small` is solved as a sparse matrix, or refused with an `InputError`."""

    def __init__(self, network: FlatNetwork, budget: float = SMALL_WORK) -> None:
        compile_chains(network := without_backoff(network))
        self._network, (self._states, self.work) = network, _size(network, detail(network))
        self.small = self.work <= budget and has_few_stages(network)

    @cached_property
    def _chain(self) -> tuple[kernels.SaturatedChain, kernels.ChainOutline]:
        network, room = self._network, 2 * self._states
        if not self.small:
            room = require_size(network)
        while True:
            chain = kernels.new_saturated_chain(network, int(room) + _SPARE)
            instant = network.retries.policy == CLASSICAL
            if explore_all(network, chain.space, chain.empty, instant) is not None:
                outline = _keep_lasting_states(network, chain)
                if not chain.space.counts[OUT_OF_ROOM]:
                    entries = np.empty(self.small * kernels.entries_needed(outline))
                    return chain._replace(entries=entries), outline
            room = _GROWTH * chain.rank.size

    def _flows(self, arrival_rate: float) -> tuple[float, float]:
        """The throughput, and the rate at which an endless orbit drains."""
        chain, outline = self._chain
        if self.small:
            kernels.solve_as_band(chain, outline, arrival_rate)
        # Elimination also fails where a dynamic threshold never lets the first state recur.
        if not self.small or math.isnan(chain.chances[0]):
            from fastqn._engines.exact.chain import event_factors, rate_matrix
            from fastqn._engines.exact.markov import stationary

            moves, size = chain.space.moves[: outline.moves], outline.states
            rates = moves["rate"] * event_factors(moves, arrival_rate, outline.retrial_rate)
            matrix = rate_matrix(rates, moves["origin"], moves["target"], size, size)
            chain.chances[:size] = stationary(matrix)
        found = kernels.saturated_flows(chain, outline, arrival_rate)
        if not math.isfinite(sum(found)):
            raise ConvergenceError(
                "the load limit was not found: the model's rates lie too far apart"
            )
        return found

    def margin(self, arrival_rate: float) -> float:
        """The rate at which an endless orbit drains, divided by the arrival rate."""
        return self._flows(float(arrival_rate))[1] / arrival_rate

    def limit(self) -> float:
        if self.small and math.isfinite(found := kernels.true_limit(*self._chain)):
            return found
        return load_limit(self.margin, float(self._network.traffic.arrival_rate[0]))

    def flood(self) -> float:
        """The throughput if the nodes that arrivals enter are always full too."""
        network, traffic, retries = self._network, self._network.traffic, self._network.retries
        constant = retries.policy == CONSTANT
        # Its chain is that of a classical orbit that enters those nodes. The retrials of a
        # constant-rate orbit then play the part of the arrivals.
        full = traffic.entry + (not constant) * traffic.retrial_entry
        stand_in = network._replace(
            traffic=traffic._replace(entry=traffic.retrial_entry, retrial_entry=full),
            retries=retries._replace(policy=CLASSICAL),
        )
        flooded = SaturatedNetwork(stand_in, sys.float_info.max)
        return flooded._flows(constant * float(retries.rate[0]))[0]


def true_limits(changes: Changes, most_work: float, limit: Any, drain: Any = False) -> Floats:
    """The true load limit, and the rate at which an endless orbit drains, as two rows.

    `limit` and `drain` say at which points each is wanted; it is NaN at the others, and where it is
    not found. It is TOO_LARGE where the chain would take more than `most_work`.
    """
    found = np.zeros((2, changes.points))
    for row, wanted in zip(found, (limit, drain), strict=True):
        row[:] = np.where(wanted, 0.0, np.nan)
    if not np.isnan(found).all():
        network, writes = changes.writable()
        chain, point = kernels.new_saturated_chain(network, _SPARE), 0
        generator, start = (
            generator_address(network, chain.space),
            np.pad(chain.empty, ((0, 0), (0, 1))),
        )
        while point < changes.points:
            options = detail(network), most_work, point
            point, need = find_true_limits(
                generator, network, chain, start, Writes(*writes), found, *options
            )
            if chain.space.counts[OUT_OF_ROOM]:
                chain = kernels.new_saturated_chain(network, _GROWTH * chain.rank.size)
            elif need:
                chain = chain._replace(entries=np.empty(_GROWTH * need))
    return found
