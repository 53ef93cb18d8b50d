"""Solving chunks: consecutive points that share a model and take one call of the kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn import _checks as check
from fastqn._engines.decomposition.one_class import WORK_PER_CALL, iteration_work
from fastqn._engines.decomposition.trust import shapes_of
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.size_limits import require_size
from fastqn._models.usage import decomposed_limit_is_exact
from fastqn._results.selection import MeasurePath
from fastqn.kernels.arrays import FlatNetwork, Floats, Ints, settable_array, settable_copy
from fastqn.kernels.decomposition import sweep_loop as kernels
from fastqn.kernels.decomposition.error_terms import Shapes, new_error_terms
from fastqn.kernels.decomposition.fixed_point import new_flows
from fastqn.kernels.decomposition.measures import (
    NODE_NAMES,
    QUEUE_NAMES,
    new_measures,
)
from fastqn.kernels.multiclass.newton import new_continuation
from fastqn.kernels.multiclass.sweep_loop import solve_class_points
from fastqn.kernels.outcomes import CLASS_NAMES, SYSTEM_NAMES
from fastqn.kernels.product_form.node_ratios import new_node_ratios
from fastqn.sweeps.axes import Axis, kernel_axes

LIMIT = "max_arrival_rate"
MEASURES = {
    "": (*SYSTEM_NAMES, LIMIT),
    "nodes": NODE_NAMES,
    "queues": QUEUE_NAMES,
    "classes": CLASS_NAMES,
}


class KernelModel(NamedTuple):
    """A model prepared for the sweep kernel.

    `network` has the largest swept value of each buffer and number of servers. `order` lists the
    axes' positions in the order that the kernel applies them. `columns` has the positions in
    `Measures.values` of the measures to keep.
    """

    network: FlatNetwork
    axes: kernels.Axes
    order: list[int]
    columns: Ints
    shapes: Shapes


def new_kernel_model(
    given: Model, axes: Sequence[Axis], choices: Sequence[MeasurePath]
) -> KernelModel:
    model = as_network(given)
    flat_axes, order = kernel_axes(model, axes)
    network = settable_copy(model._flat)
    # Work arrays are sized from this network, so give each whole-number axis its largest value.
    for rank, position in enumerate(order):
        if axes[position].parameter.is_whole:
            entries = flat_axes.entries[flat_axes.start[rank] : flat_axes.start[rank + 1]]
            settable_array(network, flat_axes.target[rank])[entries] = axes[position].values.max()
    require_size("the largest buffers", int(network.nodes.buffer.sum()), "buffer places")
    columns = [np.zeros(0, np.int64), *(positions(network, measure) for measure in choices)]
    return KernelModel(network, flat_axes, order, np.concatenate(columns), shapes_of(given))


def positions(network: FlatNetwork, choice: MeasurePath) -> Ints:
    """The positions of a measure in `Measures.values`. The load limit is given as −1."""
    if choice.name == LIMIT:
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


def chunk_size(kernel_model: KernelModel) -> int:
    """How many points make up about `WORK_PER_CALL` of work, by a rough estimate of their cost."""
    nodes = kernel_model.network.nodes
    convolution = int(nodes.buffer @ np.diff(nodes.first_queue))
    work = (
        4 * iteration_work(kernel_model.network)
        + convolution
        + min(nodes.buffer.size, 96) ** 3 // 2
    )
    if (classes := kernel_model.network.traffic.arrival_rate.size) > 1:
        work *= 200 * classes
    return WORK_PER_CALL // work + 1


def solve_chunk(
    kernel_model: KernelModel, values: Floats, table: Floats, status: NDArray[np.uint8]
) -> None:
    """Solve a chunk of points, and write the results into `table` and `status`.

    `values` has a row for each point and a column for each axis, in the kernel's order.
    """
    network = settable_copy(kernel_model.network)
    several, size = network.traffic.arrival_rate.size > 1, network.nodes.buffer.size
    may_storm = np.zeros(
        0 if several or decomposed_limit_is_exact(network) else status.size, np.bool_
    )
    points = kernels.Points(values, kernel_model.columns, table, status, may_storm)
    out, axes = new_measures(network), kernel_model.axes
    if several:
        curve = new_continuation(network)
        errors = new_error_terms(
            network, curve.flows.classes.retrial_visits.ravel(), kernel_model.shapes
        )
        solve_class_points(network, curve, out, errors, axes, points)
        return
    flows, recent = new_flows(size), kernels.new_recent_solutions(size)
    errors = new_error_terms(network, flows.response, kernel_model.shapes)
    convolved = new_node_ratios(network.nodes)
    kernels.solve_points(
        network, convolved, flows, out, errors, recent, axes, points, check.TOLERANCE
    )
    if may_storm.any():
        _check_storms(network, axes, points)


def _check_storms(network: FlatNetwork, axes: kernels.Axes, points: kernels.Points) -> None:
    from fastqn.kernels.decomposition.storm_loop import check_storms
    from fastqn.kernels.exact.saturated import MOST_BAND_ENTRIES, new_saturated_chain, with_room

    # Pages that are never written cost no memory.
    chain, point = with_room(new_saturated_chain(network), MOST_BAND_ENTRIES), 0
    while point < points.status.size:
        point = check_storms(network, chain, axes, points, point)
