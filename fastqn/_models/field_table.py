"""The table of every model's fields: what each one holds, and what it means to the engines.

Dotted paths, sweeps, maps and `optimize` take a field's type, bounds and array from here, and a
model's features follow from the rules here. Every engine refuses a field that has no row.
"""

import math
from collections.abc import Callable, Mapping
from enum import Enum, auto
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastqn._checks import LARGEST_RATE, SMALLEST_RATE
from fastqn._models.distribution import is_exponential
from fastqn._models.failures import (
    BUDGET_FIELDS,
    LARGEST_BACKOFF,
    MOST_RETRIALS,
    NODE_FIELDS,
    ORBIT_FIELDS,
    abandons,
)
from fastqn._models.features import Feature
from fastqn._models.part import is_sparse
from fastqn._models.sharing import reserves
from fastqn._models.size_limits import LARGEST_BUFFER, LARGEST_SEED, MOST_NODES, MOST_SOURCES
from fastqn.kernels.arrays import ALL_STALE, STALE_CONVOLUTION, STALE_LIMIT, STALE_ROUTES

# For each feature that a field can give a model, whether the part that holds the field has it.
FeatureRules: TypeAlias = Mapping[Feature, Callable[[Any], Any]]
FieldTable: TypeAlias = Mapping[str, "Field"]

# The field is only a name, or it is so basic that every engine for its kind of model reads it.
NO_FEATURE: FeatureRules = MappingProxyType({})


class ValueType(Enum):
    RATE = auto()
    COUNT = auto()
    PROBABILITY = auto()
    # Any other number, such as a distribution's shape.
    NUMBER = auto()
    # A name, a choice or a part of the model.
    OTHER = auto()


class Role(Enum):
    """Whether `optimize` seeks a field's largest value, its smallest, or simply its best."""

    LOAD = auto()
    CAPACITY = auto()
    POLICY = auto()


class Layout(Enum):
    """How a field's numbers reach its flat array. `paths/binding.py` has the rule for each."""

    # One entry for the whole model, or one for each class, node, queue or kind of source.
    SINGLE = auto()
    BY_CLASS = auto()
    BY_NODE = auto()
    BY_QUEUE = auto()
    BY_SOURCE = auto()
    # An entry for each of a customer's failures in turn.
    BY_FAILURE = auto()
    # The sum of the classes' rates.
    TOTAL = auto()
    # A queue's servers, and its further places. Its buffer is their sum.
    POOL = auto()
    WAITING_ROOM = auto()
    # Shares that sum to 1: over the nodes, or over each node's queues.
    NODE_SHARES = auto()
    QUEUE_SHARES = auto()
    # Routing probabilities, or a topology's probabilities of exit.
    ROUTES = auto()


class Field(NamedTuple):
    """A row of the table. For a list or a matrix, the type and the bounds are those of its entries.

    Attributes:
        array, layout: The name of the flat array that a sweep writes the field's numbers to, and
            how. A field that has none changes the model's structure.
        invalidates: The `STALE_...` flags that a change raises.
        parts: The table of the part that the field holds, if it holds one.
        network_key: For a special case of a network, the network's field that this one becomes.
        neutral: A number at which the field has no effect, and so gives no feature.
    """

    type: ValueType
    features: FeatureRules
    least: float = -math.inf
    most: float = math.inf
    role: Role | None = None
    array: str | None = None
    layout: Layout = Layout.SINGLE
    invalidates: int = ALL_STALE
    parts: FieldTable = MappingProxyType({})
    network_key: str | None = None
    neutral: float | None = None

    def written_to(self, array: str, layout: Layout, invalidates: int = ALL_STALE) -> "Field":
        return self._replace(array=array, layout=layout, invalidates=invalidates)

    def becomes(self, network_key: str) -> "Field":
        """The row for a field of a special case, whose features are those of its network."""
        return self._replace(features=NO_FEATURE, network_key=network_key)


def _rate(features: FeatureRules, role: Role) -> Field:
    return Field(ValueType.RATE, features, SMALLEST_RATE, LARGEST_RATE, role)


def _count(features: FeatureRules, least: int, most: int, role: Role | None) -> Field:
    return Field(ValueType.COUNT, features, least, most, role)


def _number(
    features: FeatureRules, role: Role, least: float = 0, most: float = LARGEST_RATE
) -> Field:
    return Field(ValueType.NUMBER, features, least, most, role)


