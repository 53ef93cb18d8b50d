"""`solve` by decomposition at many points, in a compiled loop."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fastqn import _checks as check
from fastqn._engines.batches import Answers, Reasons, Texts, each_once
from fastqn._engines.decomposition import wording as texts
from fastqn._engines.decomposition.load_limit import needs_attempts
from fastqn._engines.decomposition.one_class import iteration_work
from fastqn._engines.decomposition.shapes import shapes_of
from fastqn._engines.decomposition.wording import Wording, has_exact_limit
from fastqn._models.changes import Changes
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.size_limits import require_size
from fastqn._results.selection import MeasureNames, MeasurePath
from fastqn.kernels.arrays import Flags, FlatNetwork, Floats, Ints, with_array
from fastqn.kernels.decomposition import sweep_loop
from fastqn.kernels.decomposition.error_terms import Shapes, new_error_terms
from fastqn.kernels.decomposition.fixed_point import new_flows
from fastqn.kernels.decomposition.limits import new_elasticities
from fastqn.kernels.decomposition.measures import NODE_NAMES, QUEUE_NAMES, new_measures
from fastqn.kernels.decomposition.storms import STORM_WORK
from fastqn.kernels.decomposition.sweep_loop import CAUSE, DOUBTS, LIMIT, RATE, STORM_RATE, Points
from fastqn.kernels.decomposition.trust import Diagnosis
from fastqn.kernels.forked_compilation import compile_together
from fastqn.kernels.on_demand import address_of
from fastqn.kernels.outcomes import CLASS_NAMES, SYSTEM_NAMES
from fastqn.kernels.product_form.any_node import limited_address_for, sweep_service_levels
from fastqn.kernels.product_form.impatient_node import new_node_work
from fastqn.kernels.product_form.node_ratios import new_node_ratios
from fastqn.kernels.status import CONGESTED, METASTABLE, MISSING, OVERLOADED, UNCONVERGED
from fastqn.kernels.writes import Writes

if TYPE_CHECKING:
    from fastqn.kernels.by_attempts.load_curve import Curve

_LIMIT_NAME = "max_arrival_rate"


def swept_names(shared: MeasureNames) -> MeasureNames:
    """The measures that a sweep by decomposition offers, where every method offers `shared`."""
    levels = ["service_level"] * ("service_level" in shared["nodes"])
    by_level = {"nodes": (*NODE_NAMES, *levels), "queues": QUEUE_NAMES, "classes": CLASS_NAMES}
    return {"": (*SYSTEM_NAMES, "waiting_time", _LIMIT_NAME), **by_level}


def point_work(model: Network) -> float:
    """About the nanoseconds that one point takes."""
    network, nodes = model._flat, model._flat.nodes
    if needs_attempts(model):
        from fastqn._engines.decomposition import by_attempts

        return by_attempts.point_work(network)
    convolution = int(nodes.buffer @ np.diff(nodes.first_queue))
    return 4.0 * (4 * iteration_work(network) + convolution + min(nodes.buffer.size, 96) ** 3 // 2)


def _writable(changes: Changes) -> tuple[FlatNetwork, Writes]:
    network, writes = changes.writable()
    require_size("the largest buffers", int(network.nodes.buffer.sum()), "buffer places")
    return network, Writes(*writes)


def _curve(changes: Changes, network: FlatNetwork) -> "Curve":
    from fastqn._engines.decomposition import by_attempts
    from fastqn.kernels.by_attempts.load_curve import new_curve

    # This refuses the largest buffers of a sweep if they would take too long.
    by_attempts.point_work(network)
    swept = "patience.abandonment_rate" in changes.arrays
    return new_curve(network, swept or bool(network.patience.abandonment_rate.any()))


def solve_points(
    changes: Changes, columns: Ints, shapes: Shapes, tolerance: float, by_attempts: bool
) -> Points:
    """`columns` is as in `Points`."""
    count, (network, writes) = changes.points, _writable(changes)
    table, findings = np.empty((count, columns.size)), np.empty((count, DOUBTS + 1))
    points, out = Points(columns, table, np.empty(count, np.uint8), findings), new_measures(network)
    if not by_attempts:
        flows, convolved = new_flows(size := out.variance.size), new_node_ratios(network.nodes)
        terms = new_error_terms(network, flows.response, shapes)
        kept = sweep_loop.new_recent_solutions(size), new_elasticities(network)
        sweep_loop.solve_points(
            network, convolved, flows, out, terms, *kept, writes, points, tolerance
        )
        return points
    from fastqn.kernels.by_attempts import bottlenecks, measures, stand_in
    from fastqn.kernels.by_attempts.sweep_loop import judge, solve_points

    if "nodes.service_rate" not in changes.arrays:
        # The kernel changes these for a moment, and other threads may be reading the model's.
        network = with_array(network, "nodes.service_rate", network.nodes.service_rate.copy())
    curve, at_limit = _curve(changes, network), bottlenecks.new_limit_nodes(network)
    work = measures.new_times(network), out, stand_in.new_stand_in(network, out, shapes)
    judged = network, curve.iteration.flows, *work, np.empty(0)
    looped = network, curve, *work, at_limit, writes, points, tolerance
    compile_together(lambda: [[(solve_points, (*looped, 0))], [(judge, judged)]], __name__)
    solve_points(*looped, address_of(judge, judged))
    return points


def limits_at(changes: Changes, by_attempts: bool) -> Floats:
    """The load limit and the recovery rate at each point, as two rows."""
    (network, writes), limits = _writable(changes), np.empty((2, changes.points))
    if by_attempts:
        from fastqn.kernels.by_attempts.sweep_loop import find_limit_points

        find_limit_points(network, _curve(changes, network), writes, limits)
    else:
        work = new_node_ratios(network.nodes), new_flows(network.nodes.buffer.size)
        sweep_loop.find_limit_points(network, *work, writes, limits[0])
        limits[1] = limits[0]
    return limits


def _positions(network: FlatNetwork, measures: Sequence[MeasurePath]) -> tuple[Ints, Ints]:
    """The positions in `Measures.values` of these measures, and of the rates offered to the queues.

    The load limit is given as −1, and the service level of node i as the size of `values` plus i.
    """
    at = new_measures(network)
    at.values[:] = np.arange(at.values.size)
    streams = at.classes if len(at.classes) else at.system[None]
    levels = at.values.size + np.arange(network.nodes.buffer.size)
    known: dict[str, dict[str, Any]] = {
        "": dict(zip(SYSTEM_NAMES, at.system, strict=True)) | {_LIMIT_NAME: -1},
        "nodes": dict(zip(NODE_NAMES, at.nodes, strict=True)) | {"service_level": levels},
        "queues": dict(zip(QUEUE_NAMES, at.queues, strict=True)),
        "classes": dict(zip(SYSTEM_NAMES, streams.T, strict=True)),
    }
    found = [
        known[level][name] if row is None else known[level][name][row]
        for level, name, row in measures
    ]
    return np.hstack(found).astype(np.int64), at.offered.astype(np.int64)


class DecompositionBatch:
    compiled = True

    def __init__(
        self, given: Model, measures: Sequence[MeasurePath], tolerance: float = check.TOLERANCE
    ) -> None:
        model = as_network(given)
        self._columns, self._offered = _positions(model._flat, measures)
        self._options = shapes_of(given), check.tolerance(tolerance)
        self._by_attempts, self.work = needs_attempts(model), point_work(model)
        self._wording, self._exact = Wording.of(model), has_exact_limit(model)

    def _solve(self, changes: Changes) -> Points:
        """Service levels are found afterwards, from the rates offered to the queues."""
        nodes = self._columns - self._offered[-1] - 1
        if not (levels := nodes >= 0).any():
            return solve_points(changes, self._columns, *self._options, self._by_attempts)
        columns = np.append(np.where(levels, 0, self._columns), self._offered)
        points = solve_points(changes, columns, *self._options, self._by_attempts)
        table, offered = np.hsplit(points.table, [nodes.size])
        network, writes = _writable(changes)
        work = new_node_work(network.nodes), limited_address_for(network.sharing)
        found = np.empty((changes.points, network.nodes.buffer.size))
        sweep_service_levels(network, *work, writes, offered.copy(), found)
        table[:, levels] = found[:, nodes[levels]]
        return points._replace(columns=self._columns, table=table)

    def run(self, changes: Changes) -> Answers:
        _, table, status, findings = points = self._solve(changes)
        if (unsafe := (status < METASTABLE) & (findings[:, RATE] >= findings[:, STORM_RATE])).any():
            self._check_storms(changes, points, unsafe)
        status[status == UNCONVERGED] = MISSING
        words = {
            CONGESTED: partial(_doubts, self._wording, False),
            METASTABLE: partial(_doubts, self._wording, True),
            OVERLOADED: partial(_overloads, self._wording, self._exact),
        }
        marked = ((np.flatnonzero(status == kind), word) for kind, word in words.items())
        reasons = [Reasons(rows, findings[rows], word) for rows, word in marked]
        return Answers(table, status, reasons)

    def _check_storms(self, changes: Changes, points: Points, unsafe: Flags) -> None:
        """Check the true limit of the points that are above their safe load, where it is cheap."""
        from fastqn._engines.exact.saturated import true_limits
        from fastqn.kernels.exact.limit_loop import TOO_LARGE

        limits = (
            np.full(unsafe.size, np.nan)
            if self._by_attempts
            else true_limits(changes, STORM_WORK, unsafe)[0]
        )
        known, status = limits > TOO_LARGE, points.status
        points.findings[known, STORM_RATE] = limits[known]
        status[limits == TOO_LARGE] = CONGESTED
        status[known & (limits <= points.findings[:, RATE])] = METASTABLE
        status[failed := unsafe & np.isnan(limits)] = UNCONVERGED
        points.table[np.ix_(failed, points.columns >= 0)] = np.nan


def _doubts(wording: Wording, is_metastable: bool, findings: Floats) -> Texts:
    rates, storm_rates = findings[:, RATE], findings[:, STORM_RATE]

    def word(storm_rate: float, rate: float, *diagnosis: int) -> str:
        warnings = wording.doubts(Diagnosis(*diagnosis))
        if is_metastable:
            warnings = texts.metastable(rate, storm_rate if storm_rate >= 0 else None), *warnings
        elif storm_rate >= 0:
            warnings = texts.storm_doubt(storm_rate), *warnings
        return "; ".join(warnings)

    reached = np.where(rates >= storm_rates, storm_rates, -1)
    return each_once(word, reached, rates * is_metastable, *findings[:, CAUSE:].astype(np.int64).T)


def _overloads(wording: Wording, exact: bool, findings: Floats) -> Texts:
    """The halves of these messages repeat far more often than whole ones do."""
    rates, limits = findings[:, RATE], findings[:, LIMIT]
    diagnoses = findings[:, CAUSE:].astype(np.int64)

    def limit(value: float, *diagnosis: int) -> str:
        return wording.limit(value, Diagnosis(*diagnosis), exact)

    found: Texts = each_once(wording.load, rates) + each_once(limit, limits, *diagnoses.T)
    for row in np.flatnonzero(rates < limits * (1 + 10.0 ** (2 - texts.USUAL_DIGITS))).tolist():
        diagnosis = Diagnosis(*diagnoses[row].tolist())
        found[row] = wording.overload(rates[row], limits[row], diagnosis, exact)
    return found
