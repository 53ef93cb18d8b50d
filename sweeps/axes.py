"""How each axis reaches the decomposition: inside the kernel, or by rebuilding the model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.class_paths import parse_class_path
from fastqn._models.model import Model
from fastqn._models.network import Network, NetworkCase, as_network
from fastqn._models.node_paths import node_field, parse_node_path
from fastqn._models.path_order import in_order
from fastqn._models.size_limits import LARGEST_BUFFER
from fastqn.kernels.arrays import Ints, owners
from fastqn.kernels.decomposition import sweep_loop

_TARGETS = {
    "arrival_rate": sweep_loop.SET_TOTAL_RATE,
    "classes.arrival_rate": sweep_loop.SET_CLASS_RATE,
    "orbit.rate": sweep_loop.SET_ORBIT_RATE,
    "nodes.buffer": sweep_loop.SET_BUFFER,
    "nodes.service_rates": sweep_loop.SET_SERVICE_RATE,
    "nodes.servers": sweep_loop.SET_SERVERS,
}


class Axis(NamedTuple):
    """`target` is the array that the kernel writes to, or None if each value needs a new model."""

    path: str
    values: NDArray[Any]
    target: int | None
    network_path: str


def kernel_roles(model: Model, values: Mapping[str, NDArray[Any]]) -> list[Axis]:
    inside = {path: _network_path(model, path) for path in values}
    fields = {path: _field(as_network(model), inside[path]) for path in values}
    # Two axes on one field must be applied in order, so if one needs a new model both do.
    rebuilt = {fields[path] for path in values if values[path].dtype.kind == "O"}
    if {"arrival_rate", "classes.arrival_rate"} <= set(fields.values()):
        # A class's rate then sets the mix, and arrival_rate the total.
        rebuilt.add("classes.arrival_rate")
    axes = []
    for path, field in fields.items():
        target = None if field in rebuilt else _TARGETS.get(field)
        if target in (sweep_loop.SET_BUFFER, sweep_loop.SET_SERVERS):
            check.counts(values[path], path, LARGEST_BUFFER)
        elif target is not None:
            check.rates(values[path], path)
        axes.append(Axis(path, values[path], target, inside[path]))
    return axes


def _network_path(model: Model, path: str) -> str:
    """The same number's path in the model's network; empty if there is none."""
    return (model._network_path(path) or "") if isinstance(model, NetworkCase) else path


def _field(model: Network, path: str) -> str:
    """The path without its choice of nodes or queue."""
    if path.startswith("nodes."):
        return f"nodes.{node_field(path)}"
    if path.startswith("classes."):
        return ".".join(["classes", *parse_class_path(path, model.classes or ())[1]])
    return path


def in_running_order(axes: Sequence[Axis]) -> list[int]:
    """Positions of the axes from slowest to fastest: the costlier a change, the rarer."""
    cost = [len(_TARGETS) if axis.target is None else axis.target for axis in axes]
    return sorted(range(len(axes)), key=lambda position: -cost[position])


def entries_set(model: Network, axis: Axis) -> Ints:
    """The entries of the axis's target array that it writes to."""
    if axis.target == sweep_loop.SET_TOTAL_RATE:
        return np.arange(model._flat.traffic.arrival_rate.size)
    if axis.target == sweep_loop.SET_CLASS_RATE:
        return np.array(parse_class_path(axis.network_path, model.classes or ())[0])
    if axis.target == sweep_loop.SET_ORBIT_RATE:
        return np.zeros(1, np.int64)
    path, nodes = parse_node_path(axis.network_path, model._names), model._flat.nodes
    chosen = np.arange(nodes.buffer.size) if path.nodes is None else np.array(path.nodes)
    if axis.target == sweep_loop.SET_BUFFER:
        return chosen
    if path.queue is not None:
        return nodes.first_queue[chosen] + path.queue
    return np.flatnonzero(np.isin(owners(nodes.first_queue), chosen))


def kernel_axes(model: Network, axes: Sequence[Axis]) -> tuple[sweep_loop.Axes, list[int]]:
    """The axes as the kernel reads them, and their order there, which is `with_values`'s."""
    entries = [entries_set(model, axis) for axis in axes]
    paths = [axis.network_path for axis in axes]
    order = [paths.index(path) for path in in_order(paths, model._names)]
    for rank, wide in enumerate(order):
        later = [other for other in order[rank + 1 :] if axes[other].target == axes[wide].target]
        if later and np.isin(entries[wide], np.concatenate([entries[k] for k in later])).all():
            raise InputError(
                f"{axes[wide].path} would have no effect beside {axes[later[0]].path}; drop one"
            )
    flat = sweep_loop.Axes(
        np.array([axes[position].target for position in order], np.int64),
        np.cumsum([0, *(entries[position].size for position in order)]),
        np.concatenate([np.zeros(0, np.int64), *(entries[position] for position in order)]),
        model._flat.traffic.arrival_rate / model._total_rate,
    )
    return flat, order
