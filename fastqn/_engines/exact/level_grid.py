"""The chain of the phases and the orbit's sizes as one sparse system, on a window of its states.

A move that would leave the window is cut short at its edge. The window grows until the chance of
being at any edge that cuts a move is negligible.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from fastqn._engines.exact.markov import stationary
from fastqn._engines.exact.orbits import Means, require_work
from fastqn._engines.exact.phases import GeneratorBlocks
from fastqn.kernels.arrays import CLASSICAL, FlatNetwork, Floats

_MOST_STATES = 4_000_000
# Up to this many states, no phase is left out.
_FEW_STATES = 60_000
_UNLIKELY = 1e-14


def shift(size: int, by: int, weights: Any = 1.0) -> Any:
    """The matrix that moves each of `size` levels up or down by one, but not past an end."""
    levels = np.arange(size)
    entries = np.broadcast_to(weights, size).astype(np.float64)
    return sparse.csr_array((entries, (levels, (levels + by).clip(0, size - 1))), (size, size))


def retrial_rates(network: FlatNetwork, levels: Any) -> Any:
    """The orbit's total rate at these sizes."""
    return network.retries.rate[0] * (
        levels if network.retries.policy == CLASSICAL else np.minimum(levels, 1)
    )


def level_rates(blocks: tuple[Any, Any, Any], retrials: Floats) -> Any:
    """The rates between the states of consecutive levels, which retry at these total rates."""
    size = retrials.size
    moves = sparse.eye_array(size), shift(size, 1), shift(size, -1, retrials)
    parts = (sparse.kron(*pair, "csr") for pair in zip(moves, blocks, strict=True))
    return sum(parts, sparse.csr_array((size * blocks[0].shape[0],) * 2))


def _reach(errors: Floats, tolerance: float) -> int:
    """How far to move out an edge, from the error of cutting there and at each place inside it.

    The logarithm of a tail falls faster than linearly, and slower than quadratically.
    """
    if errors[0] <= tolerance:
        return 0
    fallen, needed = math.log(errors.max() / errors[0]), math.log(100 * errors.max() / tolerance)
    factor = min((needed / max(fallen, 1e-3)) ** 0.7, 4.0)
    return int((factor - 1) * max(int(errors.argmax()), errors.size // 8)) + 8


class LevelGrid:
    """`chances` has a row for each of the `levels`, and a column for each of the `phases`.

    Only a single queue's phases may be a part of all, since its moves are between neighbours.
    """

    algorithm = "truncation"

    def __init__(
        self,
        network: FlatNetwork,
        blocks: GeneratorBlocks,
        window: tuple[range, range],
        tolerance: float,
        budget: float,
    ) -> None:
        self._network, (self.levels, self.phases) = network, window
        self._blocks = *blocks.at(float(network.traffic.arrival_rate[0])), blocks.down
        while True:
            states, width = len(self.levels) * len(self.phases), min(map(len, self._window))
            work = 8 * states * (width + 200) if states <= _MOST_STATES else math.inf
            require_work(work, budget, len(self.levels), len(self.phases))
            self._solve()
            if not self._widen(tolerance):
                self.iterations = self.levels.stop - 1
                return

    @property
    def _window(self) -> tuple[range, range]:
        return self.levels, self.phases

    def _solve(self) -> None:
        own = slice(self.phases.start, self.phases.stop)
        level, up, down = (block[own][:, own] for block in self._blocks)
        self._retrials = retrial_rates(self._network, np.array(self.levels))
        rates = level_rates((level, up, down), self._retrials)
        self.chances = stationary(rates).reshape(len(self.levels), -1)

    def _widen(self, tolerance: float) -> bool:
        """Move out each edge that matters. Returns whether there was one."""
        by_level, by_phase = self.chances.sum(axis=1), self.chances.sum(axis=0)
        # Where failures are rare, the top of the window must be rare even beside them.
        scale = min(max(float(by_level @ self.levels), 1e-250), 1.0)
        self.error, widened = 1e-14, []
        ends = math.inf, self._blocks[0].shape[0]
        for span, chances, end in zip(self._window, (by_level, by_phase), ends, strict=True):
            low, high = chances * len(span), chances[::-1] * len(span) / scale
            self.error = max(self.error, low[0] * (span.start > 0), high[0] * (span.stop < end))
            start, stop = span.start - _reach(low, tolerance), span.stop + _reach(high, tolerance)
            widened.append(range(max(start, 0), int(min(stop, end))))
        if self.error <= tolerance or tuple(widened) == self._window:
            return False
        self.levels, self.phases = widened
        return True

    def means(self, columns: Floats) -> Means:
        own, orbit = columns[self.phases.start : self.phases.stop], self.chances.sum(axis=1)
        plain, retrying = self.chances.sum(axis=0) @ own, self._retrials @ self.chances @ own
        return Means(plain, retrying, float(orbit @ self.levels))


def pool_grid(
    network: FlatNetwork, blocks: GeneratorBlocks, tolerance: float, budget: float
) -> LevelGrid:
    """The grid of a single queue. Its first window assumes that the orbit changes slowly."""
    level, up = blocks.at(float(network.traffic.arrival_rate[0]))
    others, down = level + up, blocks.down
    rises, falls = up.sum(axis=1), down.sum(axis=1)
    births, deaths, admits = others.diagonal(1), others.diagonal(-1), down.diagonal(1)

    def phase_chances(size: float) -> Floats:
        ratios = (births + retrial_rates(network, size) * admits) / deaths
        logs = np.append(0.0, np.log(ratios).cumsum())
        return np.asarray(np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum())

    def slope(size: int) -> float:
        """The logarithm of the probability of this size over that of the one below."""
        chances = phase_chances(size)
        return math.log(
            max(chances @ rises, 1e-300)
            / (retrial_rates(network, size) * max(chances @ falls, 1e-300))
        )

    sizes = np.unique(np.geomspace(1, _MOST_STATES, 160).astype(np.int64))
    slopes = [slope(int(sizes[0]))]
    logs = [0.0, slopes[0]]
    for size, gap in zip(sizes[1:].tolist(), np.diff(sizes).tolist(), strict=True):
        if logs[-1] < max(logs[1:]) + 2 * math.log(_UNLIKELY):
            break
        slopes.append(slope(size))
        logs.append(logs[-1] + gap * (slopes[-1] + slopes[-2]) / 2)
    every = np.arange(sizes[len(logs) - 2] + 1)
    profile = np.interp(every, [0, *sizes[: len(logs) - 1]], logs) - max(logs[1:])
    likely, usual = (every[profile > limit] for limit in (math.log(_UNLIKELY), -8))
    levels, phases = range(likely[0], likely[-1] + 4), range(others.shape[0])
    if len(levels) * len(phases) > _FEW_STATES:
        seen = np.flatnonzero(phase_chances(usual[0]) + phase_chances(usual[-1]) > _UNLIKELY)
        phases = range(seen[0], seen[-1] + 1 if usual[0] else phases.stop)
    return LevelGrid(network, blocks, (levels, phases), tolerance, budget)
