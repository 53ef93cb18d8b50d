"""`solve` by the method "exact" at many points of a small network."""

import contextlib
import math
from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._engines.batches import Answers, Reasons, overloads, tabulated
from fastqn._engines.exact.chain import NodeChain
from fastqn._engines.exact.labelled import LabelledChain
from fastqn._engines.exact.listed_orbit import even_costs
from fastqn._engines.exact.orbits import MOST_WORK
from fastqn._engines.exact.rewards import CUT, INTO_ORBIT, TOTAL_ROWS, flows_of, needs_waits
from fastqn._engines.exact.saturated import SMALL_WORK, true_limits
from fastqn._engines.exact.single_queue import solve_queue
from fastqn._engines.exact.sizes import log_chain_states
from fastqn._engines.exact.solution import chain_arrays
from fastqn._engines.linear_chains import LinearChain
from fastqn._engines.steady_flows import swept_measures
from fastqn._errors import InputError
from fastqn._models.changes import Changes
from fastqn._models.failures import can_lose, fills_an_orbit, orbit_is_bounded
from fastqn._models.network import Network
from fastqn._models.usage import queues_in_use
from fastqn._results.selection import WAIT, MeasurePath
from fastqn.kernels.arrays import CLASSICAL, FlatNetwork, Floats
from fastqn.kernels.exact import small_orbits as kernels
from fastqn.kernels.exact.exploration import rates_at_points
from fastqn.kernels.exact.generator import explore
from fastqn.kernels.exact.layout import IS_LAST, NO_LEVEL, is_plain, new_layout, orbit_kinds
from fastqn.kernels.exact.limit_loop import find_true_limits
from fastqn.kernels.exact.saturated import new_saturated_chain
from fastqn.kernels.exact.state_space import IS_DELIVERED
from fastqn.kernels.forked_compilation import Call, compile_together
from fastqn.kernels.linear_algebra.markov import Transitions
from fastqn.kernels.status import OVERLOADED
from fastqn.kernels.writes import Writes

# The most states in dense matrices, and otherwise; and the most work of a band matrix. Beyond
# these, the solvers of single models are about as fast.
_MOST_DENSE, _MOST_STATES, _MOST_WORK = 64, 20_000, 2e7
# Up to this many states, dense matrices are the faster way for one queue too.
_DENSE_QUEUE = 4
# A point with a larger error, or a margin of stability nearer 0, is left to a single call.
_WORST_ERROR, _CLOSE = 1e-9, 1e-6
# The sizes at which a listed orbit is cut, until that no longer matters.
_CUTS = 8, 12, 18, 26, 38, 56, 84, 128, 200, 320, 512, 1024
_MOST_ENTRIES = 2**22


def _is_bare_queue(network: FlatNetwork) -> bool:
    """Whether it is one exponential queue whose orbit grows only when it is full."""
    patient = not (can_lose(network.retries) or network.patience.abandonment_rate.any())
    return bool(patient and is_plain(network) and queues_in_use(network).sum() == 1)


class _ByLevels:
    """A chain whose orbit has one dimension. Its `solve` gives the totals, orbit and error."""

    def __init__(self, network: FlatNetwork, size: float, tolerance: float) -> None:
        self._own = own = LabelledChain(chain := NodeChain(network, size))
        self._tolerance, self._classical = tolerance, network.retries.policy == CLASSICAL
        rise, size = chain.moves["rise"], chain.size
        block, moving = (
            np.array([kernels.DOWN, kernels.LEVEL, kernels.UP])[rise + 1],
            (rise != 0) | ~chain.retried,
        )
        position = (block * size + own.origin) * size + own.target
        self._transitions = Transitions(position[moving], own.label[moving], own.multiple[moving])
        self.compiled = size <= _DENSE_QUEUE or not _is_bare_queue(network)
        each = size**3 / 2 + 40 * size**2 if self.compiled else 30 * size + 1e3
        self.work = 2e3 + each * (100 if self._classical else 30)

    def solve(self, changes: Changes) -> tuple[Floats, Floats, Any, Floats]:
        own, points, size = self._own, changes.points, self._own.chain.size
        factors, out = (
            own.factors(changes),
            kernels.OrbitSolutions._make(
                [*np.zeros((2, points, size)), np.zeros(points), np.full(points, math.inf)]
            ),
        )
        if self.compiled:
            options = self._classical, self._tolerance, kernels.new_matrices(size)
            kernels.solve_orbits(self._transitions, factors, *options, out)
        else:
            exiting = own.chain.moves["outcome"][own.first] == IS_DELIVERED
            names = "traffic.arrival_rate", "retries.rate"
            rates = np.hstack([changes.stacked(name) for name in names]).tolist()
            for point, exits in enumerate(factors[:, exiting] @ own.by_state[:, exiting].T):
                with contextlib.suppress(InputError):
                    arrivals, retrials = rates[point]
                    queue = solve_queue(
                        arrivals, retrials, exits, self._classical, self._tolerance, MOST_WORK
                    )
                    out.plain[point], out.retrying[point] = queue.plain, queue.retrying / retrials
                    out.orbit_size[point], out.error[point] = queue.orbit_size, queue.error
        return own.totals(changes, factors, *out[:2]), out.orbit_size, np.nan, out.error