def _if_set(feature: Feature, name: str) -> FeatureRules:
    return {feature: lambda holder: getattr(holder, name) is not None}


def _probability(features: FeatureRules, role: Role | None = None) -> Field:
    return Field(ValueType.PROBABILITY, features, 0, 1, role)


def _part(features: FeatureRules, parts: FieldTable) -> Field:
    return Field(ValueType.OTHER, features, parts=parts)


PLAIN = Field(ValueType.OTHER, NO_FEATURE)
_OF_NODES = STALE_CONVOLUTION | STALE_LIMIT
_ROUTES = "routing.probability", Layout.ROUTES, STALE_ROUTES | STALE_LIMIT
_RETRIAL_ENTRY = "traffic.retrial_entry", Layout.NODE_SHARES, STALE_LIMIT
_SPLIT = "traffic.split", Layout.QUEUE_SHARES, _OF_NODES

# A distribution or a topology gives features through the field that holds it.
DISTRIBUTION_ROWS: FieldTable = {
    "dist": PLAIN,
    "shape": Field(ValueType.NUMBER, NO_FEATURE),
    "cv": Field(ValueType.NUMBER, NO_FEATURE),
    "probabilities": _probability(NO_FEATURE),
    "means": Field(ValueType.NUMBER, NO_FEATURE),
    "samples": Field(ValueType.NUMBER, NO_FEATURE),
    "column": PLAIN,
    **dict.fromkeys(("low", "mode", "high"), Field(ValueType.NUMBER, NO_FEATURE)),
    "initial": _probability(NO_FEATURE),
    "generator": Field(ValueType.NUMBER, NO_FEATURE),
}
TOPOLOGY_ROWS: FieldTable = {
    "topology": PLAIN,
    "exit": _probability(NO_FEATURE).written_to(*_ROUTES),
    "rows": _count(NO_FEATURE, 1, MOST_NODES, None),
    "wrap": PLAIN,
    "degree": _count(NO_FEATURE, 1, MOST_NODES, None),
    "seed": _count(NO_FEATURE, 0, LARGEST_SEED, None),
    "spines": _count(NO_FEATURE, 1, MOST_NODES, None),
}


def _distribution(name: str, feature: Feature) -> Field:
    rules = {feature: lambda holder: not is_exponential(getattr(holder, name))}
    return _part(rules, DISTRIBUTION_ROWS)


def _most_servers(holder: Any) -> Any:
    servers = holder.servers
    return 1 if servers is None else servers if isinstance(servers, int) else np.max(servers)


def _has_waiting_room(node: Any) -> Any:
    """Whether some queue can hold more customers than it has servers."""
    servers, buffer = 1 if node.servers is None else node.servers, node.buffer
    if isinstance(buffer, int) and isinstance(servers, int):
        return buffer > servers
    return (np.reshape(buffer, (-1, 1)) > servers).any()


def _has_several_queues(node: Any) -> Any:
    rates = node.service_rates
    return (len(rates) if isinstance(rates, tuple) else rates.shape[-1]) > 1


def _has_general_patience(node: Any) -> bool:
    return not is_exponential(node.patience) and abandons(node)


def _has_routes(traffic: Any) -> Any:
    routing = traffic.routing
    if is_sparse(routing):
        return routing.nnz
    return routing.any() if isinstance(routing, np.ndarray) else bool(routing)


_SERVERS = {Feature.SEVERAL_SERVERS: lambda holder: _most_servers(holder) > 1}
_ARRIVAL_RATE = _rate(NO_FEATURE, Role.LOAD)

