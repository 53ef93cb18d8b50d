"""The chain of the nodes and the orbit, truncated and solved by eliminating the orbit's sizes.

Its cost does not depend on how slowly the chain mixes.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from fastqn._engines.exact.chain import Blocks
from fastqn._engines.exact.markov import NEGLIGIBLE, Sojourns, stationary
from fastqn._engines.exact.orbits import SolvedChain, new_joint, require_work
from fastqn._interrupts import interruptible
from fastqn._memory import require_memory
from fastqn._progress import Progress
from fastqn.kernels.arrays import Floats
from fastqn.kernels.exact.truncation import tail_error

_MOST_LEVELS = 2_000_000
# Finding the first truncation takes about as long as eliminating this many levels.
_FEWEST_LEVELS = 40
# A smaller layer would cost more in calls than it saves in arithmetic.
_SMALLEST_LAYER = 40
# The share of a level's time at its edge, while the top is still being sought.
_ROUGH_EDGE = 1e-5


class LevelElimination:
    """Eliminates the levels, which are the orbit's sizes, from the top down.

    The top is raised until the tail beyond it would change the mean orbit size by less than the
    relative `tolerance`. The required sums are accumulated on the way, so memory does not grow with
    the number of levels.

    Within a level, the states are eliminated in layers by the number held, from the emptiest. The
    last layer has every state that a move up leaves or enters. For one queue that is a small part
    of all, and for most networks it is nearly all. A large orbit keeps the nodes nearly full, so
    there the emptier layers are left out, and the time spent at that edge counts in the error.
    `work` is about that of one level.
    """

    def __init__(self, blocks: Blocks, tolerance: float, report: Progress | None = None) -> None:
        self._blocks, self._tolerance, self._report = blocks, tolerance, report or Progress(False)
        held, (origin, target) = blocks.held, blocks.up.nonzero()
        self._order, self._edges = np.argsort(held, kind="stable"), [0]
        if np.abs(np.subtract(*held[np.array(blocks.level.nonzero())])).max(initial=0) <= 1:
            for edge in np.bincount(held)[: held[np.append(origin, target)].min()].cumsum():
                if edge - self._edges[-1] >= _SMALLEST_LAYER:
                    self._edges.append(int(edge))
        self._edges.append(held.size)
        self._origins = np.flatnonzero(np.isin(self._order, origin))
        sizes, rows = np.diff(self._edges).astype(float), self._origins.size
        each = 0.035 * sizes * (sizes + rows) * (sizes + rows + 150) + 4e4
        self.work = float(each.sum())
        self.memory = 8.0 * (5 * sizes @ sizes + 6 * rows * held.size)

    def _require_levels(self, levels: int, budget: float) -> None:
        work = (levels + _FEWEST_LEVELS) * self.work if levels <= _MOST_LEVELS else math.inf
        require_work(work, budget, levels, self._order.size)

    def _first_truncation(self, budget: float) -> int:
        """A first truncation level, assuming that the nodes reach equilibrium at each orbit size.

        The orbit is then a birth-and-death process. Its log probability is followed from the mode
        until it has fallen well below the logarithm of the tolerance.
        """
        (level, up, down), held = self._blocks[:3], self._blocks.held
        arrivals = np.zeros(held.size)
        for rise, block in enumerate((level.tocoo(), up.tocoo())):
            arrives = held[block.col] + rise > held[block.row]
            arrivals += np.bincount(block.row, block.data * arrives, held.size)
        size, log_probability, log_target = 1, 0.0, 1.1 * math.log(self._tolerance) - 8
        while log_probability > log_target:
            self._require_levels(size, budget)
            retrials = float(self._blocks.retrials(size))
            chances = stationary(level + up + retrials * down)
            rises, falls = (chances @ up).sum(), retrials * (chances @ down).sum()
            # Customers who leave the orbit and are soon blocked again add little to its variance,
            # so the upward rate is capped at the arrival rate.
            spread = min(rises, chances @ arrivals)
            slope = -math.log1p(max(falls - rises, 0.0) / max(spread, 1e-300))
            step = min(size // 3 + 1, math.ceil((log_target - log_probability) / min(slope, -1e-9)))
            size, log_probability = size + step, log_probability + step * slope
        return size + size // 8 + 8

    def means(self, columns: Any, budget: float) -> SolvedChain:
        """Those of the columns of a sparse matrix, since the states' own would cost far more."""
        self._require_levels(0, budget)
        require_memory(self.memory, "the exact chain", "use simulate")
        top, used = self._first_truncation(budget), np.unique(columns.nonzero()[1])
        dense = np.column_stack([columns.tocsc()[:, used].toarray(), np.ones(columns.shape[0])])
        # The share of a level's time that may be at its edge, for each size.
        allowed = np.full(top + 1, _ROUGH_EDGE)
        while True:
            self._require_levels(top, budget)
            marks, budget = (top - top // 16 - 2, top - top // 8 - 4), budget - top * self.work
            *sums, orbit_size, near, far, edge = self._sums(dense[self._order], allowed, marks)
            decay = (near / far) ** (1 / (marks[0] - marks[1])) if near > NEGLIGIBLE else 0.0
            error, more = tail_error(near, decay, top, orbit_size, self._tolerance / 2)
            if more:
                top, allowed = self._further(top, more, error, decay)
            elif (error := error + top * edge / max(orbit_size, 1e-300)) > self._tolerance:
                allowed = allowed * (self._tolerance / error) * 1e-3
            else:
                break
        plain, retrying = np.zeros((2, columns.shape[1]))
        plain[used], retrying[used] = sums[: used.size], sums[used.size + 1 : -1]
        how = "truncation", top, error
        joint = partial(self._joint, allowed)
        return SolvedChain(plain, retrying, float(orbit_size), *how, joint=joint)

    def _further(self, top: int, more: int, error: float, decay: float) -> tuple[int, Floats]:
        """A higher truncation, and the share of each level's time that may be at its edge."""
        if not 0 < decay < 1:
            return top + more, np.full(top + more + 1, _ROUGH_EDGE)
        # To start again costs far more than to go too far, and the decay often slows.
        slope = math.log(decay) / 1.3
        higher = top + max(more, int(min(math.log(self._tolerance / error) / slope, 16 * top)))
        # This is about how much each level matters to the mean orbit size.
        logs = math.log(error * (1 - decay)) + slope * np.maximum(np.arange(higher + 1) - top, 0)
        logs[:top] = 0.0
        return higher, self._tolerance / (20 * higher) * np.exp(-logs.clip(-100, 0))

    def _sums(self, columns: Floats, allowed: Floats, marks: tuple[int, int]) -> Floats:
        """Solve the truncated chain, and return several means in one array.

        They are those of the columns, of the columns times the orbit's rate, of the size, of being
        at each of the two levels in `marks`, and of the size while at an edge. The last column must
        be all ones, since it gives the normalization.
        """
        width, weight = columns.shape[1], 1.0
        sums = np.zeros((self._origins.size, 2 * width + 4))
        for size, start, times, at_edge in self._levels(allowed):
            own, sums = weight * (times @ columns[start:]), times[:, self._origins - start] @ sums
            sums[:, :width] += own
            sums[:, width:-4] += self._blocks.retrials(size) * own
            sums[:, -4:-1] += own[:, -1:] * [size, size == marks[0], size == marks[1]]
            sums[:, -1] += weight * size * at_edge
            if (largest := sums[:, width - 1].max()) > 1e50:
                sums /= largest
                weight /= largest
        return np.asarray(sums[0] / sums[0, width - 1])

    def _joint(self, allowed: Floats) -> Floats:
        """One pass finds the probabilities of the states that move up, and a second the rest."""
        found, rows = new_joint(allowed.size, self._order.size), self._origins.size
        require_memory(8.0 * allowed.size * rows**2, "the orbit's distribution", "lower the load")
        ratios = [times[:, self._origins - start] for _, start, times, _ in self._levels(allowed)]
        below, logs = [np.ones(1)], [0.0]
        for ratio in ratios[:0:-1]:
            total = max(float((rising := below[-1] @ ratio).sum()), 1e-300)
            below.append(rising / total)
            logs.append(logs[-1] + math.log(total))
        scales = np.exp(np.array(logs) - max(logs))
        for size, start, times, _ in self._levels(allowed):
            found[size, self._order[start:]] = scales[size] * (below[size] @ times)
        return np.asarray(found / found.sum())

    def _levels(self, allowed: Floats) -> Iterator[tuple[int, int, Floats, Any]]:
        """Each size from the top down, its first state, and the times in its states and its edge.

        The times have a row for each of the `_origins`, and are for a unit of time there at the
        size below. At size 0 there is one row, which is proportional to the probabilities.
        """
        level, up, down = (block[self._order][:, self._order] for block in self._blocks[:3])
        edges, layers = self._edges, [slice(*pair) for pair in pairwise(self._edges)]
        self._within = [level[layer, layer].toarray() for layer in layers]
        self._fills = [level[lower, upper].toarray() for lower, upper in pairwise(layers)]
        self._drains = [level[upper, lower].toarray() for lower, upper in pairwise(layers)]
        returns, admits = up[self._origins].toarray(), down.sum(axis=1)
        self._rises, first, kept = returns[:, layers[-1]].copy(), 0, down.T.tocsr()
        self._report.begin("Solving the chain", allowed.size, "sizes")
        for size in range(allowed.size - 1, -1, -1):
            retrials, start = float(self._blocks.retrials(size)), edges[first]
            times = interruptible(self.work, self._times, first, returns, retrials * admits[start:])
            at_edge = times[:, : edges[first + 1] - start].sum(axis=1) if first else 0.0
            yield size, start, times, at_edge
            if not size:
                return
            if len(layers) > 1:
                shares = np.add.reduceat(times.sum(axis=0), np.subtract(edges[first:-1], start))
                spare = int((shares.cumsum() < allowed[size - 1] * shares.sum()).sum())
                first = max(min(first + spare, len(layers) - 1) - 1, 0) if size > 1 else 0
                shape = self._order.size - edges[first], self._order.size - start
                kept = kept if kept.shape == shape else down[start:, edges[first] :].T.tocsr()
            returns = (kept @ times.T).T
            returns *= retrials
            self._report.add(1)

    def _times(self, first: int, returns: Floats, leak: Floats) -> Floats:
        """Solve one level, to which the `_origins` come back from above at the rates `returns`.

        Both arrays, and the result, begin with the states of the layer `first`.
        """
        start, visits = self._edges[first], []
        layers = [slice(low - start, high - start) for low, high in pairwise(self._edges[first:])]
        origins = self._origins - self._edges[-2]
        rates, own_leak = self._within[first].copy(), leak[layers[0]]
        landing, lost = returns[:, layers[0]], np.zeros(origins.size)
        for lower, upper in enumerate(layers[1:], first):
            fills, count = self._fills[lower], upper.stop - upper.start
            sojourns = Sojourns(rates, own_leak + fills.sum(axis=1))
            visits.append(sojourns.before(np.concatenate([self._drains[lower], landing])))
            risen, leaked = visits[-1] @ fills, visits[-1] @ own_leak
            rates, own_leak = self._within[lower + 1] + risen[:count], leak[upper] + leaked[:count]
            landing, lost = returns[:, upper] + risen[count:], lost + leaked[count:]
        rates[origins] += landing
        if retries := leak.any():
            (own_leak := own_leak.copy())[origins] += lost
            last = Sojourns(rates, own_leak).before(self._rises)
        else:
            last = stationary(rates)[None]
        times = np.empty((len(last), leak.size), order="F")
        times[:, layers[-1]] = last
        rising = last[:, origins]
        for layer, visit in zip(layers[-2::-1], visits[::-1], strict=True):
            times[:, layer] = last = np.concatenate([last, rising], axis=1) @ visit
            # At size 0, the last layer may be too rare for floating point.
            if not retries and (largest := last.max()) > 1e50:
                times[:, layer.start :] /= largest
                last, rising = last / largest, rising / largest
        times[times < NEGLIGIBLE * retries] = 0.0
        return times
