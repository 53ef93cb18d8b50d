"""Which entries of a model's flat arrays a numeric path sets."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastqn._errors import InputError
from fastqn._models.field_table import Layout
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.paths.parameter import Parameter
from fastqn._models.topology import Topology
from fastqn.kernels.arrays import Floats, Ints, array_named, owners


class Slot(NamedTuple):
    """Entries of an array that take `scale` × (a path's value + `offset`), before any rescaling."""

    array: str
    entries: Ints
    scale: Floats | float = 1.0
    offset: float = 0.0


def is_one_number(parameter: Parameter) -> bool:
    """Whether the path ends at numbers of a flat array, rather than at a list or a table."""
    field = parameter.field
    if field.array is None or field.layout not in (Layout.NODE_SHARES, Layout.ROUTES):
        return field.array is not None
    words = _after_field(parameter)
    return len(words) == 1 if field.layout is Layout.NODE_SHARES else len(words) in (1, 2)


def _after_field(parameter: Parameter) -> tuple[str, ...]:
    return parameter.words[parameter.head in ("nodes", "orbit", "classes") :]


def slots(model: Model, parameter: Parameter) -> list[Slot]:
    """The slots of a path for which `is_one_number` holds, in a model that has that path set.

    Raises:
        InputError: The path does not stand for plain entries of this model's arrays.
    """
    array, layout = parameter.field.array, parameter.field.layout
    assert array is not None
    if layout is Layout.BY_SOURCE:
        entries = np.arange(len(getattr(model, parameter.head)))
        return [Slot(array, entries[[int(parameter.words[0])]] if parameter.words else entries)]
    network = as_network(model)
    match layout:
        case Layout.BY_FAILURE:
            entries, last = np.arange(array_named(network._flat, array).size), parameter.words[-1:]
            return [Slot(array, entries[[int(*last)]] if "".join(last).isdecimal() else entries)]
        case Layout.SINGLE:
            return [Slot(array, np.zeros(1, np.int64))]
        case Layout.BY_CLASS | Layout.TOTAL:
            return [Slot(array, np.array(_classes(network, parameter)))]
        case Layout.BY_NODE | Layout.WAITING_ROOM:
            return [Slot(array, np.asarray(parameter.nodes(network._names)))]
        case Layout.BY_QUEUE | Layout.POOL:
            nodes = parameter.nodes(network._names)
            return [Slot(array, _queues(network, nodes, parameter.queue))]
        case Layout.NODE_SHARES:
            return list(_entry_slots(network, parameter))
        case Layout.QUEUE_SHARES:
            return list(_split_slots(network, parameter))
        case Layout.ROUTES:
            return [_route_slot(network, parameter, kind) for kind in _classes(network, parameter)]


def _classes(model: Network, parameter: Parameter) -> Sequence[int]:
    if parameter.head == "classes":
        return parameter.classes(model._class_names)
    return range(model._flat.traffic.arrival_rate.size)


def _queues(model: Network, nodes: Sequence[int], queue: int | None) -> Ints:
    first_queue, chosen = model._flat.nodes.first_queue, np.zeros(len(model._names), np.bool_)
    if queue is not None:
        return np.asarray(first_queue[np.asarray(nodes)] + queue)
    chosen[np.asarray(nodes)] = True
    return np.flatnonzero(chosen[owners(first_queue)])


def _entry_slots(model: Network, parameter: Parameter) -> Iterator[Slot]:
    """Retrials enter as a class's own field says, or else as the orbit's, or else as arrivals."""
    nodes = np.asarray(model._names.select(parameter.words[-1], parameter.path))
    by_orbit = model.orbit is not None and model.orbit.entry is not None
    for kind in _classes(model, parameter):
        own = bool(model.classes and model.classes[kind].retrial_entry is not None)
        entries, scale = kind * len(model._names) + nodes, 1 / nodes.size
        if parameter.field.array == "traffic.entry":
            yield Slot("traffic.entry", entries, scale)
            retried = not (own or by_orbit)
        else:
            retried = parameter.head == "classes" or not own
        if retried:
            yield Slot("traffic.retrial_entry", entries, scale)


def _split_slots(model: Network, parameter: Parameter) -> Iterator[Slot]:
    names, queues = model._names, model._flat.nodes.servers.size
    for kind in _classes(model, parameter):
        if parameter.head == "nodes":
            own = _nodes_with_own_split(model, model.classes and model.classes[kind].split)
            nodes: Any = np.setdiff1d(parameter.nodes(names), own)
            queue = parameter.queue
        elif len(words := _after_field(parameter)) == 2 and words[1].isdecimal():
            nodes, queue = names.select(words[0], parameter.path), int(words[1])
        else:
            raise InputError(f"{parameter.path} is not one queue's share")
        yield Slot("traffic.split", kind * queues + _queues(model, nodes, queue))


def _nodes_with_own_split(model: Network, split: Any) -> list[int]:
    """The nodes at which a class's `split` overrides theirs."""
    if split is None:
        return []
    rows = split.items() if isinstance(split, Mapping) else enumerate(split)
    return [node for key, row in rows if len(row) for node in model._names.select(key, "split")]


def _route_slot(model: Network, parameter: Parameter, kind: int) -> Slot:
    names, routing, words = model._names, model._flat.routing, _after_field(parameter)
    start = routing.start[kind * len(names) :][: len(names) + 1]
    routes, source = np.arange(start[0], start[-1]), owners(start)

    def among(word: str, nodes: Any) -> Any:
        return np.isin(nodes, np.asarray(names.select(word, parameter.path)))

    if isinstance((model.classes[kind] if model.classes else model).routing, Topology):
        if words[0] != "exit":
            raise InputError(f"{parameter.path} is not a probability of exit")
        # What does not exit keeps its present proportions among the neighbours.
        chances = routing.probability[routes]
        share = chances / np.bincount(source, chances, len(names))[source]
        chosen = among(words[1], source) if words[1:] else slice(None)
        return Slot("routing.probability", routes[chosen], -share[chosen], -1.0)
    if len(words) != 2:
        raise InputError(f"{parameter.path} is not one route")
    chosen = among(words[0], source) & among(words[1], routing.target[routes])
    return Slot("routing.probability", routes[chosen], 1 / len(names.select(words[1], "routing")))