NODE_ARRAY_ROWS: FieldTable = {
    "buffer": _count(
        {Feature.WAITING_ROOM: _has_waiting_room}, 1, LARGEST_BUFFER, Role.CAPACITY
    ).written_to("nodes.buffer", Layout.BY_NODE, _OF_NODES),
    "service_rates": _rate(NO_FEATURE, Role.CAPACITY).written_to(
        "nodes.service_rate", Layout.BY_QUEUE, _OF_NODES
    ),
    "split": _probability({Feature.SHARED_BUFFER: _has_several_queues}).written_to(*_SPLIT),
    # Fewer servers can leave room to wait, just as a larger buffer can.
    "servers": _count(
        _SERVERS | {Feature.WAITING_ROOM: _has_waiting_room}, 1, LARGEST_BUFFER, Role.CAPACITY
    ).written_to("nodes.servers", Layout.BY_QUEUE, _OF_NODES),
    "service": _distribution("service", Feature.GENERAL_SERVICE),
    "name": PLAIN,
    "abandonment_rate": _number({Feature.ABANDONMENT: abandons}, Role.LOAD)
    ._replace(neutral=0)
    .written_to("patience.abandonment_rate", Layout.BY_NODE),
    "patience": _part({Feature.GENERAL_PATIENCE: _has_general_patience}, DISTRIBUTION_ROWS),
    "target_wait": _number(_if_set(Feature.SERVICE_LEVEL, "target_wait"), Role.CAPACITY).written_to(
        "patience.target_wait", Layout.BY_NODE
    ),
    "queue_limits": _count(
        _if_set(Feature.QUEUE_LIMITS, "queue_limits"), 1, LARGEST_BUFFER, Role.POLICY
    ).written_to("sharing.limit", Layout.BY_QUEUE),
    "reserved": _count({Feature.RESERVATIONS: reserves}, 0, LARGEST_BUFFER, Role.POLICY)
    ._replace(neutral=0)
    .written_to("sharing.reserved", Layout.BY_QUEUE),
    "alpha": _rate(_if_set(Feature.DYNAMIC_THRESHOLD, "alpha"), Role.POLICY).written_to(
        "sharing.alpha", Layout.BY_QUEUE
    ),
}
NODE_ROWS: FieldTable = {
    **NODE_ARRAY_ROWS,
    "count": _count(NO_FEATURE, 1, MOST_NODES, Role.CAPACITY),
}

_PERSISTENCE: FeatureRules = {
    Feature.PERSISTENCE_LIST: lambda orbit: (
        isinstance(orbit.persistence, tuple) and len(orbit.persistence) > 1
    ),
    Feature.PERSISTENCE: lambda orbit: orbit.persistence != 1,
}
ORBIT_ROWS: FieldTable = {
    "rate": _rate(NO_FEATURE, Role.CAPACITY).written_to("retries.rate", Layout.SINGLE, STALE_LIMIT),
    "policy": Field(
        ValueType.OTHER,
        {
            Feature.CLASSICAL_ORBIT: lambda orbit: orbit.policy == "classical",
            Feature.CONSTANT_ORBIT: lambda orbit: orbit.policy == "constant",
        },
    ),
    "entry": _probability(_if_set(Feature.RETRIAL_ENTRY, "entry")).written_to(*_RETRIAL_ENTRY),
    "retrial": _distribution("retrial", Feature.GENERAL_RETRIALS),
    "persistence": _probability(_PERSISTENCE, Role.CAPACITY).written_to(
        "retries.persistence", Layout.BY_FAILURE
    ),
    "max_retrials": _count(
        _if_set(Feature.RETRY_LIMIT, "max_retrials"), 0, MOST_RETRIALS, Role.CAPACITY
    ).written_to("retries.max_retrials", Layout.SINGLE),
    "backoff": _number(
        {Feature.BACKOFF: lambda orbit: orbit.backoff != 1}, Role.CAPACITY, 1, LARGEST_BACKOFF
    )
    ._replace(neutral=1)
    .written_to("retries.backoff", Layout.SINGLE),
    "max_delay": _rate(_if_set(Feature.BACKOFF, "max_delay"), Role.CAPACITY).written_to(
        "retries.max_delay", Layout.SINGLE
    ),
    "budget": _part(
        _if_set(Feature.RETRY_BUDGET, "budget"),
        dict.fromkeys(BUDGET_FIELDS, _number(NO_FEATURE, Role.CAPACITY)),
    ),
}


def _cancels(holder: Any) -> bool:
    timed = (each.timeout for each in (holder, *(getattr(holder, "classes", None) or ())))
    return holder.cancel and any(timed)


# The fields of a client, which a class may set for itself.
_CLIENT: FieldTable = {
    "timeout": _rate(_if_set(Feature.TIMEOUT, "timeout"), Role.CAPACITY),
    "cancel": Field(ValueType.OTHER, {Feature.CANCELLATION: _cancels}),
}

_OVER_TIME: FieldTable = {
    "schedule": Field(ValueType.OTHER, _if_set(Feature.SCHEDULE, "schedule")),
    "time_unit": PLAIN,
}

