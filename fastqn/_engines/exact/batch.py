"""`solve` by the method "exact" at many points of a small network."""

import contextlib
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from fastqn import _checks as check
from fastqn._engines.batches import Answers, Reasons, overloads, tabulated
from fastqn._engines.exact.chain import NodeChain, event_factors
from fastqn._engines.exact.delivery import TaggedChain
from fastqn._engines.exact.orbits import MOST_WORK
from fastqn._engines.exact.rewards import flows_of, totals_by_label
from fastqn._engines.exact.saturated import SMALL_WORK, true_limits
from fastqn._engines.exact.single_queue import solve_queue
from fastqn._engines.linear_chains import LinearChain
from fastqn._engines.steady_flows import SteadyFlows, swept_measures
from fastqn._errors import InputError
from fastqn._models.changes import Changes
from fastqn._models.failures import fills_an_orbit
from fastqn._models.network import Network
from fastqn._models.usage import log_states, queues_in_use
from fastqn._results.selection import MeasurePath
from fastqn.kernels.arrays import CLASSICAL, Flags, FlatNetwork, Floats, Ints
from fastqn.kernels.exact import small_orbits as kernels
from fastqn.kernels.exact.generator import explore, rates_at_points
from fastqn.kernels.exact.limit_loop import find_true_limits
from fastqn.kernels.exact.saturated import new_saturated_chain
from fastqn.kernels.exact.state_space import IS_DELIVERED
from fastqn.kernels.forked_compilation import Call, compile_together
from fastqn.kernels.linear_algebra.markov import Transitions
from fastqn.kernels.status import OVERLOADED
from fastqn.kernels.writes import Writes

# The most states with an orbit, and otherwise; and the most work of a chain without one. Beyond
# these, the solvers of single models are about as fast.
_MOST_DENSE, _MOST_STATES, _MOST_WORK = 64, 20_000, 2e7
# Up to this many states, dense matrices are the faster way for one queue too.
_DENSE_QUEUE = 4
# A point with a larger error, or a margin of stability nearer 0, is left to a single call.
_WORST_ERROR, _CLOSE = 1e-9, 1e-6
_LABEL = ["event", "source", "sink", "outcome", "rise"]