class _Band:
    """A chain with its whole orbit listed, up to the size `cut`, as a band matrix."""

    def __init__(self, network: FlatNetwork, size: float, cut: int) -> None:
        layout = new_layout(network, NO_LEVEL, even_costs(orbit_kinds(network), cut))
        self.own = own = LabelledChain(NodeChain(network, size, layout, most=_MOST_STATES))
        moves = own.origin, own.target, own.label, own.multiple
        self.linear = LinearChain(own.chain.size, *moves, reordered=True)

    @cached_property
    def stay(self) -> "_Stay | None":
        with contextlib.suppress(InputError):
            stay = _Stay(self.own.chain)
            return stay if stay.linear.work <= _MOST_WORK else None
        return None


class _Stay:
    """A tagged customer's stay until it is lost, or sure to be delivered from its queue."""

    def __init__(self, chain: NodeChain) -> None:
        from fastqn._engines.exact.tagged import tag_arrivals

        every = np.arange(chain.size)
        tagged = tag_arrivals(chain, 0 * every, every, 2 * _MOST_STATES)
        self._own, stays = (own := LabelledChain(tagged)), tagged.inside & ~tagged.is_last
        rank, size = stays.cumsum() - 1, int(stays.sum())
        begins, ends = stays[own.origin], stays[own.target]
        origin, target, inner = rank[own.origin], rank[own.target], begins & ends
        self.linear = LinearChain(
            size,
            origin[inner],
            target[inner],
            own.label[inner],
            own.multiple[inner],
            reordered=True,
        )
        succeeds = begins & (tagged.delivers | tagged.is_last[own.target])
        last = np.append(leaves := np.flatnonzero(begins & ~ends), np.flatnonzero(succeeds))
        position = origin[last] + size * (np.arange(last.size) >= leaves.size)
        self._absorbing = Transitions(position, own.label[last], own.multiple[last])
        self._entering, self._first = np.flatnonzero(ends & ~begins), target[ends & ~begins]
        is_last = tagged.layout.rules[IS_LAST, :, 0]
        self._sure = chain.counts() @ is_last

    def to_be_delivered(self, changes: Changes, chances: Floats) -> Any:
        own, entering = self._own, self._entering
        times = self.linear.times_to_success(factors := own.factors(changes), self._absorbing)
        flows = chances[:, own.origin[entering]] * factors[:, own.label[entering]]
        return (flows * times[:, self._first]) @ own.multiple[entering] + chances @ self._sure


class _ByBands:
    """Any small chain, as `_ByLevels`. With `follows`, it also finds who will be delivered."""

    compiled = True

    def __init__(self, network: FlatNetwork, size: float, tolerance: float, follows: bool) -> None:
        self._network, self._size, self._tolerance, self._follows = (
            network,
            size,
            tolerance,
            follows,
        )
        self._cuts, self._band = (
            _CUTS if fills_an_orbit(network) else _CUTS[:1],
            cache(self._new_band),
        )
        first = self._band(_CUTS[0])
        self.work = math.inf if first is None else first.linear.work + first.own.by_state.size
        if first and follows:
            self.work += first.stay.linear.work if first.stay else math.inf
        self.work *= 10 if fills_an_orbit(network) else 1

    def _new_band(self, cut: int) -> _Band | None:
        with contextlib.suppress(InputError):
            band = _Band(self._network, self._size, cut)
            return band if band.linear.work <= _MOST_WORK else None
        return None

    def solve(self, changes: Changes) -> tuple[Floats, Floats, Any, Floats]:
        totals = np.zeros((TOTAL_ROWS, self._network.nodes.servers.size, changes.points)).swapaxes(
            1, 2
        )
        delivered, error = np.full((2, changes.points), np.inf)
        for cut in self._cuts:
            pending = np.flatnonzero(~(error <= self._tolerance))
            if not pending.size or (band := self._band(cut)) is None:
                break
            for rows in np.array_split(
                pending, pending.size * band.own.origin.size // _MOST_ENTRIES + 1
            ):
                own = changes.at(rows)
                chances = band.linear.steady_states(factors := band.own.factors(own))
                totals[:, rows] = found = band.own.totals(own, factors, chances, chances)
                error[rows] = cut * found[CUT, :, 0] / np.maximum(found[INTO_ORBIT, :, 0], 1e-280)
                if self._follows and (done := np.flatnonzero(error[rows] <= self._tolerance)).size:
                    stay = band.stay
                    delivered[rows[done]] = (
                        stay.to_be_delivered(own.at(done), chances[done]) if stay else np.nan
                    )
        return (
            totals,
            np.zeros(changes.points),
            delivered,
            np.where(self._follows & np.isnan(delivered), np.inf, error),
        )


