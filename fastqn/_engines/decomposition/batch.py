"""`solve` by decomposition at many points, in a compiled loop."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fastqn import _checks as check
from fastqn._engines.batches import Answers, Reasons, Texts, each_once
from fastqn._engines.decomposition import wording as texts
from fastqn._engines.decomposition.one_class import iteration_work
from fastqn._engines.decomposition.trust import shapes_of
from fastqn._engines.decomposition.wording import Wording
from fastqn._models.changes import Changes
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.size_limits import require_size
from fastqn._models.usage import decomposed_limit_is_exact
from fastqn._results.selection import MeasurePath
from fastqn.kernels.arrays import FlatNetwork, Floats, Ints
from fastqn.kernels.decomposition import sweep_loop as kernels
from fastqn.kernels.decomposition.error_terms import new_error_terms
from fastqn.kernels.decomposition.fixed_point import new_flows
from fastqn.kernels.decomposition.limits import new_elasticities
from fastqn.kernels.decomposition.measures import NODE_NAMES, QUEUE_NAMES, new_measures
from fastqn.kernels.decomposition.storms import STORM_WORK
from fastqn.kernels.decomposition.sweep_loop import CODE, LIMIT, RATE, STORM_RATE, Points
from fastqn.kernels.outcomes import CLASS_NAMES, SYSTEM_NAMES
from fastqn.kernels.product_form.node_ratios import new_node_ratios
from fastqn.kernels.status import CONGESTED, METASTABLE, MISSING, OVERLOADED, UNCONVERGED
from fastqn.kernels.writes import Writes

_LIMIT_NAME = "max_arrival_rate"
MEASURES = {
    "": (*SYSTEM_NAMES, _LIMIT_NAME),
    "nodes": NODE_NAMES[:-1],
    "queues": QUEUE_NAMES,
    "classes": CLASS_NAMES,
}


def point_work(network: FlatNetwork) -> float:
    """About the nanoseconds that one point takes."""
    nodes, classes = network.nodes, network.traffic.arrival_rate.size
    convolution = int(nodes.buffer @ np.diff(nodes.first_queue))
    work = 4 * iteration_work(network) + convolution + min(nodes.buffer.size, 96) ** 3 // 2
    return 4.0 * work * (200 * classes if classes > 1 else 1)


def writable_network(changes: Changes) -> tuple[FlatNetwork, Writes]:
    network, writes = changes.writable()
    require_size("the largest buffers", int(network.nodes.buffer.sum()), "buffer places")
    return network, Writes(*writes)


def positions_of(network: FlatNetwork, choice: MeasurePath) -> Ints:
    """The positions of a measure in `Measures.values`. The load limit is given as −1."""
    if choice.name == _LIMIT_NAME:
        return np.array([-1])
    classes = network.traffic.arrival_rate.size
    # With several classes, the first set of system measures is their total and each class's
    # follows.
    streams = np.arange(classes) + (classes > 1)
    nodes, queues = network.nodes.buffer.size, network.nodes.servers.size
    first = len(SYSTEM_NAMES) * (streams[-1] + 1)
    if choice.level == "nodes":
        found = first + NODE_NAMES.index(choice.name) * nodes + np.arange(nodes)
    elif choice.level == "queues":
        first += len(NODE_NAMES) * nodes
        found = first + QUEUE_NAMES.index(choice.name) * queues + np.arange(queues)
    else:
        rows = streams if choice.level else np.zeros(1, np.int64)
        found = len(SYSTEM_NAMES) * rows + SYSTEM_NAMES.index(choice.name)
    return np.asarray(found if choice.row is None else found[[choice.row]])


class DecompositionBatch:
    compiled = True

    def __init__(
        self, given: Model, measures: Sequence[MeasurePath], tolerance: float = check.TOLERANCE
    ) -> None:
        model = as_network(given)
        self._columns = np.concatenate([positions_of(model._flat, each) for each in measures])
        self._shapes, self._tolerance = shapes_of(given), check.tolerance(tolerance)
        self._wording, self._exact = Wording.of(model), decomposed_limit_is_exact(model._flat)
        self.work = point_work(model._flat)

    def run(self, changes: Changes) -> Answers:
        count, (network, writes) = changes.points, writable_network(changes)
        table, status = np.empty((count, self._columns.size)), np.empty(count, np.uint8)
        points = Points(self._columns, table, status, findings := np.empty((count, 4)))
        if network.traffic.arrival_rate.size > 1:
            self._solve_classes(network, writes, points)
        else:
            self._solve_one_class(network, writes, points)
            _check_storms(changes, points)
        status[status == UNCONVERGED] = MISSING
        words = {
            CONGESTED: partial(_doubts, self._wording, False),
            METASTABLE: partial(_doubts, self._wording, True),
            OVERLOADED: partial(_overloads, self._wording, self._exact),
        }
        marked = ((np.flatnonzero(status == kind), word) for kind, word in words.items())
        return Answers(
            table, status, [Reasons(rows, findings[rows], word) for rows, word in marked]
        )

    def _solve_one_class(self, network: FlatNetwork, writes: Writes, points: Points) -> None:
        flows = new_flows(size := network.nodes.buffer.size)
        kernels.solve_points(
            network,
            new_node_ratios(network.nodes),
            flows,
            new_measures(network),
            new_error_terms(network, flows.response, self._shapes),
            kernels.new_recent_solutions(size),
            new_elasticities(network),
            writes,
            points,
            self._tolerance,
        )

    def _solve_classes(self, network: FlatNetwork, writes: Writes, points: Points) -> None:
        from fastqn.kernels.multiclass.bottlenecks import new_limit_nodes
        from fastqn.kernels.multiclass.newton import new_continuation
        from fastqn.kernels.multiclass.sweep_loop import solve_class_points

        if network.nodes.service_rate.base is not writes.reals:
            # The kernel changes these for a moment, and other threads may be reading the model's.
            nodes = network.nodes._replace(service_rate=network.nodes.service_rate.copy())
            network = network._replace(nodes=nodes)
        curve, out = new_continuation(network), new_measures(network)
        errors = new_error_terms(network, curve.flows.classes.retrial_visits.ravel(), self._shapes)
        solve_class_points(network, curve, out, errors, new_limit_nodes(network), writes, points)
        ends, peaks = points.findings[:, STORM_RATE], points.findings[:, LIMIT]
        ends[:] = texts.reported_recovery(ends, peaks)


def _check_storms(changes: Changes, points: Points) -> None:
    """Check the true limit of the points that are above their safe load, where it is cheap."""
    status, rates, storm_rates = (
        points.status,
        points.findings[:, RATE],
        points.findings[:, STORM_RATE],
    )
    if not (unsafe := (status < OVERLOADED) & (rates >= storm_rates)).any():
        return
    from fastqn._engines.exact.saturated import true_limits
    from fastqn.kernels.exact.limit_loop import TOO_LARGE

    limits = true_limits(changes, STORM_WORK, unsafe)[0]
    known = limits > TOO_LARGE
    storm_rates[known] = limits[known]
    status[limits == TOO_LARGE] = CONGESTED
    status[known & (limits <= rates)] = METASTABLE
    status[failed := unsafe & np.isnan(limits)] = UNCONVERGED
    points.table[np.ix_(failed, points.columns >= 0)] = np.nan


def _doubts(wording: Wording, is_metastable: bool, findings: Floats) -> Texts:
    rates, storm_rates, codes = findings[:, RATE], findings[:, STORM_RATE], findings[:, CODE]

    def word(code: float, storm_rate: float, rate: float) -> str:
        warnings = [wording.doubt(int(code))] if code >= 0 else []
        if is_metastable:
            warnings.insert(0, texts.metastable(rate, storm_rate))
        elif storm_rate >= 0:
            warnings.insert(0, texts.storm_doubt(storm_rate))
        return "; ".join(warnings)

    return each_once(
        word, codes, np.where(rates >= storm_rates, storm_rates, -1), rates * is_metastable
    )


def _overloads(wording: Wording, exact: bool, findings: Floats) -> Texts:
    """The halves of these messages repeat far more often than whole ones do."""
    rates, limits, codes = findings[:, RATE], findings[:, LIMIT], findings[:, CODE].astype(np.int64)
    found: Texts = each_once(wording.load, rates)
    found += each_once(partial(wording.limit, exact=exact), limits, codes)
    for row in np.flatnonzero(rates < limits * (1 + 10.0 ** (2 - texts.USUAL_DIGITS))).tolist():
        found[row] = wording.overload(rates[row], limits[row], int(codes[row]), exact)
    return found