class ExactBatch:
    """Moves with one label keep the ratios of their rates, so only one's rate is found again.

    That rate is the label's factor at a point, and each move has a `multiple` of it.
    """

    def __init__(
        self, model: Network, size: float, measures: Sequence[MeasurePath], tolerance: float
    ) -> None:
        self._chain = chain = NodeChain(flat := model._flat, size)
        self._measures, self._tolerance, self._with_orbit = measures, tolerance, model._with_orbit
        moves, size, self._has_orbit = chain.moves, chain.size, fills_an_orbit(flat)
        keys = np.array([moves[name] - moves[name].min() for name in _LABEL])
        codes = np.ravel_multi_index(tuple(keys), keys.max(axis=1) + 1)
        _, self._first, label = np.unique(codes, return_index=True, return_inverse=True)
        origin, target = (moves[end].astype(np.int64) for end in ("origin", "target"))
        multiple = moves["rate"] / moves["rate"][self._first][label]
        self._multiples = np.zeros((size, self._first.size))
        self._multiples[origin, label] = multiple
        self._tagged: tuple[LinearChain, Floats] | None = None
        self.compiled = not self._has_orbit or size <= _DENSE_QUEUE or queues_in_use(flat).sum() > 1
        if not self._has_orbit:
            self._linear = LinearChain(size, origin, target, label, multiple)
            self.work = self._linear.work + self._multiples.size
            self.work += self._tag(label, multiple) if flat.routing.target.size else 0.0
            return
        block = np.array([kernels.DOWN, kernels.LEVEL, kernels.UP])[moves["rise"] + 1]
        position, moving = (block * size + origin) * size + target, moves["rise"] != 0
        moving |= ~chain.retried
        self._transitions = Transitions(position[moving], label[moving], multiple[moving])
        levels = 100 if flat.retries.policy == CLASSICAL else 30
        self.work = 2e3 + levels * (
            size**3 / 2 + 40 * size**2 if self.compiled else 30 * size + 1e3
        )

    def _tag(self, label: Ints, multiple: Floats) -> float:
        """Prepare the chain of a tagged customer who can be lost on its way. Returns its work.

        Once it has left, it starts again from a new state 0 as a customer who is present. The
        factors of those starts follow those of the labels.
        """
        tagged, labels = TaggedChain(self._chain), self._first.size
        (origin, target, move, share), every = tagged.transitions(), np.arange(tagged.size)
        label, multiple, ends = label[move], multiple[move] * share, target == tagged.size
        delivering = np.zeros((tagged.size, labels))
        delivering[origin[ends], label[ends]] = multiple[ends]
        chain = LinearChain(
            tagged.size + 1,
            np.append(origin + 1, 0 * every),
            np.append(np.where(target < tagged.size, target + 1, 0), every + 1),
            np.append(label, labels + tagged.state),
            np.append(multiple, tagged.customers),
        )
        self._tagged = chain, delivering
        return chain.work

    def run(self, changes: Changes) -> Answers:
        flat = changes.all_stacked("traffic.arrival_rate", "retries.rate")
        rates, stable = flat.traffic.arrival_rate[:, 0], np.ones(changes.points, np.bool_)
        overloaded = ~stable
        if self._has_orbit:
            margin = true_limits(changes, SMALL_WORK, False, True)[1] / rates
            stable, overloaded = margin > _CLOSE, np.isfinite(margin) & (margin < -_CLOSE)
        with np.errstate(all="ignore"):
            flows, error = self._flows(flat, self._unit_factors(changes), stable)
        levels = swept_measures(flat, flows)
        found = tabulated(levels, self._measures, error <= max(_WORST_ERROR, self._tolerance))
        limits = true_limits(changes, SMALL_WORK, overloaded)[0]
        found.status[rows := np.flatnonzero(np.isfinite(limits))] = OVERLOADED
        findings = np.column_stack([rates[rows], limits[rows]])
        return found._replace(
            reasons=[Reasons(rows, findings, partial(overloads, self._with_orbit))]
        )

    def _unit_factors(self, changes: Changes) -> Floats:
        """The labels' factors at each point, for arrivals and retrials at the rate 1."""
        # The kernel writes to the space, and other threads may be running this batch.
        space = NodeChain(changes.flat, self._chain.size).space
        (network, writes), origins = changes.writable(), self._chain.moves["origin"][self._first]
        factors = np.empty((changes.points, self._first.size))
        states = np.unique(origins).astype(np.int64)
        rates_at_points(network, space, Writes(*writes), self._first, states, factors)
        return factors

    def _flows(self, flat: FlatNetwork, units: Floats, stable: Flags) -> tuple[SteadyFlows, Floats]:
        """The flows at each point, and their relative error."""
        chain, labels = self._chain, self._chain.moves[self._first]
        factors = units * event_factors(labels, flat.traffic.arrival_rate, flat.retries.rate)
        solved, retried = self._solve(flat, factors, stable), chain.retried[self._first]
        moved = solved.plain @ self._multiples
        moved[:, retried] = solved.retrying @ self._multiples[:, retried]
        means = solved.plain @ (chain.number - chain.busy), solved.plain @ chain.busy
        totals = totals_by_label(labels, factors * moved, *means)
        flows, imbalance = flows_of(flat, totals, solved.orbit_size)
        delivered = None if self._has_orbit else flows.number.sum(axis=1)
        if self._tagged is not None:
            linear, delivering = self._tagged
            chances = linear.steady_states(np.hstack([factors, solved.plain]))
            delivered = (chances[:, 1:] @ delivering * factors).sum(axis=1) / chances[:, 0]
        return flows._replace(delivered=delivered), np.maximum(imbalance, solved.error)

    def _solve(self, flat: FlatNetwork, factors: Floats, stable: Flags) -> kernels.OrbitSolutions:
        points, size, classical = len(factors), self._chain.size, flat.retries.policy == CLASSICAL
        if not self._has_orbit:
            chances = self._linear.steady_states(factors)
            return kernels.OrbitSolutions(chances, chances, *np.zeros((2, points)))
        out = kernels.OrbitSolutions._make(
            [*np.zeros((2, points, size)), np.zeros(points), np.full(points, math.inf)]
        )
        if self.compiled:
            work, options = kernels.new_matrices(size), (classical, self._tolerance)
            kernels.solve_orbits(self._transitions, factors, stable, *options, work, out)
            return out
        exiting = self._chain.moves["outcome"][self._first] == IS_DELIVERED
        exits = factors[:, exiting] @ self._multiples[:, exiting].T
        for point in np.flatnonzero(stable):
            rates = float(flat.traffic.arrival_rate[point, 0]), float(flat.retries.rate[point, 0])
            with contextlib.suppress(InputError):
                queue = solve_queue(*rates, exits[point], classical, self._tolerance, MOST_WORK)
                out.plain[point], out.retrying[point] = queue.plain, queue.retrying / rates[1]
                out.orbit_size[point], out.error[point] = queue.orbit_size, queue.error
        return out


def _compile_sweep(flat: FlatNetwork) -> None:
    """On a first run, compile the kernels of a sweep with an orbit side by side."""

    def calls() -> list[list[Call]]:
        chain, writes = new_saturated_chain(flat, 1), Writes(*Changes(flat, {}, 1).writable()[1])
        row, table, whole = np.zeros(1), np.zeros((1, 1)), np.zeros(1, np.int64)
        out = kernels.OrbitSolutions(table, table, row, row)
        solved = (
            Transitions(whole, whole, row),
            table,
            row > 0,
            True,
            0.0,
            kernels.new_matrices(1),
            out,
        )
        return [
            [(find_true_limits, (flat, chain, writes, table, 0.0, 0))],
            [(kernels.solve_orbits, solved)],
            [
                (explore, (flat, chain.space, chain.empty, whole, False)),
                (rates_at_points, (flat, chain.space, writes, whole, whole, table)),
            ],
        ]

    compile_together(calls)


def exact_batch(
    model: Network, measures: Sequence[MeasurePath], tolerance: float = check.TOLERANCE
) -> ExactBatch | None:
    """The batch, or None if the chain is too large for it or a service level is wanted."""
    flat, has_orbit = model._flat, fills_an_orbit(model._flat)
    if not has_orbit and flat.routing.target.size:
        most = _MOST_DENSE
    elif queues_in_use(flat).sum() == 1:
        most = _MOST_STATES
    else:
        most = _MOST_DENSE if has_orbit else _MOST_STATES // 10
    log_size = log_states(flat)
    if log_size > math.log(most + 0.5) or any(each.name == "service_level" for each in measures):
        return None
    if has_orbit:
        _compile_sweep(flat)
    batch = ExactBatch(model, math.exp(log_size), measures, check.tolerance(tolerance))
    return batch if has_orbit or batch.work <= _MOST_WORK else None
