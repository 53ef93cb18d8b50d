"""Any chain of the nodes and the orbit, solved by accelerated Gauss–Seidel iteration.

Where the nodes mix quickly, this is far faster than elimination, and needs far less memory.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fastqn._engines.exact.anderson import Anderson, relative_change
from fastqn._engines.exact.chain import Blocks
from fastqn._engines.exact.markov import NEGLIGIBLE
from fastqn._engines.exact.orbits import SolvedChain, new_joint, require_work
from fastqn._interrupts import interruptible
from fastqn._memory import require_memory
from fastqn._progress import Progress
from fastqn.kernels.arrays import Floats
from fastqn.kernels.exact import gauss_seidel as kernels
from fastqn.kernels.exact.truncation import tail_error
from fastqn.kernels.simd import LANES

# Sweeps can overshoot by turns, which an even number of them would hide.
_SWEEPS_PER_STEP = 3
# Few chains take fewer steps than this, at the full number of the orbit's sizes.
_FEWEST_STEPS = 12
_FIRST_SIZES = 24
# Anderson's method keeps as many iterates as fit in these bytes, within these bounds.
_HISTORY_BYTES, _LEAST_DEPTH, _MOST_DEPTH = 6e8, 6, 20
# The accuracy at which the orbit is first truncated, and at which the two starts are compared.
_ROUGH, _COMPARED = 1e-2, 1e-5


def _inflows(blocks: Blocks, kept: Any) -> kernels.BlockInflows:
    """The moves among the `kept` states, in the kernel's layout."""
    number, size = kept.cumsum() - 1, int(kept.sum())
    parts = [block.tocoo() for block in blocks[:3]]
    rise = np.repeat([0, 1, -1], [part.nnz for part in parts])
    origin, target, rate = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("row", "col", "data")
    )
    real = kept[origin] & (rate > 0) & ((origin != target) | (rise != 0))
    origin, target, rate, rise = number[origin[real]], number[target[real]], rate[real], rise[real]
    held = (blocks.held[kept] - blocks.held[kept].min()).astype(np.int64)
    change = held[target] - held[origin] + rise
    if np.abs(change).max(initial=0) > 1 or (change[rise < 0] > 0).any():
        # The orbit's size alone always changes by one at most.
        held, change = 0 * held, rise
    into, out_of = 2 * target + (rise < 0), 2 * origin + (rise < 0)
    order = np.argsort(into, kind="stable")
    return kernels.BlockInflows(
        start=np.append(0, np.bincount(into, minlength=2 * size).cumsum()),
        origin=origin[order],
        before=1 - change[order],
        rate=rate[order],
        leaves=np.bincount(out_of, rate, 2 * size).astype(np.float64),
        falls=np.bincount(out_of, rate * (change < 0), 2 * size).astype(np.float64),
        rises=np.bincount(origin, rate * (change > 0), size).astype(np.float64),
        held=held,
    )


def _recurrent(blocks: Blocks) -> Any:
    """Whether each state recurs. The others would fall towards zero for ever."""
    links = sparse.coo_array(blocks.level + blocks.up + blocks.down)
    links.eliminate_zeros()
    group = connected_components(links, connection="strong")[1]
    return ~np.isin(group, group[links.row][group[links.row] != group[links.col]])


def _step_work(moves: float, states: float, sizes: float) -> float:
    """The work of one step, for this many sizes of the orbit, or for 0 without one."""
    # Shares that outgrow the processor's cache take longer.
    each = 6 + (0.15 if states * sizes < 1e6 else 0.35) * sizes if sizes else 1.5
    return 1.5e5 + each * (2 * _SWEEPS_PER_STEP * (moves + 4 * states) + 40 * states)


def usual_work(blocks: Blocks, sizes: int) -> float:
    """An estimate for all the steps, which grow in number with the room in the nodes."""
    moves, room = sum(block.nnz for block in blocks[:3]), float(np.ptp(blocks.held))
    sizes = sizes if blocks.up.data.any() else 0
    return (25 + room + room**2 / 10) * _step_work(moves, blocks.held.size, sizes)


class _OutrunError(Exception):
    """The iteration has cost more than elimination would have."""


