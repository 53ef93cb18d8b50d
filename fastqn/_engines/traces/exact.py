"""A trace of a small Markovian network with no sampling, by uniformisation.

The orbit is cut at a size that grows whenever more than the allowed probability would pass it.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse, special

from fastqn._engines.exact.level_grid import level_rates
from fastqn._engines.exact.markov import stationary
from fastqn._engines.traces.phase_moves import RowRates, ScheduledPhases
from fastqn._engines.traces.plan import TraceRequest
from fastqn._engines.traces.recovery import mean_recovery_time
from fastqn._errors import InputError
from fastqn._memory import require_memory
from fastqn._models.network import as_network
from fastqn._progress import Progress
from fastqn._results.estimate import Estimate
from fastqn._results.trace import Paths, TraceQuantiles
from fastqn.kernels.arrays import CLASSICAL, LOST, Floats
from fastqn.kernels.paths.uniformisation import Inflows, take_steps

# In states times steps: the most for one stretch of time, and for one call of the kernel.
_MOST_WORK, _WORK_PER_CALL = 1e11, 2e7
_MOST_STEADY_STATES, _ROUNDING = 2_000_000, 1e-15


def _poisson(mean: float, tolerance: float) -> tuple[Floats, Floats]:
    """The chances of 0, 1, ... events, until their tail is negligible; and of more than each."""
    last = int(mean + math.sqrt(2 * mean * (digits := 4 - math.log(tolerance))) + digits)
    more = special.pdtrc(counts := np.arange(last + 1), mean)
    counts = counts[: np.count_nonzero(more > tolerance) + 1]
    chances = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
    chances[chances < 1e-20] = 0.0
    return chances * (1 - more[counts[-1]]) / chances.sum(), np.asarray(more[counts], np.float64)


class _Row:
    """The chain while one row of the timetable holds."""

    def __init__(
        self, rates: RowRates, arrival_rate: float, retrial_rate: float, most_retrying: float
    ) -> None:
        self.rates, self.arrival_rate, self.retrial_rate, self.most_retrying = (
            rates,
            arrival_rate,
            retrial_rate,
            most_retrying,
        )
        level = rates.level - sparse.diags_array(rates.level.diagonal())
        self._leaves, self._retries = (level + rates.up).sum(axis=1), rates.down.sum(axis=1)
        self._into = sparse.hstack([rates.down.T, level.T, rates.up.T], format="csr")

    def retrials(self, sizes: int) -> Floats:
        return np.asarray(
            self.retrial_rate * np.minimum(np.arange(sizes), self.most_retrying), np.float64
        )

    def advance(
        self, start: Floats, time: float, tolerance: float, floor: int = 0
    ) -> tuple[Floats, Floats, float]:
        """The distribution after this time with its integral, the steps' absorptions and rate."""
        retrials, size = self.retrials(start.shape[1]), len(start)
        rate = max(float((self._leaves + self._retries * retrials[-1]).max()), 1e-300)
        if rate * time * start.size > _MOST_WORK:
            raise InputError(
                f"the exact trace would take {rate * time:.2g} steps on {start.size:,} states; "
                'use the method "simulation"'
            )
        require_memory(48 * start.size, "the exact trace", 'use the method "simulation"')
        kind, origin = np.divmod(self._into.indices.astype(np.int64), size)
        moves = self._into.indptr.astype(np.int64), origin, kind - 1, self._into.data / rate
        chain = Inflows(*moves, self._leaves / rate, self._retries / rate, retrials)
        weights = np.column_stack(_poisson(rate * time, tolerance)) / [1, rate]
        work, sums, absorbed = (
            np.stack([start, start]),
            np.zeros((2, *start.shape)),
            np.zeros(len(weights)),
        )
        for first in range(0, len(weights), each := int(_WORK_PER_CALL / start.size) + 1):
            take_steps(
                chain, work, weights[first : first + each], sums, floor, absorbed[first:], first
            )
        return sums, absorbed, rate

    def bounded(
        self, start: Floats, time: float, tolerance: float, floor: int = 0
    ) -> tuple[Floats, Floats, float]:
        """`advance`, with enough sizes of the orbit that at most `tolerance` is lost."""
        while True:
            sums, absorbed, rate = self.advance(start, time, tolerance / 4, floor)
            taken = (
                absorbed @ special.pdtrc(np.arange(absorbed.size), rate * time) if floor else 0.0
            )
            if start.sum() - sums[0].sum() - taken <= tolerance + _ROUNDING * absorbed.size:
                return sums, absorbed, rate
            start = np.pad(start, ((0, 0), (0, start.shape[1] // 3 + 8)))

    def flows(self, integral: Floats, time: float) -> Floats:
        """The arrivals, retrials, deliveries and losses in a stretch of time."""
        plain, retrying = integral.sum(axis=1), integral @ self.retrials(integral.shape[1])
        lost = plain @ self.rates.loses + retrying @ self.rates.retrial_loses
        return np.array(
            [self.arrival_rate * time, retrying.sum(), plain @ self.rates.delivers, lost]
        )


def _steady(row: _Row, size: int, tolerance: float) -> Floats:
    sizes = 32 if row.retrial_rate else 1
    while sizes * size <= _MOST_STEADY_STATES:
        found = stationary(level_rates(row.rates[:3], row.retrials(sizes))).reshape(sizes, size)
        if sizes == 1 or found[-1].sum() * sizes <= tolerance / 4:
            return np.ascontiguousarray(found.T)
        sizes *= 2
    raise InputError(
        'the steady state has too many states for an exact trace; use the method "simulation"'
    )


def _within(values: Any, error: Any, most: float = math.inf) -> Estimate[Any]:
    ends = (np.clip(end, 0.0, most) for end in (values, values - error, values + error))
    return Estimate(*(end if end.ndim else float(end) for end in ends))


def _flow_measures(flows: Floats, time: Any, error: float) -> dict[str, Estimate[Any]]:
    arrivals, retrials, delivered, lost = flows
    with np.errstate(invalid="ignore"):
        rates = {
            "arrival_rate": arrivals,
            "attempt_rate": arrivals + retrials,
            "throughput": delivered,
        }
        found = {name: _within(count / time, error * count / time) for name, count in rates.items()}
        return found | {"loss_probability": _within(lost / (delivered + lost), error, 1.0)}


def _recovery(request: TraceRequest, row: _Row, start: Floats, tolerance: float) -> dict[str, Any]:
    """From the distribution at the last change."""
    floor, time = request.level + 1, request.time[-1] - request.changes.max(initial=0.0)
    at_once, rest = float(start[:, :floor].sum()), start.copy()
    rest[:, :floor], absorbed, rate = 0.0, np.zeros(1), 1.0
    if rest.any():
        _, absorbed, rate = row.bounded(rest, time, tolerance, floor)
    steps = np.flatnonzero(absorbed)

    def by(time: float) -> float:
        return at_once + float(absorbed[steps] @ special.pdtrc(steps, rate * time))

    def quantile(level: float) -> float:
        from scipy.optimize import brentq

        if not at_once < level <= by(time):
            return 0.0 if level <= at_once else math.inf
        return float(brentq(lambda own: by(own) - level, 0.0, time, xtol=1e-9 * time))

    mean = mean_recovery_time(row.rates, row.retrial_rate, row.most_retrying, start, request.level)
    times = np.array([quantile(level) for level in request.probabilities])
    return {
        "recovered": _within(by(time), 2 * tolerance, 1.0),
        "recovery_time": Estimate(mean, mean * (1 - 1e-8), mean * (1 + 1e-8)),
        "quantiles": TraceQuantiles(
            probability=request.probabilities, recovery_time=Estimate(times, times, times)
        ),
    }


def exact_trace(
    request: TraceRequest, steady: bool, tolerance: float, shown: bool
) -> dict[str, Any]:
    """The fields of a `Trace`. No distribution leaves out more probability than `tolerance`."""
    model, table, plan = as_network(request.model), request.timetable, request.plan()
    phases, policy = ScheduledPhases(model, table), model._flat.retries.policy

    def row_of(at: int) -> _Row:
        rates = float(table.arrival_rate[at, 0]), float(table.retrial_rate[at, 0])
        return _Row(phases.rates(at), *rates, math.inf if policy == CLASSICAL else 1.0)

    row, held = row_of(0), phases.held(phases.number)
    if steady:
        chances = _steady(row, phases.size, tolerance)
    else:
        chances = np.zeros((phases.size, 1 if policy == LOST else request.orbit_size + 24))
        chances[:, request.orbit_size] = phases.start(request.held)
    numbers, flows = (
        np.zeros((request.time.size, held.shape[1] + 2)),
        np.zeros((4, request.time.size)),
    )
    point, found = 0, {}
    with Progress(shown) as report:
        report.begin("tracing", plan.time.size, "points")
        for moment, time in enumerate(np.diff(plan.time, prepend=0.0)):
            if time > 0:
                chances, integral = row.bounded(chances, time, tolerance / plan.time.size / 2)[0]
                flows[:, point] += row.flows(integral, time)
            if plan.point[moment] >= 0:
                by_node, orbit = (
                    chances.sum(axis=1) @ held,
                    chances.sum(axis=0) @ np.arange(chances.shape[1]),
                )
                numbers[point], point = [*by_node, by_node.sum(), orbit], point + 1
            if plan.row[moment] >= 0:
                row = row_of(plan.row[moment])
                chances = np.ascontiguousarray(phases.after_change(plan.row[moment]).T @ chances)
            if moment == plan.watched:
                found = _recovery(request, row, chances, tolerance)
            report.add(1)
    error = max(abs(1 - float(chances.sum())), tolerance / 4)
    means = _within(
        numbers,
        2
        * error
        * np.append(
            table.buffer.max(axis=0), [table.buffer.sum(axis=1).max(), chances.shape[1] - 1]
        ),
    )
    nobody = np.zeros((0, *numbers.shape), np.int64)
    return (
        found
        | _flow_measures(flows, np.diff(request.time, prepend=0.0), error)
        | {
            "totals": _flow_measures(flows.sum(axis=1), request.time[-1], error),
            "engine": "uniformisation",
            "orbit_size": means[:, -1],
            "backlog": means[:, -1],
            "in_nodes": means[:, -2],
            "occupancy": means[:, :-2],
            "paths": Paths(orbit_size=nobody[..., -1], occupancy=nobody[..., :-2]),
            "replications": 0,
            "seed": None,
            "error": error,
            "states": chances.size,
        }
    )
