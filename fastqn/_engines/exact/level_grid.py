"""The chain of the nodes and the orbit as one sparse system, on a window of its states.

A move that would leave the window is cut short at its edge. The window grows until the chance of
being at any edge that cuts a move is negligible.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fastqn._engines.exact.chain import Blocks
from fastqn._engines.exact.markov import stationary
from fastqn._engines.exact.orbits import SolvedChain, new_joint, require_work
from fastqn._memory import require_memory
from fastqn.kernels.arrays import Floats

_MOST_STATES, _BYTES_PER_STATE = 4_000_000, 1500
# Up to this many states, none of the nodes' states is left out.
_FEW_STATES = 60_000
_UNLIKELY, _SHORT_EDGE = 1e-14, 40


def shift(size: int, by: int, weights: Any = 1.0) -> Any:
    """The matrix that moves each of `size` levels up or down by one, but not past an end."""
    levels = np.arange(size)
    entries = np.broadcast_to(weights, size).astype(np.float64)
    return sparse.csr_array((entries, (levels, (levels + by).clip(0, size - 1))), (size, size))


def level_rates(blocks: Sequence[Any], retrials: Floats) -> Any:
    """The rates between the states of consecutive levels, which retry at these total rates."""
    rates = _level_moves([block.tocoo() for block in blocks[:3]], retrials).tocsr()
    rates.eliminate_zeros()
    return rates


def _level_moves(blocks: Sequence[Any], retrials: Floats) -> Any:
    """`level_rates` in coordinate form, from blocks in that form."""
    levels, states = np.arange(retrials.size)[:, None], blocks[0].shape[0]
    rise = np.repeat([0, 1, -1], [block.nnz for block in blocks])
    rate, origin, target = (
        np.concatenate([getattr(block, name) for block in blocks])
        for name in ("data", "row", "col")
    )
    rates = rate * np.where(rise < 0, retrials[:, None], 1.0)
    origins, targets = states * levels + origin, states * levels + (target + states * rise)
    targets[0, rise < 0] += states
    targets[-1, rise > 0] -= states
    shape = (states * retrials.size,) * 2
    return sparse.coo_array((rates.ravel(), (origins.ravel(), targets.ravel())), shape)


def _reach(errors: Floats, tolerance: float) -> int:
    """How far to move out an edge, from the error of cutting there and at each place inside it.

    The logarithm of a tail falls faster than linearly, and slower than quadratically. For a short
    edge, going too far costs less than another solution, so the fall is taken to be linear.
    """
    if errors[0] <= tolerance:
        return 0
    fallen, needed = math.log(errors.max() / errors[0]), math.log(100 * errors.max() / tolerance)
    factor = needed / max(fallen, 1e-3)
    factor = min(factor, 8.0) if errors.size <= _SHORT_EDGE else min(factor**0.7, 4.0)
    return int((factor - 1) * max(int(errors.argmax()), errors.size // 8)) + 8


class LevelGrid:
    """`chances` has a row for each of the `levels`, and a column for each of the nodes' `states`.

    Only a single queue's states may be a part of all, since its moves are between neighbours.
    """

    def __init__(
        self, blocks: Blocks, levels: range, states: range, tolerance: float, budget: float
    ) -> None:
        self._blocks, self.levels, self.states = blocks, levels, states
        while True:
            sides, own = (len(self.levels), len(self.states)), np.asarray(self.states)
            size = math.prod(sides)
            each = min(8 * (min(sides) + 200), 300 + (own.size + 30) ** 2 / 8)
            work = size * each if size <= _MOST_STATES else math.inf
            require_work(work, budget, *sides)
            require_memory(_BYTES_PER_STATE * size, "the exact chain", "use simulate")
            within = blocks[:3]
            if own.size < blocks.held.size:
                within = tuple(
                    block[own[0] : own[-1] + 1, own[0] : own[-1] + 1] for block in within
                )
            rates = _level_moves([block.tocoo() for block in within], blocks.retrials(self.levels))
            self.chances = stationary(rates).reshape(sides)
            if not self._widen(tolerance):
                return

    def _widen(self, tolerance: float) -> bool:
        """Move out each edge that matters. Returns whether there was one."""
        by_level, by_state = self.chances.sum(axis=1), self.chances.sum(axis=0)
        # Where failures are rare, the top of the window must be rare even beside them.
        scale = min(max(float(by_level @ self.levels), 1e-250), 1.0)
        self.error, window, widened = 1e-14, [self.levels, self.states], []
        ends = math.inf, self._blocks.level.shape[0]
        for span, chances, end in zip(window, (by_level, by_state), ends, strict=True):
            low, high = chances * len(span), chances[::-1] * len(span) / scale
            self.error = max(self.error, low[0] * (span.start > 0), high[0] * (span.stop < end))
            start, stop = span.start - _reach(low, tolerance), span.stop + _reach(high, tolerance)
            widened.append(range(max(start, 0), int(min(stop, end))))
        if self.error <= tolerance or widened == window:
            return False
        self.levels, self.states = widened
        return True

    def solved(self) -> SolvedChain:
        plain, retrying = found = np.zeros((2, self._blocks.level.shape[0]))
        weights = np.array([np.ones(len(self.levels)), self._blocks.retrials(self.levels)])
        found[:, self.states] = weights @ self.chances
        orbit_size = float(self.chances.sum(axis=1) @ self.levels)
        how = "truncation", self.levels[-1], self.error
        return SolvedChain(plain, retrying, orbit_size, *how, joint=self.joint)

    def joint(self) -> Floats:
        found = new_joint(self.levels.stop, self._blocks.held.size)
        found[self.levels.start :, self.states] = self.chances
        return found


def pool_grid(blocks: Blocks, tolerance: float, budget: float) -> LevelGrid:
    """The grid of a single queue. Its first window assumes that the orbit changes slowly."""
    others, up, down = blocks.level + blocks.up, blocks.up, blocks.down
    rises, falls = up.sum(axis=1), down.sum(axis=1)
    births, deaths, admits = others.diagonal(1), others.diagonal(-1), down.diagonal(1)

    def state_chances(size: float) -> Floats:
        ratios = (births + blocks.retrials(size) * admits) / deaths
        logs = np.append(0.0, np.log(ratios).cumsum())
        return np.asarray(np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum())

    def slope(size: int) -> float:
        """The logarithm of the probability of this size over that of the one below."""
        chances = state_chances(size)
        return math.log(
            max(chances @ rises, 1e-300) / (blocks.retrials(size) * max(chances @ falls, 1e-300))
        )

    sizes = np.unique(np.geomspace(1, _MOST_STATES, 160).astype(np.int64))
    slopes = [slope(int(sizes[0]))]
    logs = [0.0, slopes[0]]
    for size, gap in zip(sizes[1:].tolist(), np.diff(sizes).tolist(), strict=True):
        if logs[-1] < max(logs[1:]) + 2 * math.log(_UNLIKELY):
            break
        slopes.append(slope(size))
        logs.append(logs[-1] + gap * (slopes[-1] + slopes[-2]) / 2)
    else:
        require_work(math.inf, budget, _MOST_STATES, others.shape[0])
    every = np.arange(sizes[len(logs) - 2] + 1)
    profile = np.interp(every, [0, *sizes[: len(logs) - 1]], logs) - max(logs[1:])
    likely, usual = (every[profile > limit] for limit in (math.log(_UNLIKELY), -8))
    levels, states = range(likely[0], likely[-1] + 4), range(others.shape[0])
    if len(levels) * len(states) > _FEW_STATES:
        seen = np.flatnonzero(state_chances(usual[0]) + state_chances(usual[-1]) > _UNLIKELY)
        states = range(seen[0], seen[-1] + 1 if usual[0] else states.stop)
    return LevelGrid(blocks, levels, states, tolerance, budget)
