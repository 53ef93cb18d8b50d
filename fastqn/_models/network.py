"""An open network of nodes whose blocked customers are lost, or retry from an orbit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.names import NodeNames
from fastqn._models.nodes import Node, clean_nodes, flatten_nodes, node_names
from fastqn._models.part import Part
from fastqn._models.paths import set_paths
from fastqn._models.routing import clean_routing, reachable
from fastqn.kernels.arrays import CLASSICAL, CONSTANT, LOST, FlatNetwork, Floats, Traffic

_POLICIES = {"classical": CLASSICAL, "constant": CONSTANT}


@dataclass(frozen=True, eq=False, kw_only=True)
class Orbit(Part):
    """Where blocked customers wait before they enter the network again.

    Args:
        rate: The retrial rate (μ0).
        policy: "classical": each customer retries at `rate`. "constant": the orbit as a whole does.
        entry: The share of retrials that enters at each node (γ). By default, as arrivals do.
    """

    rate: float
    policy: Literal["classical", "constant"] = "classical"
    entry: Sequence[float] | Floats | None = None

    def __post_init__(self) -> None:
        self._keep("rate", check.rate(self.rate, "rate"))
        check.one_of(self.policy, "policy", _POLICIES)
        if self.entry is not None:
            self._keep("entry", check.probabilities(self.entry, "entry", (1,)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Network(Part):
    """An open network of finite shared buffers.

    A customer frees its place before it is routed, so one sent back to its own node is never
    blocked.

    Args:
        nodes: The nodes, in the order that `entry` and `routing` use.
        arrival_rate: The rate of Poisson arrivals from outside (λ0).
        entry: The share of arrivals that enters at each node (p0). Even by default.
        routing: The probability of going from the row's node to the column's (p). What a row
            leaves short of 1 exits the network. By default, every customer exits after one node.
        orbit: Where blocked customers wait to retry. Without one they are lost.
    """

    nodes: Sequence[Node]
    arrival_rate: float
    entry: Sequence[float] | Floats | None = None
    routing: ArrayLike | None = None
    orbit: Orbit | None = None
    _names: NodeNames = field(init=False, repr=False)
    _flat: FlatNetwork = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._keep("nodes", clean_nodes(self.nodes))
        self._keep("_names", node_names(self.nodes))
        self._keep("arrival_rate", check.rate(self.arrival_rate, "arrival_rate"))
        size = len(self._names)
        entry = retrial_entry = np.full(size, 1 / size)
        if self.entry is not None:
            shares = check.shares(self.entry, "entry", size, "node")
            self._keep("entry", shares)
            entry = retrial_entry = shares / shares.sum()
        if self.orbit is not None:
            self._keep("orbit", Orbit._from(self.orbit, "orbit"))
            if self.orbit.entry is not None:
                shares = check.shares(self.orbit.entry, "orbit.entry", size, "node")
                retrial_entry = shares / shares.sum()
        kept, routing = clean_routing(self.routing, self._names)
        self._keep("routing", kept)
        nodes, split = flatten_nodes(self.nodes)
        reached = reachable(routing, (entry > 0) | (retrial_entry > 0))
        traffic = Traffic(np.array([self.arrival_rate]), entry, retrial_entry, split, reached)
        policy = _POLICIES[self.orbit.policy] if self.orbit else LOST
        orbit_rate = np.array([self.orbit.rate if self.orbit else 0.0])
        self._keep("_flat", FlatNetwork(nodes, routing, traffic, policy, orbit_rate))

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """A copy with the values at these dotted paths replaced: `{"nodes.core.buffer": 20}`."""
        return self._from(set_paths(self, self._names, values), "")


def require_network(model: object) -> Network:
    if not isinstance(model, Network):
        raise InputError(
            f"model must be a Network, such as fastqn.load returns; found {check.shown(model)}"
        )
    return model