class ExactBatch:
    def __init__(
        self,
        model: Network,
        solver: _ByLevels | _ByBands,
        measures: Sequence[MeasurePath],
        tolerance: float,
    ) -> None:
        self._solver, self.work, self.compiled = solver, solver.work, solver.compiled
        self._measures, self._tolerance, self._with_orbit = measures, tolerance, model._with_orbit
        self._phases = chain_arrays(model).phases

    def run(self, changes: Changes) -> Answers:
        changes = changes._replace(flat=(base := changes.flat._replace(phases=self._phases)))
        flat = changes.all_stacked("traffic.arrival_rate")
        rates, stable = flat.traffic.arrival_rate[:, 0], np.ones(changes.points, np.bool_)
        overloaded = ~stable
        if not orbit_is_bounded(base.retries):
            margin = true_limits(changes, SMALL_WORK, False, True)[1] / rates
            stable, overloaded = margin > _CLOSE, np.isfinite(margin) & (margin < -_CLOSE)
        totals = np.zeros((TOTAL_ROWS, base.nodes.servers.size, changes.points)).swapaxes(1, 2)
        in_level, delivered, error = np.full((3, changes.points), np.inf)
        with np.errstate(all="ignore"):
            if stable.any():
                rows: Any = slice(None) if stable.all() else np.flatnonzero(stable)
                solved = self._solver.solve(changes.at(rows))
                totals[:, rows], in_level[rows], delivered[rows], error[rows] = solved
            flows, imbalance = flows_of(flat, totals, in_level)
        if can_lose(base.retries):
            assert flows.waits is not None
            simple = flows.waits.waited.sum(axis=1) + flows.busy.sum(axis=1)
            flows = flows._replace(delivered=delivered if _must_follow(base) else simple)
        good = np.maximum(error, imbalance) <= max(_WORST_ERROR, self._tolerance)
        found = tabulated(swept_measures(flat, flows), self._measures, good)
        limits = true_limits(changes, SMALL_WORK, overloaded)[0]
        found.status[rows := np.flatnonzero(np.isfinite(limits))] = OVERLOADED
        findings = np.column_stack([rates[rows], limits[rows]])
        return found._replace(
            reasons=[Reasons(rows, findings, partial(overloads, self._with_orbit))]
        )


def _must_follow(network: FlatNetwork) -> bool:
    """Whether only a tagged customer can tell who will be delivered."""
    return can_lose(network.retries) and bool(
        fills_an_orbit(network) or network.routing.target.size
    )


def _compile_sweep(flat: FlatNetwork) -> None:
    """On a first run, compile the kernels of a sweep with an orbit side by side."""

    def calls() -> list[list[Call]]:
        chain, writes = new_saturated_chain(flat, 1), Writes(*Changes(flat, {}, 1).writable()[1])
        row, table, whole = np.zeros(1), np.zeros((1, 1)), np.zeros(1, np.int64)
        out = kernels.OrbitSolutions(table, table, row, row)
        solved = (
            Transitions(whole, whole, row),
            table,
            True,
            0.0,
            kernels.new_matrices(1),
            out,
        )
        limits = 0, flat, chain, chain.empty, writes, table, 1.0, 0.0, 0
        return [
            [(explore, (flat, chain.space, chain.empty, False, 0, 0))],
            [
                (find_true_limits, limits),
                (rates_at_points, (0, flat, chain.space, writes, whole, whole, table)),
            ],
            [(kernels.solve_orbits, solved)],
        ]

    compile_together(calls)


def exact_batch(
    model: Network,
    measures: Sequence[MeasurePath],
    sample: Changes,
    tolerance: float = check.TOLERANCE,
) -> ExactBatch | None:
    """The batch, or None if the chain is too large for it or its structure may change."""
    flat, tolerance = chain_arrays(model), check.tolerance(tolerance)
    size, kinds = math.exp(min(log_chain_states(flat), 50)), orbit_kinds(flat)
    # The delays decide how many stages differ, and waits with phases need a chain at each point.
    stages_change = flat.retries.backoff[0] > 1 and any(
        name.startswith("retries.") for name in sample.arrays
    )
    phased_waits = needs_waits(flat) and flat.phases.law[:-1].any()
    unknown_limit = kinds > 1 and flat.retries.policy != CLASSICAL
    if size > _MOST_STATES or kinds > 4 or stages_change or phased_waits or unknown_limit:
        return None
    follows = _must_follow(flat) and any(
        each.name == "delivered_time" or each == WAIT for each in measures
    )
    if follows and not kinds and flat.patience.abandonment_rate.any():
        return None
    solver: _ByLevels | _ByBands
    if kinds == 1 and not follows:
        if size > _MOST_DENSE + 0.5 and not _is_bare_queue(flat):
            return None
        _compile_sweep(flat)
        solver = _ByLevels(flat, size, tolerance)
    elif (solver := _ByBands(flat, size, tolerance, follows)).work == math.inf:
        return None
    return ExactBatch(model, solver, measures, tolerance)
