"""`solve` by the method "exact" at many points of a small network."""

import contextlib
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from fastqn import _checks as check
from fastqn._engines.batches import Answers, Reasons, Texts, each_once, tabulated
from fastqn._engines.exact.delivery import TaggedChain
from fastqn._engines.exact.orbits import MOST_WORK
from fastqn._engines.exact.phases import ARRIVAL, BLOCKED, EXIT, RETRIAL, Move, Phases
from fastqn._engines.exact.saturated import SMALL_WORK, true_limits
from fastqn._engines.exact.single_queue import QueueOrbit
from fastqn._engines.linear_chains import LinearChain
from fastqn._engines.margins import exact_overload
from fastqn._engines.steady_flows import SteadyFlows, swept_measures
from fastqn._errors import InputError
from fastqn._models.changes import Changes
from fastqn._models.network import Network
from fastqn._models.usage import log_phases, queues_in_use
from fastqn._results.selection import MeasurePath
from fastqn.kernels.arrays import CLASSICAL, LOST, Flags, FlatNetwork, Floats, owners
from fastqn.kernels.exact import small_orbits as kernels
from fastqn.kernels.linear_algebra.markov import Transitions
from fastqn.kernels.status import OVERLOADED

# The most phases with an orbit, and otherwise; and the most work of a chain without one. Beyond
# these, the solvers of single models are about as fast.
_MOST_DENSE, _MOST_PHASES, _MOST_WORK = 64, 20_000, 2e7
# Up to this many phases, dense matrices are the faster way for one queue too.
_DENSE_QUEUE = 4
# A point with a larger error, or a margin of stability nearer 0, is left to a single call.
_WORST_ERROR, _CLOSE = 1e-9, 1e-6
_RATES = (
    *("traffic.arrival_rate", "traffic.entry", "traffic.retrial_entry", "traffic.split"),
    *("retries.rate", "nodes.service_rate", "routing.probability", "routing.exit"),
)


def _factor(flat: FlatNetwork, move: Move) -> Floats:
    """A move's factor at each point of a stacked network, with its rate of arrivals or retrials."""
    traffic, routing, node = flat.traffic, flat.routing, move.node
    if move.source == ARRIVAL:
        rate = traffic.arrival_rate[:, 0] * traffic.entry[:, node]
    elif move.source == RETRIAL:
        rate = flat.retries.rate[:, 0] * traffic.retrial_entry[:, node]
    elif move.sink == EXIT:
        rate = flat.nodes.service_rate[:, move.source] * routing.exit[:, node]
    else:
        first, end = routing.start[owners(flat.nodes.first_queue)[move.source] :][:2]
        route = first + routing.target[first:end].tolist().index(node)
        rate = flat.nodes.service_rate[:, move.source] * routing.probability[:, route]
    return np.asarray(rate * traffic.split[:, move.sink] if move.sink >= 0 else rate)


