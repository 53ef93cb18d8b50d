"""`solve` by decomposition for a `FlatNetwork`, at many points in a compiled loop."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastqn import _checks as check
from fastqn._engines.batches import Answers, Reasons, Texts, each_once
from fastqn._engines.decomposition.batch import positions_of, writable_network
from fastqn._engines.margins import APPROXIMATE_LIMIT
from fastqn._errors import InputError
from fastqn._models.changes import Changes
from fastqn._models.failures import orbit_is_bounded
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.usage import decomposed_limit_is_exact
from fastqn._results.selection import MeasurePath
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings, untrusted
from fastqn.kernels.arrays import CONSTANT, LOST, Floats, Ints, with_array
from fastqn.kernels.decomposition.measures import Measures, new_measures
from fastqn.kernels.decomposition.sweep_loop import CODE, LIMIT, RATE, STORM_RATE, Points
from fastqn.kernels.failures.fixed_point import AttemptFlows, new_attempt_flows
from fastqn.kernels.failures.load_limit import find_attempt_limits
from fastqn.kernels.failures.measures import new_details
from fastqn.kernels.failures.sweep_loop import SolverOptions, solve_attempt_points
from fastqn.kernels.failures.trust import EARLY_RETRIALS, ROUTED_FLOWS, SEVERAL_STATES
from fastqn.kernels.status import CONGESTED, METASTABLE, MISSING, OVERLOADED
from fastqn.kernels.writes import Writes

_CAUSES = {
    EARLY_RETRIALS: "retrials come back before the node where they failed has recovered",
    ROUTED_FLOWS: "attempts fail or wait at nodes whose input is not Poisson",
    SEVERAL_STATES: "the equations have another solution, which a full network leads to",
}
# The kernel cannot be interrupted within a point, so it is given about a minute's work at most.
_MOST_WORK = 6e10


class SolvedPoints(NamedTuple):
    """The points' results, and the last one's measures, evaluations and error."""

    points: Points
    out: Measures
    progress: Floats


def point_work(network: Any) -> float:
    """About the nanoseconds that one point takes."""
    places, queues = network.nodes.buffer.astype(np.float64), np.diff(network.nodes.first_queue)
    widths = np.minimum(places / 4, 20 * places**0.5)
    if (patient := network.patience.abandonment_rate == 0).any():
        pools = np.maximum.reduceat(network.nodes.servers, network.nodes.first_queue[:-1])
        widths = np.where(patient, np.minimum(widths, pools / 10), widths)
    each = 10 * places @ (queues + (queues - 1) * widths)
    each += network.traffic.arrival_rate.size * (
        min(places.size, 96) ** 3 + 50 * network.routing.target.size
    )
    evaluations = (3 if network.retries.policy == LOST else 10) * (
        6 if network.routing.target.size else 1
    )
    return float(evaluations * (100 + each))


def own_network(changes: Changes) -> tuple[Any, Writes]:
    """`writable_network`, with arrival rates that a kernel may change for a moment."""
    network, writes = writable_network(changes)
    if point_work(network) > _MOST_WORK:
        raise InputError("nodes has too many shared places for this decomposition; use simulate")
    if "traffic.arrival_rate" not in changes.arrays:
        network = with_array(network, "traffic.arrival_rate", network.traffic.arrival_rate.copy())
    return network, writes


def solve_points(
    changes: Changes, columns: Ints, tolerance: float, check_uniqueness: bool = False
) -> SolvedPoints:
    count, (network, writes) = changes.points, own_network(changes)
    table, status = np.empty((count, columns.size)), np.empty(count, np.uint8)
    points, out = Points(columns, table, status, np.empty((count, 4))), new_measures(network)
    options = SolverOptions(
        tolerance,
        bool(network.retries.policy != CONSTANT and orbit_is_bounded(network.retries)),
        bool((columns < 0).any()),
        check_uniqueness,
        np.empty(network.traffic.arrival_rate.size),
        np.empty(2),
    )
    flows, details = new_attempt_flows(network), new_details(network)
    solve_attempt_points(network, flows, details, out, writes, points, options)
    return SolvedPoints(points, out, options.progress)


def limits_at(changes: Changes) -> tuple[Floats, AttemptFlows]:
    """The load limit and the recovery rate at each point as two rows, and the last one's flows."""
    (network, writes), limits = own_network(changes), np.empty((2, changes.points))
    flows, saved = new_attempt_flows(network), np.empty(network.traffic.arrival_rate.size)
    find_attempt_limits(network, flows, saved, writes, limits)
    return limits, flows


def doubts(code: float, is_metastable: bool) -> Warnings:
    """The warnings of a point, from the result of `diagnose_attempts`."""
    found = [untrusted(_CAUSES[int(code)], EVERY_MEASURE)] if code >= 0 else []
    if is_metastable:
        finding = (
            "metastable: this state holds only until a retry storm starts, which would not drain"
        )
        found.insert(0, ResultWarning(WarningKind.METASTABLE, finding, EVERY_MEASURE))
    return tuple(found)


def overload(with_orbit: str, exact: bool, rate: float, limit: float) -> str:
    how, advice = (
        ("", "lower it, or add capacity") if exact else (" by decomposition", APPROXIMATE_LIMIT)
    )
    return (
        f"arrival_rate {rate:.6g} is above this network's limit of {limit:.5g}{how}{with_orbit}; "
        f"{advice}"
    )


def has_exact_limit(model: Network) -> bool:
    return not model._gives_up and decomposed_limit_is_exact(model._flat)


def _reasons(findings: Floats) -> Texts:
    return each_once(lambda *row: "; ".join(doubts(*row)), findings[:, 0], findings[:, 1])


def _overloads(with_orbit: str, exact: bool, findings: Floats) -> Texts:
    return each_once(partial(overload, with_orbit, exact), findings[:, RATE], findings[:, LIMIT])


class FailureBatch:
    compiled = True

    def __init__(
        self, given: Model, measures: Sequence[MeasurePath], tolerance: float = check.TOLERANCE
    ) -> None:
        model = as_network(given)
        self._columns = np.concatenate([positions_of(model._flat, each) for each in measures])
        self._tolerance, self.work = check.tolerance(tolerance), point_work(model._flat)
        self._overloads = partial(_overloads, model._with_orbit, has_exact_limit(model))

    def run(self, changes: Changes) -> Answers:
        _, table, status, findings = solve_points(changes, self._columns, self._tolerance).points
        # A single call checks whether a storm would drain, where that is in doubt.
        unsafe = (status < METASTABLE) & (findings[:, RATE] >= findings[:, STORM_RATE])
        status[unsafe | (status > OVERLOADED)] = MISSING
        table[np.ix_(unsafe, self._columns >= 0)] = np.nan
        rows = np.flatnonzero((status == CONGESTED) | (status == METASTABLE))
        found = np.column_stack([findings[rows, CODE], status[rows] == METASTABLE])
        above = np.flatnonzero(status == OVERLOADED)
        reasons = Reasons(rows, found, _reasons), Reasons(above, findings[above], self._overloads)
        return Answers(table, status, reasons)
