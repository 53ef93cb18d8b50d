"""A sweep's unit of work: consecutive points of one model, solved in one call of the kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn import _checks as check
from fastqn._engines.decomposition.one_class import WORK_PER_CALL, iteration_work
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.size_limits import require_size
from fastqn._results.selection import MeasurePath
from fastqn.kernels.arrays import FlatNetwork, Floats, Ints, settable_array, settable_copy
from fastqn.kernels.decomposition import sweep_loop as kernels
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
    """A model, at its largest along the axes that the kernel sets; `order` is theirs there."""

    network: FlatNetwork
    axes: kernels.Axes
    order: list[int]
    columns: Ints


def new_kernel_model(
    given: Model, axes: Sequence[Axis], choices: Sequence[MeasurePath]
) -> KernelModel:
    model = as_network(given)
    flat_axes, order = kernel_axes(model, axes)
    network = settable_copy(model._flat)
    # Work arrays are sized from this network, so it gets each whole number's largest value.
    for rank, position in enumerate(order):
        if axes[position].parameter.is_whole:
            entries = flat_axes.entries[flat_axes.start[rank] : flat_axes.start[rank + 1]]
            settable_array(network, flat_axes.target[rank])[entries] = axes[position].values.max()
    require_size("the largest buffers", int(network.nodes.buffer.sum()), "buffer places")
    columns = [np.zeros(0, np.int64), *(positions(network, choice) for choice in choices)]
    return KernelModel(network, flat_axes, order, np.concatenate(columns))


def positions(network: FlatNetwork, choice: MeasurePath) -> Ints:
    """Where a measure lies in `Measures.values`."""
    if choice.name == LIMIT:
        return np.array([-1])
    classes = network.traffic.arrival_rate.size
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
    """Fill in the points whose values, a column for each axis in the kernel's order, are given."""
    network = settable_copy(kernel_model.network)
    points = kernels.Points(values, kernel_model.columns, table, status)
    size = network.nodes.buffer.size
    out = new_measures(network)
    if network.traffic.arrival_rate.size > 1:
        solve_class_points(network, new_continuation(network), out, kernel_model.axes, points)
    else:
        work = (
            new_node_ratios(network.nodes),
            new_flows(size),
            out,
            kernels.new_recent_solutions(size),
        )
        kernels.solve_points(network, *work, kernel_model.axes, points, check.TOLERANCE)
