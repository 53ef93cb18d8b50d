"""A trace of a small Markovian network with no sampling, by uniformisation.

The orbit is cut at a size that grows whenever more than the allowed probability would pass it.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse, special

from fastqn._engines.exact.chain import NodeChain
from fastqn._engines.exact.level_grid import level_rates
from fastqn._engines.exact.markov import stationary
from fastqn._engines.exact.passage import poisson
from fastqn._engines.exact.sizes import detail
from fastqn._engines.traces.plan import TraceRequest
from fastqn._engines.traces.recovery import mean_recovery_time
from fastqn._errors import InputError
from fastqn._memory import require_memory
from fastqn._models.failures import fills_an_orbit
from fastqn._models.network import as_network
from fastqn._models.usage import used_queues
from fastqn._progress import Progress
from fastqn._results.estimate import Estimate
from fastqn._results.trace import Paths, TraceQuantiles
from fastqn.kernels.arrays import FlatNetwork, Floats, Ints, Timetable, owners
from fastqn.kernels.exact.layout import LAW, ListLayout, empty_state, new_layout, orbit_kinds
from fastqn.kernels.exact.runs import PHASE, UNDRAWN
from fastqn.kernels.exact.state_space import (
    CHANGES_PHASE,
    GIVES_UP,
    IS_DELIVERED,
    ON_ARRIVAL,
    ON_DRAW,
)
from fastqn.kernels.paths.uniformisation import Inflows, take_steps

# In states times steps: the most for one stretch of time, and for one call of the kernel.
_MOST_WORK, _WORK_PER_CALL = 1e11, 2e7
_MOST_NODE_STATES, _MOST_STEADY_STATES, _ROUNDING = 200_000, 2_000_000, 1e-15


def _largest(network: FlatNetwork, table: Timetable) -> FlatNetwork:
    nodes = network.nodes._replace(servers=table.servers.max(0), buffer=table.buffer.max(0))
    return network._replace(nodes=nodes)


def _require_size(network: FlatNetwork, table: Timetable) -> float:
    """A bound on the number of the nodes' states, or an `InputError` if it is too large.

    Servers that a schedule takes away stay busy until their customers finish, which adds states.
    """
    fastest = network.retries._replace(rate=table.retrial_rate.max(0))
    if orbit_kinds(network._replace(retries=fastest)) > 1:
        raise InputError(
            "the schedule raises orbit.rate until orbit.backoff makes those in orbit differ, "
            'which this method does not model; use the method "simulation"'
        )
    node = owners(network.nodes.first_queue)
    used = used_queues(network)
    places = table.buffer.max(0)
    servers, queues = np.minimum(table.servers, places[node]), np.bincount(node, used)
    spare = (np.maximum.accumulate(servers) - servers).max(axis=0)
    count = float(np.prod(special.comb(places + queues, queues)) * np.prod(1.0 + spare * used))
    count *= detail(_largest(network, table))
    if count > _MOST_NODE_STATES:
        raise InputError(
            f"this model is out of reach: its nodes have about {count:.2g} states; "
            'use the method "simulation"'
        )
    return count


def _at_row(network: FlatNetwork, table: Timetable, row: int) -> FlatNetwork:
    arrival_rate, service_rate, retrial_rate, servers, buffer = (each[row] for each in table)
    return network._replace(
        nodes=network.nodes._replace(service_rate=service_rate, servers=servers, buffer=buffer),
        traffic=network.traffic._replace(arrival_rate=arrival_rate),
        retries=network.retries._replace(rate=retrial_rate),
    )


class _Row:
    """The chain while one row of the timetable holds. `held` has the nodes' numbers by state."""

    def __init__(self, chain: NodeChain) -> None:
        # With no arrivals at all, the classes' shares of them are not numbers.
        chain.rates[np.isnan(chain.rates)] = 0.0
        self.chain, self.blocks, moves = chain, chain.blocks(), chain.moves
        self.held = np.add.reduceat(chain.number, chain.network.nodes.first_queue[:-1], axis=1)
        level, up, down = self.blocks[:3]
        level = level - sparse.diags_array(level.diagonal())
        self._leaves, self._retries = (level + up).sum(axis=1), down.sum(axis=1)
        self._into = sparse.hstack([down.T, level.T, up.T], format="csr")
        self._exits, lost = (
            chain.leaving(moves["outcome"] == IS_DELIVERED),
            moves["fate"] == GIVES_UP,
        )
        self._arrivals = chain.leaving(
            (moves["event"] == ON_ARRIVAL) & (moves["outcome"] != CHANGES_PHASE)
        )
        self._losses = chain.leaving(lost & ~chain.retried), chain.leaving(lost & chain.retried)

    def retrials(self, sizes: int) -> Floats:
        return self.blocks.retrials(np.arange(sizes))

    def entered(self, chances: Floats) -> Floats:
        """The distribution once the starts, which have these chances, have drawn their phases."""
        chain, found = self.chain, np.zeros((self.chain.size, chances.shape[1]))
        np.add.at(found, chain.start_numbers, chances)
        draws = chain.matrix(chain.moves["event"] == ON_DRAW)
        while found[undrawn := draws.sum(axis=1) > 0].any():
            found = found * ~undrawn[:, None] + draws.T @ found
        return found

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
        weights = np.column_stack(poisson(rate * time, tolerance)) / [1, rate]
        work = np.stack([start, start])
        sums = np.zeros((2, *start.shape))
        absorbed = np.zeros(len(weights))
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

    def flows(self, integral: Floats) -> Floats:
        """The arrivals, retrials, deliveries and losses in a stretch of time."""
        plain, retrying = integral.sum(axis=1), integral @ self.retrials(integral.shape[1])
        lost = plain @ self._losses[0] + retrying @ self._losses[1]
        return np.array([plain @ self._arrivals, retrying.sum(), plain @ self._exits, lost])


