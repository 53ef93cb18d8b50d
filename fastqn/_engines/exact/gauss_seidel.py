"""The exact chain of a network with a classical orbit, solved by Gauss–Seidel iteration.

Where the nodes mix quickly, this is far faster than the block elimination of `ClassicalOrbit`.
"""

import math

import numpy as np
from scipy import special

from fastqn._engines.exact.chain import NodeChain, rate_matrix
from fastqn._engines.exact.orbits import SolvedChain
from fastqn.kernels.arrays import Floats
from fastqn.kernels.exact import gauss_seidel as kernels
from fastqn.kernels.exact.state_space import IS_DELIVERED, ON_ARRIVAL
from fastqn.kernels.exact.truncation import tail_error

_MOST_STATES = 40_000_000
_SWEEPS_PER_CHECK = 8


def _inflows(chain: NodeChain) -> kernels.InflowRates:
    """The moves into each state, in the kernel's layout."""
    moves, rate = chain.moves, float(chain.network.retries.rate[0])
    arrives = moves["event"] == ON_ARRIVAL
    exits = moves["outcome"] == IS_DELIVERED
    admitted = moves["rise"] < 0
    kinds = [kernels.BY_ARRIVAL, kernels.BY_EXIT, kernels.BY_RETRIAL]
    kind = np.select([arrives, exits, chain.retried], kinds, kernels.BY_ROUTING)
    rates = chain.rates * np.where(chain.retried, rate * admitted, 1.0)
    rows = rate_matrix(
        rates, 4 * moves["target"] + kind, moves["origin"], 4 * chain.size, chain.size
    )
    return kernels.InflowRates(
        start=rows.indptr.astype(np.int64),
        origin=rows.indices.astype(np.int64),
        rate=rows.data,
        held=chain.number.sum(axis=1).astype(np.float64),
        serves=chain.leaving(~(arrives | chain.retried)),
        exits=chain.leaving(exits),
        admits=rate * chain.leaving(admitted),
        arrival_rate=float(chain.network.traffic.arrival_rate[0]),
    )


class RelaxedOrbit:
    """The chain truncated at a total number of customers, in the nodes and the orbit together.

    No customer may give up, so that the total falls only by exits.
    """

    def __init__(self, chain: NodeChain, budget: float) -> None:
        self._rate, self._budget = float(chain.network.retries.rate[0]), budget
        self._moves = moves = _inflows(chain)
        self._ratio = np.ones(top := int(moves.held.max()) + 48)
        self._shares = (np.arange(top + 1) >= moves.held[:, None]).astype(np.float64)
        # Beyond about this many sweeps, elimination would have been faster.
        self._sweeps = chain.size**3 // (4 * moves.rate.size) + 200

    def solve(self, tolerance: float) -> SolvedChain | None:
        """Raise the truncation until the tail is within the tolerance. None if work runs out."""
        top, accuracy = self._ratio.size, 1e-2
        while (error := self._iterate(accuracy)) is not None:
            mark, (plain, orbit) = top - top // 16 - 4, self._by_state()
            chances, decay = self._chances(), float(self._ratio[mark - 4 : mark].max())
            tail, more = tail_error(chances[mark], decay, top, orbit.sum(), tolerance / 2)
            if not more and accuracy <= tolerance:
                how = "truncation", top, tail + error
                return SolvedChain(plain, self._rate * orbit, float(orbit.sum()), *how)
            if plain.size * (top := top + more) > _MOST_STATES:
                break
            self._shares = np.pad(self._shares[:, :mark], ((0, 0), (0, top + 1 - mark)), "edge")
            self._ratio = np.pad(self._ratio[:mark], (0, top - mark), "edge")
            accuracy = accuracy if more else tolerance / 2
        return None

    def _chances(self) -> Floats:
        """The distribution of the total number of customers."""
        return np.asarray(special.softmax(np.append(0.0, np.log(self._ratio).cumsum())))

    def _by_state(self) -> tuple[Floats, Floats]:
        """For each state s of the nodes, its probability and E[orbit size; state = s]."""
        chances, totals = self._chances(), np.arange(self._ratio.size + 1)
        orbit = np.zeros(len(self._shares))
        for held in np.unique(self._moves.held):
            rows = self._moves.held == held
            orbit[rows] = self._shares[rows] @ (chances * np.maximum(totals - held, 0))
        return self._shares @ chances, orbit

    def _iterate(self, accuracy: float) -> float | None:
        """Sweep until the relative error is below `accuracy`. Returns it, or None on failure.

        That is the error of the mean orbit size and of each state's probability. It is estimated as
        the sum of all future changes, if they keep their present geometric rate of decay.
        """
        work, seen, changes = np.empty((5, self._ratio.size + 1)), np.array(np.inf), [math.inf] * 3
        for _ in range(self._sweeps // _SWEEPS_PER_CHECK):
            self._budget -= (
                _SWEEPS_PER_CHECK
                * self._ratio.size
                * (self._moves.rate.size + 10 * len(self._shares))
                / 2
            )
            if self._budget < 0:
                break
            kernels.relax_states(self._moves, self._shares, self._ratio, work, _SWEEPS_PER_CHECK)
            if not np.all(np.isfinite(self._ratio) & (self._ratio > 0)):
                break
            plain, orbit = self._by_state()
            previous, seen = seen, np.append(orbit.sum(), plain)
            changes.append(change := float((np.abs(seen - previous) / (seen + 1e-150)).max()))
            decay = max(change / (changes[-2] + 1e-300), changes[-2] / (changes[-3] + 1e-300))
            if change < 1e-14 or (math.isfinite(changes[-3]) and change < accuracy * (1 - decay)):
                return change / max(1 - decay, 0.01)
        return None
