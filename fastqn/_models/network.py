"""An open network of nodes whose blocked customers are lost, or retry from an orbit."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.classes import (
    ClassContext,
    CustomerClass,
    class_names,
    clean_classes,
    flatten_class,
    flatten_classes,
)
from fastqn._models.distribution import DistributionField, clean_distribution, is_discrete
from fastqn._models.model import Model, require_exponential, require_model
from fastqn._models.node_array import NodeArray
from fastqn._models.node_names import Entry, NodeNames, clean_entry, entry_shares
from fastqn._models.nodes import Node, clean_nodes, flatten_nodes, node_names
from fastqn._models.part import Part
from fastqn._models.paths import set_paths
from fastqn._models.routing import RoutingField
from fastqn.kernels.arrays import CLASSICAL, CONSTANT, LOST, FlatNetwork, Routing, Traffic

_PER_CLASS = ("arrival_rate", "entry", "routing", "interarrival")
POLICIES = {"classical": CLASSICAL, "constant": CONSTANT}


@dataclass(frozen=True, eq=False, kw_only=True)
class Orbit(Part):
    """Where blocked customers wait before they enter the network again.

    Args:
        rate: The retrial rate (μ0).
        policy: "classical": each customer retries at `rate`. "constant": the orbit as a whole does.
        entry: The share of retrials that enters at each node (γ). By default, as arrivals do.
        retrial: The distribution of the time to a retrial. Exponential by default.
    """

    rate: float
    policy: Literal["classical", "constant"] = "classical"
    entry: Entry | None = None
    retrial: DistributionField = None

    def __post_init__(self) -> None:
        self._keep("rate", check.rate(self.rate, "rate"))
        check.one_of(self.policy, "policy", POLICIES)
        self._keep("entry", clean_entry(self.entry, "entry"))
        self._keep("retrial", clean_distribution(self.retrial, "retrial"))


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
            a mapping by name, a `Topology` or the path of a CSV file. What a row leaves short of
            1 exits the network. By default, every customer exits after one node.
        interarrival: The distribution of the time between arrivals. Exponential by default.
        orbit: Where blocked customers wait to retry. Without one they are lost.
        classes: Classes of customers, in place of `arrival_rate`, `entry`, `routing` and
            `interarrival`.
    """

    nodes: Sequence[Node | NodeArray] | NodeArray
    arrival_rate: float | None = None
    entry: Entry | None = None
    routing: RoutingField = None
    interarrival: DistributionField = None
    orbit: Orbit | None = None
    classes: Sequence[CustomerClass] | None = None
    _names: NodeNames = field(init=False, repr=False)
    _flat: FlatNetwork = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._keep("nodes", entries := clean_nodes(self.nodes))
        self._keep("_names", names := node_names(entries))
        policy, orbit_rate, retrial_entry = LOST, 0.0, None
        if self.orbit is not None:
            self._keep("orbit", orbit := Orbit._from(self.orbit, "orbit"))
            policy, orbit_rate = POLICIES[orbit.policy], orbit.rate
            if orbit.entry is not None:
                retrial_entry = entry_shares(orbit.entry, "orbit.entry", names)
        site = ClassContext(names, *flatten_nodes(entries), policy != LOST, retrial_entry)
        routing, traffic = self._one_class(site) if self.classes is None else self._by_class(site)
        self._keep(
            "_flat", FlatNetwork(site.nodes, routing, traffic, policy, np.array([orbit_rate]))
        )

    def _one_class(self, site: ClassContext) -> tuple[Routing, Traffic]:
        if self.arrival_rate is None:
            raise InputError('the model needs the field "arrival_rate", or else "classes"')
        given = CustomerClass(**{name: getattr(self, name) for name in _PER_CLASS})
        kept, routing, traffic = flatten_class(given, site)
        for name in _PER_CLASS:
            self._keep(name, getattr(kept, name))
        return routing, traffic

    def _by_class(self, site: ClassContext) -> tuple[Routing, Traffic]:
        for name in _PER_CLASS:
            if getattr(self, name) is not None:
                raise InputError(f"{name} cannot stand beside classes; give it in each class")
        kept, routing, traffic = flatten_classes(clean_classes(self.classes), site)
        self._keep("classes", kept)
        return routing, traffic

    @property
    def _class_names(self) -> tuple[str, ...]:
        return class_names(self.classes or ())

    @property
    def _total_rate(self) -> float:
        return float(self._flat.traffic.arrival_rate.sum())

    @property
    def _several_classes(self) -> bool:
        return self._flat.traffic.arrival_rate.size > 1

    @property
    def _interarrivals(self) -> list[DistributionField]:
        """One for each class."""
        return [kind.interarrival for kind in self.classes] if self.classes else [self.interarrival]

    @property
    def _can_fall_in_step(self) -> bool:
        """Whether the times between arrivals and between retrials both take fixed values."""
        regular = any(map(is_discrete, self._interarrivals))
        return regular and self.orbit is not None and is_discrete(self.orbit.retrial)

    @property
    def _entries(self) -> Sequence[Node | NodeArray]:
        return [self.nodes] if isinstance(self.nodes, NodeArray) else self.nodes

    def _with_flat(self, flat: FlatNetwork) -> "Network":
        """A stand-in for the analytic engines, which read only the arrays and the names."""
        (changed := copy.copy(self))._keep("_flat", flat)
        return changed

    def _table_with(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return set_paths(self._table(), self._names, values)

    def _distributions(self) -> dict[str, Any]:
        laws = {
            "interarrival": self.interarrival,
            "orbit.retrial": self.orbit and self.orbit.retrial,
        }
        for name, kind in zip(self._class_names, self.classes or (), strict=True):
            laws[f"classes.{name}.interarrival"] = kind.interarrival
        position = 0
        for node in self._entries:
            if node.service is not None:
                laws[f"nodes.{node.name or position}.service"] = node.service
            position += node.count
        return laws


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkCase(Model):
    """A special case of a network, which reaches the general engines as that network."""

    _network: Network = field(init=False, repr=False)

    def _network_path(self, path: str) -> str | None:
        """The network's path for the same number, if it has just one."""
        return None


def as_network(model: object) -> Network:
    found = require_model(model)
    if isinstance(found, NetworkCase):
        return found._network
    if not isinstance(found, Network):
        raise InputError(
            f"model must be a network for this; a {type(found).__name__} has solve and sweep"
        )
    return found


def markovian_network(model: Model, means_only: bool = False) -> Network:
    """The model as a network, for a method that needs every time to be exponential.

    With `means_only`, times are let through that the decomposition is insensitive to.
    """
    network = as_network(model)
    require_exponential(model, means_only)
    return network