class ExactBatch:
    def __init__(self, model: Network, measures: Sequence[MeasurePath], tolerance: float) -> None:
        flat, self._with_orbit = model._flat, model._with_orbit
        self._phases = phases = Phases(flat)
        self._measures, self._tolerance, size = measures, tolerance, phases.size
        parts = [
            (m.origin, m.target, np.full(m.multiple.size, at), m.multiple)
            for at, m in enumerate(phases.moves)
        ]
        origin, target, move, count = map(np.concatenate, zip(*parts, strict=True))
        source, sink, self._node = np.array([each[:3] for each in phases.moves]).T
        self._retried, self._blocked, self._sink = source == RETRIAL, sink == BLOCKED, sink
        self._counts = np.zeros((size, len(phases.moves)))
        self._counts[origin, move] = count
        self._tagged: tuple[LinearChain, Floats] | None = None
        self.compiled = (
            flat.retries.policy == LOST or size <= _DENSE_QUEUE or queues_in_use(flat).sum() > 1
        )
        if flat.retries.policy == LOST:
            self._chain = LinearChain(size, origin, target, move, count)
            self.work = self._chain.work + self._counts.size + self._tag()
            return
        block = np.where(self._retried, kernels.DOWN, self._blocked * kernels.UP)[move]
        moving = ~(self._retried & self._blocked)[move]
        position = (block * size + origin) * size + target
        self._transitions = Transitions(
            position[moving], move[moving], count[moving].astype(np.float64)
        )
        levels = 100 if flat.retries.policy == CLASSICAL else 30
        self.work = 2e3 + levels * (
            size**3 / 2 + 40 * size**2 if self.compiled else 30 * size + 1e3
        )

    def _tag(self) -> float:
        """Prepare the chain of a tagged customer, if one can be lost on its way. Returns its work.

        Once it has left, it starts again from a new state 0 as a customer who is present. The
        factors of those starts follow those of the moves.
        """
        if not self._phases.network.routing.target.size:
            return 0.0
        tagged, moves = TaggedChain(self._phases), len(self._phases.moves)
        (origin, target, move, count), every = tagged.transitions(), np.arange(tagged.size)
        delivering = np.zeros((tagged.size, moves))
        delivering[origin[target == tagged.size], move[target == tagged.size]] = 1.0
        chain = LinearChain(
            tagged.size + 1,
            np.append(origin + 1, 0 * every),
            np.append(np.where(target < tagged.size, target + 1, 0), every + 1),
            np.append(move, moves + tagged.phase),
            np.append(count, tagged.customers),
        )
        self._tagged = chain, delivering
        return chain.work

    def run(self, changes: Changes) -> Answers:
        flat, stable = changes.all_stacked(*_RATES), np.ones(changes.points, np.bool_)
        rates, overloaded = flat.traffic.arrival_rate[:, 0], ~stable
        if flat.retries.policy != LOST:
            margin = true_limits(changes, SMALL_WORK, False, True)[1] / rates
            stable, overloaded = margin > _CLOSE, np.isfinite(margin) & (margin < -_CLOSE)
        with np.errstate(all="ignore"):
            flows, error = self._flows(changes, flat, stable)
        levels = swept_measures(flat, flows)
        found = tabulated(levels, self._measures, error <= max(_WORST_ERROR, self._tolerance))
        limits = true_limits(changes, SMALL_WORK, overloaded)[0]
        found.status[rows := np.flatnonzero(np.isfinite(limits))] = OVERLOADED
        findings = np.column_stack([rates[rows], limits[rows]])
        return found._replace(
            reasons=[Reasons(rows, findings, partial(_overloads, self._with_orbit))]
        )

    def _flows(
        self, changes: Changes, flat: FlatNetwork, stable: Flags
    ) -> tuple[SteadyFlows, Floats]:
        """The flows at each point, and their relative error."""
        phases, factors = (
            self._phases,
            np.column_stack([_factor(flat, m) for m in self._phases.moves]),
        )
        solved = self._solve(changes, factors, stable)
        moved = factors * np.where(
            self._retried, solved.retrying @ self._counts, solved.plain @ self._counts
        )
        nodes, queues = np.arange(flat.nodes.buffer.size), np.arange(flat.nodes.servers.size)
        blocked = moved @ (self._blocked[:, None] & (self._node[:, None] == nodes))
        number, busy = solved.plain @ phases.number, solved.plain @ phases.busy
        delivered = number.sum(axis=1) if flat.retries.policy == LOST else None
        if self._tagged is not None:
            chain, delivering = self._tagged
            chances = chain.steady_states(np.hstack([factors, solved.plain]))
            delivered = (chances[:, 1:] @ delivering * factors).sum(axis=1) / chances[:, 0]
        # What enters a queue must leave it, and so must what enters the orbit.
        inflow, outflow = moved @ (self._sink[:, None] == queues), busy * flat.nodes.service_rate
        if flat.retries.policy != LOST:
            inflow = np.column_stack([inflow, moved @ (self._blocked & ~self._retried)])
            outflow = np.column_stack([outflow, moved @ (self._retried & ~self._blocked)])
        gaps = np.abs(inflow - outflow) / np.maximum(inflow, 1e-100 * flat.traffic.arrival_rate)
        flows = SteadyFlows(blocked, number, busy, solved.orbit_size, delivered)
        return flows, np.maximum(gaps.max(axis=1), solved.error)

    def _solve(self, changes: Changes, factors: Floats, stable: Flags) -> kernels.OrbitSolutions:
        size, policy = self._phases.size, changes.flat.retries.policy
        if policy == LOST:
            chances = self._chain.steady_states(factors)
            return kernels.OrbitSolutions(chances, chances, *np.zeros((2, changes.points)))
        rows = np.flatnonzero(stable)
        out, every = (
            kernels.OrbitSolutions._make(
                [*np.zeros((2, count, size)), np.zeros(count), np.full(count, math.inf)]
            )
            for count in (rows.size, changes.points)
        )
        if self.compiled:
            work, classical = kernels.new_matrices(size), policy == CLASSICAL
            kernels.solve_orbits(
                self._transitions, factors[rows], classical, self._tolerance, work, out
            )
        for row, flat in enumerate(() if self.compiled else changes.at(rows).each()):
            with contextlib.suppress(InputError):
                queue = QueueOrbit(flat, self._phases.busy, self._tolerance, MOST_WORK)
                out.plain[row], out.retrying[row] = queue.chances, queue.retrying
                out.orbit_size[row], out.error[row] = queue.orbit_size, queue.error
        for whole, part in zip(every, out, strict=True):
            whole[rows] = part
        return every


def _overloads(with_orbit: str, findings: Floats) -> Texts:
    return each_once(partial(exact_overload, with_orbit=with_orbit), *findings.T)


def exact_batch(
    model: Network, measures: Sequence[MeasurePath], tolerance: float = check.TOLERANCE
) -> ExactBatch | None:
    """The batch, or None if the chain is too large for it."""
    flat = model._flat
    queues = queues_in_use(flat).sum()
    if queues == 1 and not (flat.retries.policy == LOST and flat.routing.target.size):
        most = _MOST_PHASES
    else:
        most = (
            _MOST_DENSE
            if flat.retries.policy != LOST or flat.routing.target.size
            else _MOST_PHASES // 10
        )
    if log_phases(flat) > math.log(most + 0.5):
        return None
    batch = ExactBatch(model, measures, check.tolerance(tolerance))
    return batch if flat.retries.policy != LOST or batch.work <= _MOST_WORK else None
