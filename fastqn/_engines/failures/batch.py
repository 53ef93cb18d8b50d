"""`solve` by decomposition for a network with `Failures`, at many points in a compiled loop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastqn import _checks as check
from fastqn._engines.batches import Answers, Reasons, Texts, each_once
from fastqn._engines.decomposition.batch import positions_of, writable_network
from fastqn._errors import InputError
from fastqn._models.changes import Changes
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._results.selection import MeasurePath
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings, untrusted
from fastqn.kernels.arrays import LOST, Floats, Ints
from fastqn.kernels.decomposition.measures import Measures, new_measures
from fastqn.kernels.decomposition.sweep_loop import CODE, Points
from fastqn.kernels.failures.fixed_point import AttemptFlows, new_attempt_flows
from fastqn.kernels.failures.measures import new_details
from fastqn.kernels.failures.sweep_loop import solve_attempt_points
from fastqn.kernels.failures.trust import EARLY_RETRIALS, ROUTED_FLOWS
from fastqn.kernels.status import CONGESTED, METASTABLE, MISSING, OVERLOADED

_CAUSES = {
    EARLY_RETRIALS: "retrials come back before the node where they failed has recovered",
    ROUTED_FLOWS: "attempts fail or wait at nodes whose input is not Poisson",
}
# The kernel cannot be interrupted within a point, so it is given about a minute's work at most.
_MOST_WORK = 6e10


class SolvedPoints(NamedTuple):
    """The points' results, and the work arrays as the last point left them."""

    points: Points
    flows: AttemptFlows
    out: Measures


def point_work(network: Any) -> float:
    """About the nanoseconds that one point takes."""
    places, queues = network.nodes.buffer.astype(np.float64), np.diff(network.nodes.first_queue)
    each = 10 * places @ (queues + (queues - 1) * np.minimum(places / 4, 20 * places**0.5))
    each += network.traffic.arrival_rate.size * (
        min(places.size, 96) ** 3 + 50 * network.routing.target.size
    )
    evaluations = (3 if network.policy == LOST else 10) * (6 if network.routing.target.size else 1)
    return float(evaluations * (100 + each))


def solve_points(changes: Changes, columns: Ints, tolerance: float) -> SolvedPoints:
    network: Any
    count, (network, writes) = changes.points, writable_network(changes)
    if point_work(network) > _MOST_WORK:
        raise InputError("nodes has too many shared places for this decomposition; use simulate")
    table, status = np.empty((count, columns.size)), np.empty(count, np.uint8)
    points = Points(columns, table, status, np.empty((count, 4)))
    flows, out = new_attempt_flows(network), new_measures(network)
    solve_attempt_points(network, flows, new_details(network), out, writes, points, tolerance)
    return SolvedPoints(points, flows, out)


def doubts(code: float, is_metastable: bool) -> Warnings:
    """The warnings of a point, from the result of `diagnose_attempts`."""
    found = [untrusted(_CAUSES[int(code)], EVERY_MEASURE)] if code >= 0 else []
    if is_metastable:
        finding = (
            "metastable: this state holds only until a retry storm starts, which would not drain"
        )
        found.insert(0, ResultWarning(WarningKind.METASTABLE, finding, EVERY_MEASURE))
    return tuple(found)


def _reasons(findings: Floats) -> Texts:
    return each_once(lambda *row: "; ".join(doubts(*row)), findings[:, 0], findings[:, 1])


class FailureBatch:
    compiled = True

    def __init__(
        self, given: Model, measures: Sequence[MeasurePath], tolerance: float = check.TOLERANCE
    ) -> None:
        network = as_network(given)._flat
        self._columns = np.concatenate([positions_of(network, each) for each in measures])
        self._tolerance, self.work = check.tolerance(tolerance), point_work(network)

    def run(self, changes: Changes) -> Answers:
        _, table, status, findings = solve_points(changes, self._columns, self._tolerance).points
        status[status >= OVERLOADED] = MISSING
        rows = np.flatnonzero((status == CONGESTED) | (status == METASTABLE))
        found = np.column_stack([findings[rows, CODE], status[rows] == METASTABLE])
        return Answers(table, status, [Reasons(rows, found, _reasons)])
