"""An open network of nodes whose blocked customers are lost, or retry from an orbit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models import field_table
from fastqn._models.classes import (
    ClassContext,
    CustomerClass,
    class_names,
    clean_classes,
    flatten_class,
    flatten_classes,
)
from fastqn._models.component import Component
from fastqn._models.distribution import DistributionField, is_discrete
from fastqn._models.failures import clean_timeout, flatten_patience, flatten_timeouts, retry_policy
from fastqn._models.features import Feature
from fastqn._models.inert import simpler_values
from fastqn._models.model import Model, require_model
from fastqn._models.node_array import NodeArray
from fastqn._models.node_names import Entry, NodeNames, entry_shares
from fastqn._models.nodes import Node, clean_nodes, flatten_nodes, node_names
from fastqn._models.orbit import Orbit
from fastqn._models.paths.network_paths import set_network_paths
from fastqn._models.paths.parameter import Parameter
from fastqn._models.phases import flatten_phases
from fastqn._models.routing import RoutingField
from fastqn._models.schedule import Schedule
from fastqn._models.sharing import flatten_sharing
from fastqn.kernels.arrays import FlatNetwork, Routing, Traffic

PER_CLASS = ("arrival_rate", "entry", "routing", "interarrival")


@dataclass(frozen=True, eq=False, kw_only=True)
class Network(Model):
    """An open network of finite shared buffers.

    A customer frees its place before it is routed, so one sent back to its own node is never
    blocked.

    Args:
        nodes: The nodes, in the order that `entry` and `routing` use.
        arrival_rate: The rate of arrivals from outside (λ0).
        entry: The share of arrivals that enters at each node (p0), as a list or by name. Even by
            default.
        routing: The probability of going from one node to another (p): a matrix, dense or sparse,
            a mapping by name, a `Topology`, a networkx graph or the path of a CSV file. What a row
            leaves short of 1 exits the network. By default, every customer exits after one node.
        interarrival: The distribution of the time between arrivals. Exponential by default.
        orbit: Where blocked customers wait to retry. Without one they are lost.
        classes: Classes of customers, in place of `arrival_rate`, `entry`, `routing` and
            `interarrival`.
        timeout: An attempt fails this long after it entered the network.
        cancel: Whether a timed-out attempt leaves at once, even from service. Otherwise it goes on
            through the nodes as wasted work.
        schedule: Changes over time, which only `trace` follows: a list of tables
            `{"at": time, "set": {path: value}}`, or the path of a CSV file.
        time_unit: "milliseconds", "seconds", "minutes" or "hours", for a schedule's times of day.
    """

    nodes: Sequence[Node | NodeArray] | NodeArray
    arrival_rate: float | None = None
    entry: Entry | None = None
    routing: RoutingField = None
    interarrival: DistributionField = None
    orbit: Orbit | None = None
    classes: Sequence[CustomerClass] | None = None
    timeout: float | None = None
    cancel: bool = False
    schedule: Schedule = None
    time_unit: str | None = None
    _names: NodeNames = field(init=False, repr=False)
    _flat: FlatNetwork = field(init=False, repr=False)

    _rows = field_table.NETWORK_ROWS

    def __post_init__(self) -> None:
        self._keep("nodes", entries := clean_nodes(self.nodes))
        self._keep("_names", names := node_names(entries))
        retrial_entry = None
        if self.orbit is not None:
            self._keep("orbit", orbit := Orbit._from(self.orbit, "orbit"))
            if orbit.entry is not None:
                retrial_entry = entry_shares(orbit.entry, "orbit.entry", names)
        context = ClassContext(names, *flatten_nodes(entries), bool(self.orbit), retrial_entry)
        flatten_traffic = self._one_class if self.classes is None else self._by_class
        routing, traffic = flatten_traffic(context)
        self._keep_all(clean_timeout(self))
        flat = FlatNetwork(
            context.nodes,
            routing,
            traffic,
            retry_policy(self.orbit),
            flatten_patience(entries, len(names)),
            flatten_timeouts(self),
            flatten_sharing(entries, context.nodes.servers.size),
            flatten_phases(entries, self._interarrivals),
        )
        self._keep("_flat", flat)
        self._keep_schedule()

    def _one_class(self, context: ClassContext) -> tuple[Routing, Traffic]:
        if self.arrival_rate is None and self.interarrival is None:
            raise InputError('the model needs the field "arrival_rate", or else "classes"')
        given = CustomerClass(**{name: getattr(self, name) for name in PER_CLASS})
        kept, routing, traffic = flatten_class(given, context)
        for name in PER_CLASS:
            self._keep(name, getattr(kept, name))
        return routing, traffic

    def _by_class(self, context: ClassContext) -> tuple[Routing, Traffic]:
        for name in PER_CLASS:
            if getattr(self, name) is not None:
                raise InputError(f"{name} cannot stand beside classes; give it in each class")
        kept, routing, traffic = flatten_classes(clean_classes(self.classes), context)
        self._keep("classes", kept)
        return routing, traffic

    @property
    def _class_names(self) -> tuple[str, ...]:
        return class_names(self.classes or ())

    @property
    def _total_rate(self) -> float:
        return self.arrival_rate or float(self._flat.traffic.arrival_rate.sum())

    @property
    def _is_empty(self) -> bool:
        if self.classes is None:
            return self.arrival_rate == 0
        return not any(kind.arrival_rate for kind in self.classes)

    @property
    def _lacks_arrivals(self) -> bool:
        """Whether any arrival rate is 0, and so differs from its entry in the arrays."""
        return self.arrival_rate == 0 or any(kind.arrival_rate == 0 for kind in self.classes or ())

    @property
    def _several_classes(self) -> bool:
        return self._flat.traffic.arrival_rate.size > 1

    @property
    def _retrial_policy(self) -> str | None:
        return None if self.orbit is None else self.orbit.policy

    @property
    def _with_orbit(self) -> str:
        """Names the retrial policy in an error, since the kinds of model differ in its default."""
        return "" if self.orbit is None else f' with the "{self.orbit.policy}" retrial policy'

    @property
    def _interarrivals(self) -> list[DistributionField]:
        """The distribution of each class's time between arrivals."""
        return [kind.interarrival for kind in self.classes] if self.classes else [self.interarrival]

    @property
    def _can_fall_in_step(self) -> bool:
        """Whether arrivals and retrials can synchronize, because both have discrete times."""
        regular = any(map(is_discrete, self._interarrivals))
        return regular and self.orbit is not None and is_discrete(self.orbit.retrial)

    @property
    def _entries(self) -> Sequence[Node | NodeArray]:
        return [self.nodes] if isinstance(self.nodes, NodeArray) else self.nodes

    @cached_property
    def _simpler_values(self) -> dict[str, Any]:
        return simpler_values(self._flat, self.orbit, self._features)

    def _with_flat(self, flat: FlatNetwork, *changed: Parameter) -> "Network":
        """A shallow copy with other kernel arrays, and any features that `changed` could add.

        Its fields no longer match its arrays, so it suits only the analytic engines, which read
        just the arrays and the names.
        """
        (stand_in := self._as_if_changed(changed))._keep("_flat", flat)
        stand_in._keep("arrival_rate", self.arrival_rate and float(flat.traffic.arrival_rate[0]))
        return stand_in

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """A copy with the values at these dotted paths replaced: `{"arrival_rate": 2.5}`."""
        only_load = type(values) is dict and len(values) == 1 and self.classes is None
        rate = values.get("arrival_rate") if only_load else None
        if not (isinstance(rate, float) and rate):
            return super().with_values(values)
        # This is the commonest change in a loop, and nothing else depends on it.
        rate, flat = check.rate(rate, "arrival_rate"), self._flat
        flat = flat._replace(traffic=flat.traffic._replace(arrival_rate=np.array([rate])))
        return self._copied(arrival_rate=rate, _flat=flat)

    def _table_with(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return set_network_paths(self._table(), self._names, values)

    def _components(self) -> Iterator[tuple[str, Component]]:
        yield "", self
        if self.orbit is not None:
            yield "orbit.", self.orbit
        for name, kind in zip(self._class_names, self.classes or (), strict=True):
            yield f"classes.{name}.", kind
        position = 0
        for node in self._entries:
            yield f"nodes.{node.name or position}.", node
            position += node.count


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkCase(Model):
    """A model that is a special case of a network, such as a tandem.

    It holds the equivalent `Network`, on which the general engines run and from which its features
    are taken.
    """

    _network: Network = field(init=False, repr=False)

    @cached_property
    def _features(self) -> dict[Feature, str]:
        # A subclass with no rows in the field table is used only through its network, so an engine
        # cannot overlook one of its fields and there is nothing to check.
        if self._rows:
            self._require_rows("")
        found = {feature: self._own_path(path) for feature, path in self._network._features.items()}
        return found | ({Feature.SCHEDULE: "schedule"} if getattr(self, "schedule", None) else {})

    @property
    def _retrial_policy(self) -> str | None:
        return self._network._retrial_policy

    @property
    def _is_empty(self) -> bool:
        return self._network._is_empty

    @cached_property
    def _simpler_values(self) -> dict[str, Any]:
        return {self._own_path(path): own for path, own in self._network._simpler_values.items()}

    def _general_times(self) -> dict[str, Any]:
        laws = {self._own_path(path): law for path, law in self._network._general_times().items()}
        order = {name: at for at, name in enumerate(self._field_names())}
        return dict(sorted(laws.items(), key=lambda item: order.get(item[0].split(".")[0], 0)))

    def _own_path(self, network_path: str) -> str:
        """Translate a path in the network to this model's own field, if it has one for it."""
        parameter = self._network._parameter(network_path)
        for name, row in self._rows.items():
            if row.network_key == parameter.key:
                by_node = parameter.owner and isinstance(getattr(self, name), tuple)
                return f"{name}.{parameter.owner}" if by_node else name
        return network_path


def as_network(model: object) -> Network:
    """The model itself if it is a `Network`, or the network equivalent to a special case."""
    found = require_model(model)
    if isinstance(found, NetworkCase):
        return found._network
    if not isinstance(found, Network):
        raise InputError(
            f"model must be a network for this; a {type(found).__name__} has solve and sweep"
        )
    return found