class Relaxation:
    """The distribution of the state at each total number of customers, in the nodes and the orbit.

    The totals are followed up to `top`, and beyond it the distribution is taken to stay the same.
    That becomes true for a constant-rate orbit, so a long tail costs nothing. For a classical one,
    `top` is raised until the tail is negligible.

    `spent` is the work so far. The iteration is `outrun`, and fails, once that exceeds the work of
    a `rival` for the same number of the orbit's sizes.
    """

    def __init__(
        self,
        blocks: Blocks,
        budget: float,
        rival: Callable[[int], float] = lambda _: math.inf,
        report: Progress | None = None,
    ) -> None:
        self._blocks, self._budget, self._rival = blocks, budget, rival
        self._has_orbit, self._report = bool(blocks.up.data.any()), report or Progress(False)
        self._steps, self._least_change, self.spent, self.outrun = 0, 1.0, 0.0, False
        self._anderson = Anderson(self._step)

    def solve(self, tolerance: float) -> SolvedChain | None:
        """The error exceeds the tolerance if the iteration stalls, and None means that it failed.

        Raises an `InputError` if it would take more than the budget, or than the memory.
        """
        blocks = self._blocks
        require_work(usual_work(blocks, _FIRST_SIZES) / 2, self._budget, None, blocks.held.size)
        self._report.begin("Solving the chain", 1, "steps")
        self._kept = _recurrent(blocks)
        self._moves = _inflows(blocks, self._kept)
        self._most_held, self._states = int(self._moves.held.max()), self._moves.held.size
        self._shares: Any = np.ones(self._states)
        self._resize(self._most_held + _FIRST_SIZES * self._has_orbit)
        try:
            with np.errstate(all="ignore"):
                if self._converge(_ROUGH, 0.1) > 1 or not self._forgets_its_start():
                    return None
                if self._has_orbit and self._converge(_ROUGH, tolerance / 4) > 1:
                    return None
                error = self._converge(tolerance / 2, tolerance / 2)
                # A step also changes nothing if its sweeps go round a cycle.
                change = relative_change(self._anderson.measures, self._relax(self._shares, 1))
                error = float(np.maximum(error, np.abs(change).max()))
        except _OutrunError:
            self.outrun = True
            return None
        return self._solved(error, tolerance) if error < max(_COMPARED, tolerance) else None

    def _forgets_its_start(self) -> bool:
        """Whether the iteration comes back after a large random change to each state's shares.

        It does not if some mode is so slow that its error causes no change above rounding.
        """
        if (first := self._anderson.converge(self._shares, _COMPARED)) > 5 * _COMPARED:
            return False
        measures, shares = self._anderson.measures, self._shares.T
        shares *= np.exp(np.random.default_rng(0).uniform(-0.5, 0.5, self._states))
        second = self._anderson.converge(self._shares, _COMPARED)
        distance = np.abs(relative_change(measures, self._anderson.measures)).max()
        return bool(max(first, second, distance) <= 5 * _COMPARED)

    def _resize(self, top: int) -> None:
        """Follow at least the totals up to `top`, starting the new ones like the highest yet."""
        held, lead, states = self._moves.held, self._most_held, self._states
        end = top + 1 + (-(top + 1) % LANES if self._has_orbit else 0)
        self._top, sizes = end - 1, (end - held.mean()) * self._has_orbit
        self._work = _step_work(self._moves.rate.size, states, sizes)
        self._require(_FEWEST_STEPS)
        each = 8.0 * states * (end + 4 if self._has_orbit else 2)
        depth = int(min(max(_HISTORY_BYTES / each, _LEAST_DEPTH), _MOST_DEPTH))
        require_memory((depth + 3) * each + 600 * states, "the exact chain", "use simulate")
        if self._shares.ndim > 1:
            self._shares = np.pad(
                self._shares, ((0, 0), (0, end + 2 - len(self._shares.T))), "edge"
            )
        elif self._has_orbit:
            self._shares = 1.0 * (np.arange(-1, end + 1) >= held[:, None])
        orbit = np.maximum(np.arange(-lead, end + 2), 0.0)
        mass, births, deaths, scratch = np.zeros((4, end + 1))
        odds, retrials = np.ones((3, end)), self._blocks.retrials(orbit)
        self._totals = kernels.Totals(odds, mass, births, deaths, orbit, retrials, lead, scratch)
        self._anderson.depth, self._weights = depth, np.ones(end)

    def _require(self, steps: int) -> None:
        levels = self._top - self._most_held if self._has_orbit else None
        require_work(self.spent + steps * self._work, self._budget, levels, self._states)
        if self.spent > self._rival(levels or 0):
            raise _OutrunError

    def _step(self, shares: Floats) -> tuple[Floats, Floats]:
        self._require(1)
        self.spent, self._steps = self.spent + self._work, self._steps + 1
        before, after = (
            interruptible(self._work, self._relax, shares, sweeps)
            for sweeps in (0, _SWEEPS_PER_STEP)
        )
        self._least_change = min(self._least_change, np.abs(after - before).sum() + 1e-16)
        self._report.count(math.log(self._least_change) / math.log(1e-16))
        return before, after

    def _relax(self, shares: Floats, sweeps: int) -> Floats:
        """Sweep, and return the marginal distributions by which convergence is judged."""
        relax = kernels.relax_states if self._has_orbit else kernels.relax_without_orbit
        relax(self._moves, self._totals, shares, sweeps)
        ratios = self._totals.odds[2]
        # Products from the mode outwards cannot overflow.
        with np.errstate(all="ignore"):
            mode = int(np.append(0.0, np.log(ratios[:-1]).cumsum()).argmax())
            below = (1 / ratios[:mode][::-1]).cumprod()[::-1]
            chances = np.concatenate([below, [1.0], ratios[mode:-1].cumprod()])
            self._chances = chances = chances / chances.sum()
        if not self._has_orbit:
            return np.asarray(shares * chances[self._moves.held])
        self._sums = np.empty((2, self._states))
        kernels.sum_totals(self._moves, self._totals, shares, chances, self._sums)
        return np.append(self._sums, ratios**self._weights)

    def _converge(self, accuracy: float, cut: float) -> float:
        """Iterate, and raise `top` until it causes an error within `cut`. Returns the error."""
        if not self._has_orbit:
            return self._anderson.converge(self._shares, accuracy)
        final = accuracy == cut
        while True:
            sensitivity = 1.0
            if final:
                # The odds between totals matter only as far as those totals are reached.
                beyond = self._chances[::-1].cumsum()[::-1] + self._tail()[0]
                self._weights = np.minimum(1e3 * beyond / (beyond[self._most_held] + 1e-300), 1.0)
                sensitivity = self._sensitivity()
            if not (error := self._anderson.converge(self._shares, accuracy / sensitivity)) < 1:
                return math.inf
            truncation, more = self._truncation_error(error, cut)
            if not more:
                return truncation + error * (self._sensitivity() if final else 1.0)
            self._resize(self._top + more)
            self._relax(self._shares, 0)

    def _tail(self) -> tuple[float, Floats, Floats]:
        """The odds of a total beyond `top`, and the `_sums` that those totals add."""
        decay, last = min(float(self._totals.odds[2, -1]), 1 - 1e-16), self._shares[:, -1]
        odds = self._chances[-1] * decay / (1 - decay)
        return odds, odds * last, odds * last * (self._top - self._moves.held + 1 / (1 - decay))

    def _sensitivity(self) -> float:
        """How many times larger the error of the mean orbit size is than that of the measures."""
        beyond, decay = self._tail()[2].sum(), min(self._totals.odds[2, -1], 1 - 1e-16)
        return float(1 + beyond / (beyond + self._sums[1].sum() + 1e-300) / (1 - decay))

    def _truncation_error(self, noise: float, cut: float) -> tuple[float, int]:
        """The relative error from ending at `top`, and how many more totals to follow."""
        top, ratios, sizes = self._top, self._totals.odds[2], self._top - self._most_held
        decay, orbit_size = float(ratios[-4:].max()), float(self._sums[1].sum())
        # A rare state may occur mostly in the tail.
        in_tail = float((self._shares[:, -1] / (self._sums[0] + NEGLIGIBLE)).max())
        scale = min(orbit_size, 10 * top / in_tail)
        error, more = tail_error(self._chances[-1], decay, top, scale, cut)
        if self._blocks.most_retrying == math.inf or not more:
            return error, min(more, 3 * sizes)
        # The tail is wrong only by as much as the shares and the odds are still changing.
        mark = top - sizes // 3
        drift = np.abs(self._shares[:, mark + 1] - self._shares[:, -1]).sum()
        drift = max(drift + abs(ratios[mark] / ratios[-1] - 1) - 3 * noise, 0.0)
        if decay >= 1 and drift < decay - 1 and noise < decay - 1:
            return math.inf, 0
        error = min(error, 10.0) * drift * self._sensitivity()
        return error, 0 if error <= cut else min(more, sizes)

    def _spread(self, values: Floats) -> Floats:
        """These values of the recurrent states, with zeros for the others."""
        found = np.zeros(self._kept.size)
        found[self._kept] = values
        return found

    def _solved(self, error: float, tolerance: float) -> SolvedChain:
        if not self._has_orbit:
            chances = self._spread(self._anderson.measures)
            how = "gauss-seidel", self._steps, error
            return SolvedChain(chances, 0 * chances, 0.0, *how, chances, lambda: chances[None])
        odds, *beyond = self._tail()
        plain, orbit = (self._sums + beyond) / (1 + odds)
        held, blocks, kept, retrying = self._moves.held, self._blocks, self._kept, orbit
        shares, chances = self._shares[:, 1:-1], self._chances / (1 + odds)
        if blocks.most_retrying < math.inf:
            retrials = np.minimum(self._totals.sizes, blocks.most_retrying)
            totals, sums = self._totals._replace(sizes=retrials), np.empty_like(self._sums)
            kernels.sum_totals(self._moves, totals, self._shares, self._chances, sums)
            retrying = (sums[1] + blocks.most_retrying * beyond[0]) / (1 + odds)
        top, decay, more = self._top, float(self._totals.odds[2, -1]), 0
        if beyond[1].sum() > tolerance * orbit.sum():
            more = int((math.log(tolerance) - 5) / math.log(decay)) + 2

        def joint() -> Floats:
            found = new_joint(top + 1 + more, kept.size)
            by_total = np.append(chances, chances[-1] * decay ** np.arange(1, more + top + 1))
            for size in range(len(found)):
                own = shares[np.arange(held.size), np.minimum(held + size, top)]
                found[size, kept] = own * by_total[held + size]
            return found

        plain, retrying = self._spread(plain), blocks.retrial_rate * self._spread(retrying)
        how = "truncation", top - self._most_held, error
        return SolvedChain(plain, retrying, float(orbit.sum()), *how, joint=joint)