def _starts(chain: NodeChain, layout: ListLayout, held: Ints) -> tuple[Ints, Floats]:
    """The states in which the nodes have just received these numbers, and their chances.

    Customers are split among the queues at random, and arrivals are in their steady state.
    """
    network, first = chain.network, layout.first_column
    holds = (np.add.reduceat(chain.number, network.nodes.first_queue[:-1], axis=1) == held).all(1)
    number = np.unique(chain.number[holds], axis=0)
    logs = (special.xlogy(number, network.traffic.split) - special.gammaln(number + 1)).sum(axis=1)
    rows, chances = empty_state(layout).repeat(len(number), axis=0), special.softmax(logs)
    for line, own in zip(range(1, first.size - 3, 2), number.T, strict=True):
        places = rows[:, first[line] : first[line + 1]]
        if layout.rules[LAW, line, 0]:
            places[np.arange(places.shape[1]) < own[:, None]] = UNDRAWN << PHASE | 1
        else:
            places[:, 0] = own
    if law := layout.rules[LAW, -2, 0]:
        end = np.count_nonzero(network.phases.rates[law].any(axis=1))
        rates = network.phases.rates[law, :end, :end]
        steady = stationary(rates[1:, 1:] + np.outer(rates[1:, 0], rates[0, 1:]))
        rows, chances = rows.repeat(steady.size, axis=0), np.kron(chances, steady)
        rows[:, first[-3]] = np.tile(np.arange(1, steady.size + 1) << PHASE | 1, len(number))
    return rows[chances > 1e-200], chances[chances > 1e-200]


def _steady(row: _Row, tolerance: float) -> Floats:
    size, sizes = row.chain.size, 32 if fills_an_orbit(row.chain.network) else 1
    while sizes * size <= _MOST_STEADY_STATES:
        found = stationary(level_rates(row.blocks, row.retrials(sizes))).reshape(sizes, size)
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

    mean = mean_recovery_time(row.blocks, start, request.level)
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
    network, table, plan = as_network(request.model)._flat, request.timetable, request.plan()
    room, layout = _require_size(network, table), new_layout(_largest(network, table))
    chain = NodeChain(network, room, layout)
    if steady:
        chances = _steady(row := _Row(chain), tolerance)
    else:
        starts, shares = _starts(chain, layout, request.held)
        chances = np.zeros((len(starts), request.orbit_size + 1 + 23 * fills_an_orbit(network)))
        chances[:, request.orbit_size] = shares
        chances = (row := _Row(NodeChain(network, room, layout, starts))).entered(chances)
    numbers = np.zeros((request.time.size, request.held.size + 2))
    flows, states = np.zeros((4, request.time.size)), chances.size
    point, found = 0, {}
    with Progress(shown) as report:
        report.begin("tracing", plan.time.size, "points")
        for moment, time in enumerate(np.diff(plan.time, prepend=0.0)):
            if time > 0:
                chances, integral = row.bounded(chances, time, tolerance / plan.time.size / 2)[0]
                flows[:, point] += row.flows(integral)
                states = max(states, chances.size)
            if plan.point[moment] >= 0:
                by_node = chances.sum(axis=1) @ row.held
                orbit = chances.sum(axis=0) @ np.arange(chances.shape[1])
                numbers[point], point = [*by_node, by_node.sum(), orbit], point + 1
            if plan.row[moment] >= 0:
                changed, possible = _at_row(network, table, plan.row[moment]), chances.any(axis=1)
                row = _Row(NodeChain(changed, room, layout, row.chain.states[possible]))
                chances = row.entered(chances[possible])
            if moment == plan.watched:
                found = _recovery(request, row, chances, tolerance)
            report.add(1)
    error = max(abs(1 - float(chances.sum())), tolerance / 4)
    most = [*table.buffer.max(axis=0), table.buffer.sum(axis=1).max(), chances.shape[1] - 1]
    means = _within(numbers, 2 * error * np.array(most))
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
            "states": states,
        }
    )