# The fields that a network has itself, unless each of its classes has them.
_TRAFFIC: FieldTable = {
    "entry": _probability(NO_FEATURE).written_to("traffic.entry", Layout.NODE_SHARES, STALE_LIMIT),
    "routing": _probability({Feature.ROUTING: _has_routes})
    ._replace(parts=TOPOLOGY_ROWS)
    .written_to(*_ROUTES),
    "interarrival": _distribution("interarrival", Feature.GENERAL_ARRIVALS),
}

CLASS_ROWS: FieldTable = {
    "arrival_rate": _ARRIVAL_RATE.written_to("traffic.arrival_rate", Layout.BY_CLASS, STALE_LIMIT),
    "name": PLAIN,
    **_TRAFFIC,
    "split": _probability(NO_FEATURE).written_to(*_SPLIT),
    "retrial_entry": _probability(_if_set(Feature.RETRIAL_ENTRY, "retrial_entry")).written_to(
        *_RETRIAL_ENTRY
    ),
    **_CLIENT,
}

NETWORK_ROWS: FieldTable = {
    "nodes": _part(NO_FEATURE, NODE_ROWS),
    "arrival_rate": _ARRIVAL_RATE.written_to("traffic.arrival_rate", Layout.TOTAL, 0),
    **_TRAFFIC,
    "orbit": _part({Feature.LOSSES: lambda network: network.orbit is None}, ORBIT_ROWS),
    "classes": _part(
        {Feature.SEVERAL_CLASSES: lambda network: len(network.classes or ()) > 1}, CLASS_ROWS
    ),
    **_CLIENT,
    **_OVER_TIME,
}
_CLIENT_OF_CASE = {name: row.becomes(name) for name, row in _CLIENT.items()}

_POOL_SIZE = (
    NODE_ROWS["servers"].becomes("nodes.servers")._replace(layout=Layout.POOL, features=_SERVERS)
)

RETRIAL_QUEUE_ROWS: FieldTable = {
    "arrival_rate": NETWORK_ROWS["arrival_rate"].becomes("arrival_rate"),
    "service_rate": NODE_ROWS["service_rates"].becomes("nodes.service_rates"),
    "retrial_rate": ORBIT_ROWS["rate"].becomes("orbit.rate"),
    "servers": _POOL_SIZE,
    "waiting_room": NODE_ROWS["buffer"]
    .becomes("nodes.buffer")
    ._replace(
        least=0,
        most=LARGEST_BUFFER - 1,
        layout=Layout.WAITING_ROOM,
        features={Feature.WAITING_ROOM: lambda queue: queue.waiting_room > 0},
    ),
    "policy": ORBIT_ROWS["policy"].becomes("orbit.policy"),
    "interarrival": NETWORK_ROWS["interarrival"].becomes("interarrival"),
    "service": NODE_ROWS["service"].becomes("nodes.service"),
    "retrial": ORBIT_ROWS["retrial"].becomes("orbit.retrial"),
    **{name: ORBIT_ROWS[name].becomes(f"orbit.{name}") for name in ORBIT_FIELDS},
    **{name: NODE_ROWS[name].becomes(f"nodes.{name}") for name in NODE_FIELDS},
    **_CLIENT_OF_CASE,
    **_OVER_TIME,
}

TANDEM_ROWS: FieldTable = {
    "arrival_rate": NETWORK_ROWS["arrival_rate"].becomes("arrival_rate"),
    "service_rates": NODE_ROWS["service_rates"].becomes("nodes.service_rates"),
    "servers": _POOL_SIZE,
    "service": NODE_ROWS["service"].becomes("nodes.service"),
    "orbit": NETWORK_ROWS["orbit"].becomes("orbit"),
    **_CLIENT_OF_CASE,
    **_OVER_TIME,
}

FINITE_SOURCE_ROWS: FieldTable = {
    "request_rates": _rate(NO_FEATURE, Role.LOAD).written_to("request_rate", Layout.BY_SOURCE),
    "service_rates": _rate(NO_FEATURE, Role.CAPACITY).written_to("service_rate", Layout.BY_SOURCE),
    "retrial_rates": _rate({Feature.CLASSICAL_ORBIT: lambda _: True}, Role.CAPACITY).written_to(
        "retrial_rate", Layout.BY_SOURCE
    ),
    "counts": _count(NO_FEATURE, 1, MOST_SOURCES, Role.LOAD),
    "servers": _count(_SERVERS, 1, MOST_SOURCES, Role.CAPACITY),
    **_OVER_TIME,
}
