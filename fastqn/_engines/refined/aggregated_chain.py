"""Solves the refined method's aggregated chain.

The chain's state is the orbit's size and the "total", the number of customers in all nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn._engines.decomposition.small_networks import Solved
from fastqn._errors import ConvergenceError
from fastqn.kernels.arrays import CLASSICAL, FlatNetwork, Floats
from fastqn.kernels.jit import unchecked
from fastqn.kernels.refined import aggregated_chain as kernels
from fastqn.kernels.refined import orbit_sizes, tables
from fastqn.kernels.refined.orbit_sizes import CHAIN_BLOCKING, CHAIN_NUMBER, CHAIN_OUTPUT
from fastqn.kernels.refined.tables import DRIFT, Tables

_MOST_STATES, _MOST_WORK = 2_000_000, 1_000_000_000
_CUT_OFF = 0.03
_TOLERANCE, _ORBIT_TOLERANCE = 1e-3, 1e-2
_FIRST_SWEEPS, _SWEEPS_PER_CHECK = 12, 4
# The over-relaxation factor is 1 plus this.
_OVERSHOOT = 0.6
_tabulate, _estimate = unchecked(tables.tabulate), unchecked(orbit_sizes.estimate_orbit)
_prepare, _relax = unchecked(kernels.prepare), unchecked(kernels.relax_levels)
_level_chances, _means = unchecked(kernels.level_chances), unchecked(orbit_sizes.orbit_means)


class ChainMeans(NamedTuple):
    """The mean orbit size, and each node's mean number of customers and blocking probability.

    `sweeps` and `error` describe the iteration. `output` is each node's service completion rate in
    the chain, and `corrected` is what the variance correction added to the mean orbit size.
    `cut_off` is the share of that mean that comes from sizes near the truncation.
    """

    orbit_size: float
    number: Floats
    blocking: Floats
    sweeps: int
    error: float
    output: Floats | None = None
    corrected: float = 0.0
    cut_off: float = 0.0


class AggregatedNetwork:
    """A network with no route from a node to itself. Its decomposition's flows are overwritten."""

    def __init__(self, network: FlatNetwork, decomposed: Solved) -> None:
        self._network, self._decomposed = network, decomposed
        self._scratch = tables.new_table_scratch(network)
        self._width, self._classical = self._scratch.spare.size, network.retries.policy == CLASSICAL
        self._arrival_rate = float(network.traffic.arrival_rate[0])

    def _tables(self, arrival_rate: float, retrials: Floats) -> Tables:
        found = tables.new_tables(retrials, self._network.nodes.buffer.size, self._width)
        convolved, flows = self._decomposed[:2]
        if not _tabulate(self._network, convolved, flows, self._scratch, arrival_rate, found):
            raise ConvergenceError("the nodes' flows cannot be found: customers almost never exit")
        return found

    def margin(self, arrival_rate: float) -> float:
        """The rate at which an infinite orbit drains, divided by the arrival rate."""
        endless = 1e8 * self._decomposed.out.capacity.sum(keepdims=True)
        found = self._tables(
            float(arrival_rate), endless if self._classical else self._network.retries.rate
        )
        return -float(found.moments[DRIFT, 0]) / arrival_rate

    def solve(self) -> ChainMeans | None:
        """The chain's means, or None if it has too many states or does not converge."""
        width, largest = self._width, _MOST_STATES // self._width
        for reach in (min(512, largest), largest):
            steps = range(math.ceil(math.log2(reach) + 0.99) if self._classical else 1)
            retrials = self._network.retries.rate * [0, *(1 << step for step in steps)]
            tabulated = self._tables(self._arrival_rate, retrials)
            guess = np.empty(reach + width + 1)
            if (guess := guess[: _estimate(tabulated, guess)]).size:
                break
        # The guess is poor where the orbit forms only in rare bursts, so the truncation is checked.
        while 0 < guess.size * width <= 2 * _MOST_STATES:
            found = self._solve_truncated(tabulated, guess)
            if found is None or found.cut_off <= _CUT_OFF:
                return found
            guess = np.append(guess, guess[-1] * 0.9 ** np.arange(2 * (guess.size - width) + 16))
        return None

    def _solve_truncated(self, tabulated: Tables, guess: Floats) -> ChainMeans | None:
        """Solve the chain with as many levels as `guess` has."""
        each, chances = np.arange(float(guess.size)), np.empty(guess.size)
        small_orbit = bool(each @ guess < 0.1 * each[: self._width] @ tabulated.totals[0] + 1)
        chain = kernels.new_chain(guess.size, self._width)
        work = chain.states.size // 7 * _SWEEPS_PER_CHECK * (1 + 7 * small_orbit)
        most_checks = min(_MOST_WORK // work, 1500)
        # Over-relaxation is several times faster but may diverge, so plain Gauss–Seidel is the
        # fallback.
        for overshoot, checks in ((_OVERSHOOT, min(most_checks, 100)), (0.0, most_checks)):
            _prepare(chain, tabulated, self._classical, guess)
            if how := self._iterate(chain, chances, overshoot, checks, small_orbit):
                out = orbit_sizes.new_orbit_means(tabulated, guess.size)
                size, corrected, cut_off = _means(self._network, chain, chances, tabulated, out)
                nodes = out.by_node
                found = ChainMeans(
                    size,
                    nodes[CHAIN_NUMBER],
                    nodes[CHAIN_BLOCKING],
                    *how,
                    nodes[CHAIN_OUTPUT],
                    corrected,
                    cut_off,
                )
                return None if math.isnan(size) else found
            chain = kernels.new_chain(guess.size, self._width)
        return None

    def _iterate(
        self,
        chain: kernels.AggregatedChain,
        chances: Floats,
        overshoot: float,
        checks: int,
        small_orbit: bool,
    ) -> tuple[int, float] | None:
        """Iterate to the steady state, and put each level's probability in `chances`.

        Returns the number of sweeps and an estimate of the relative error in the mean level, or
        None if that does not converge. A `small_orbit` hardly shows in that mean, so the error is
        then that of the orbit's own.
        """
        changes, previous = [math.inf] * 2, math.inf
        _relax(chain, self._arrival_rate, _FIRST_SWEEPS, overshoot)
        for check in range(1, checks + 1):
            _relax(chain, self._arrival_rate, _SWEEPS_PER_CHECK, overshoot)
            mean, moved = _level_chances(chain, chances, small_orbit)
            if math.isnan(mean):
                break
            changes, previous = [*changes[-2:], abs(mean - previous) / mean + 1e-300], mean
            decay = min(max(changes[2] / changes[1], changes[1] / changes[0]), 0.999)
            error = max(max(changes[1:]) * decay / (1 - decay), moved)
            if check > 3 and error < (_ORBIT_TOLERANCE if small_orbit else _TOLERANCE):
                return _FIRST_SWEEPS + check * _SWEEPS_PER_CHECK, error
        return None
