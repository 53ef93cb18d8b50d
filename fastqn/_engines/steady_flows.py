"""A single-class solution from its flows and mean numbers, however those were found."""

from typing import Any, NamedTuple, NoReturn

import numpy as np

from fastqn._errors import InputError
from fastqn._models.network import Network
from fastqn._results.network import (
    ClassMeasures,
    ClassNodeMeasures,
    QueueMeasures,
    SolvedNodes,
    queue_labels,
)
from fastqn.kernels.arrays import LOST, Floats


class SteadyFlows(NamedTuple):
    """The rate blocked at each node, and each queue's mean customers and busy servers.

    `delivered` is the mean number present who will not be lost, where any are.
    """

    blocked: Floats
    number: Floats
    busy: Floats
    orbit_size: float
    delivered: float | None = None


class NoDistributions(NamedTuple):
    method: str

    def of_node(self, node: int | str) -> NoReturn:
        raise InputError(f'the method "{self.method}" gives no distributions; choose another')

    def of_queue(self, node: int | str, queue: int) -> NoReturn:
        self.of_node(node)


def _per(total: Floats, flow: Floats, otherwise: Floats | float) -> Floats:
    return np.asarray(np.where(flow > 1e-280, total / np.maximum(flow, 1e-280), otherwise))


def measures_of(model: Network, flows: SteadyFlows) -> dict[str, Any]:
    """The fields of a `Solution` that are measures."""
    flat, rate = model._flat, model._total_rate
    nodes, starts, lost = flat.nodes, flat.nodes.first_queue[:-1], flat.policy == LOST
    served = flows.busy * nodes.service_rate
    carried, held = np.add.reduceat(served, starts), np.add.reduceat(flows.number, starts)
    number, blocked = float(held.sum() + flows.orbit_size), float(flows.blocked.sum()) / rate
    throughput = float(carried @ flat.routing.exit)
    stream = {
        "sojourn_time": number / rate,
        "delivered_time": number / rate
        if flows.delivered is None
        else flows.delivered / throughput,
        "throughput": throughput,
        "loss_probability": min(blocked, 1.0) * lost,
    }
    by_node = {
        "offered_rate": carried + flows.blocked,
        "carried_rate": carried,
        "blocking": _per(flows.blocked, carried + flows.blocked, 0.0),
        "mean_number": held,
        "mean_time": _per(
            held, carried, np.add.reduceat(flat.traffic.split / nodes.service_rate, starts)
        ),
    }
    classes: dict[str, Any] = dict.fromkeys(("classes", "class_nodes"))
    if names := model._class_names:
        visits = {name: (values * flat.traffic.reached)[None] for name, values in by_node.items()}
        classes = {
            "classes": ClassMeasures(name=names, **{k: np.array([v]) for k, v in stream.items()}),
            "class_nodes": ClassNodeMeasures(classes=names, nodes=model._names, **visits),
        }
    return {
        **stream,
        "mean_number": number,
        "orbit_size": float(flows.orbit_size),
        "retrials_per_customer": blocked * (not lost),
        "services_per_customer": float(carried.sum()) / rate,
        "nodes": SolvedNodes(name=model._names, **by_node, log_normalization=None),
        "queues": QueueMeasures(
            **queue_labels(nodes),
            utilization=np.minimum(flows.busy / nodes.servers, 1.0),
            mean_number=flows.number,
            mean_time=_per(flows.number, served, 1 / nodes.service_rate),
        ),
        **classes,
    }
