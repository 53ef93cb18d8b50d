"""The exact chain of a network with a classical orbit, solved by Gauss–Seidel iteration.

Where the phase mixes quickly, this is far faster than the block elimination of `ClassicalOrbit`.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse, special

from fastqn._engines.exact.orbits import Means
from fastqn._engines.exact.phases import GeneratorBlocks, Phases
from fastqn.kernels.arrays import Floats
from fastqn.kernels.exact.gauss_seidel import InflowRates, relax_phases
from fastqn.kernels.exact.truncation import tail_error

_MOST_STATES = 40_000_000
_SWEEPS_PER_CHECK = 8


def _inflows(
    phases: Phases, blocks: GeneratorBlocks, rate: float, arrival_rate: float
) -> InflowRates:
    """The transitions into each phase, in the kernel's layout. `rate` is the retrial rate.

    The four kinds are services that leave the total number unchanged, arrivals, exits and retrials.
    """
    held = phases.number.sum(axis=1)
    (admitted, served), (blocked, stopped) = blocks.parts
    served = served.tocoo()
    exits = served * 1.0
    exits.data *= held[served.col] < held[served.row]
    kinds: list[Any] = [
        served - exits + stopped,
        arrival_rate * (admitted + blocked),
        exits,
        rate * blocks.down,
    ]
    rows = sparse.vstack([kind.T for kind in kinds], format="csr")
    rows = rows[np.arange(4 * phases.size).reshape(4, -1).T.ravel()]
    rows.eliminate_zeros()
    return InflowRates(
        start=rows.indptr.astype(np.int64),
        origin=rows.indices.astype(np.int64),
        rate=rows.data,
        held=held.astype(np.float64),
        serves=(served + stopped).sum(axis=1),
        exits=exits.sum(axis=1),
        admits=rate * blocks.down.sum(axis=1),
        arrival_rate=arrival_rate,
    )


class RelaxedOrbit:
    """The chain truncated at a total number of customers, in the nodes and the orbit together.

    The truncation level, `iterations`, is raised until the tail beyond it is within the tolerance.
    The results are valid only if `converged` is true, which it is not if the `budget` of work ran
    out.
    """

    algorithm = "truncation"

    def __init__(
        self, phases: Phases, blocks: GeneratorBlocks, tolerance: float, budget: float
    ) -> None:
        flat, self._budget = phases.network, budget
        self._rate, arrival_rate = float(flat.retries.rate[0]), float(flat.traffic.arrival_rate[0])
        self._moves = moves = _inflows(phases, blocks, self._rate, arrival_rate)
        self.iterations = top = int(moves.held.max()) + 48
        self._shares = (np.arange(top + 1) >= moves.held[:, None]).astype(np.float64)
        self._ratio, self.error, self.converged = np.ones(top), math.inf, False
        # Beyond about this many sweeps, elimination would have been faster.
        self._sweeps = phases.size**3 // (4 * moves.rate.size) + 200
        accuracy = 1e-2
        while (error := self._iterate(accuracy)) is not None:
            mark = top - top // 16 - 4
            chances, decay = self._chances(), float(self._ratio[mark - 4 : mark].max())
            tail, more = tail_error(chances[mark], decay, top, self._monitored()[0], tolerance / 2)
            if not more and accuracy <= tolerance:
                self.error, self.converged = tail + error, True
                return
            if phases.size * (top := top + more) > _MOST_STATES:
                return
            self._shares = np.pad(self._shares[:, :mark], ((0, 0), (0, top + 1 - mark)), "edge")
            self._ratio = np.pad(self._ratio[:mark], (0, top - mark), "edge")
            self.iterations, accuracy = top, accuracy if more else tolerance / 2

    def _chances(self) -> Floats:
        """The distribution of the total number of customers."""
        return np.asarray(special.softmax(np.append(0.0, np.log(self._ratio).cumsum())))

    def _by_phase(self) -> tuple[Floats, Floats]:
        """For each phase p, its probability and E[orbit size; phase = p]."""
        chances, totals = self._chances(), np.arange(self._ratio.size + 1)
        orbit = np.zeros(len(self._shares))
        for held in np.unique(self._moves.held):
            rows = self._moves.held == held
            orbit[rows] = self._shares[rows] @ (chances * np.maximum(totals - held, 0))
        return self._shares @ chances, orbit

    def _monitored(self) -> Floats:
        """The values that must converge: the mean orbit size and each phase's probability."""
        plain, orbit = self._by_phase()
        return np.append(orbit.sum(), plain)

    def _iterate(self, accuracy: float) -> float | None:
        """Sweep until the relative error is below `accuracy`. Returns it, or None on failure.

        The error is estimated as the sum of all future changes, if they keep their present
        geometric rate of decay.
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
            relax_phases(self._moves, self._shares, self._ratio, work, _SWEEPS_PER_CHECK)
            if not np.all(np.isfinite(self._ratio) & (self._ratio > 0)):
                break
            previous, seen = seen, self._monitored()
            changes.append(change := float((np.abs(seen - previous) / (seen + 1e-150)).max()))
            decay = max(change / (changes[-2] + 1e-300), changes[-2] / (changes[-3] + 1e-300))
            if change < 1e-14 or (math.isfinite(changes[-3]) and change < accuracy * (1 - decay)):
                return change / max(1 - decay, 0.01)
        return None

    def means(self, columns: Floats) -> Means:
        plain, orbit = self._by_phase()
        return Means(plain @ columns, self._rate * (orbit @ columns), float(orbit.sum()))
