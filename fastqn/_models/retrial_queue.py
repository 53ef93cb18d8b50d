"""One queue with an orbit."""

from dataclasses import dataclass
from typing import Any, Literal

from fastqn import _checks as check
from fastqn._models import field_table
from fastqn._models.distribution import DistributionField, clean_distribution
from fastqn._models.network import Network, NetworkCase
from fastqn._models.nodes import Node
from fastqn._models.orbit import POLICIES, Orbit
from fastqn._models.size_limits import LARGEST_BUFFER

_TIMES = ("interarrival", "service", "retrial")


@dataclass(frozen=True, eq=False, kw_only=True)
class RetrialQueue(NetworkCase):
    """A GI/G/m/n queue whose blocked customers retry from an orbit.

    Args:
        arrival_rate: The rate of arrivals from outside (λ).
        service_rate: The rate of one server (μ).
        retrial_rate: The rate of retrials (μ0).
        servers: The number of servers (m).
        waiting_room: Places to wait, besides those in service (n).
        policy: "constant": the orbit as a whole retries at that rate. "classical": each customer
            in it does.
        interarrival, service, retrial: The distributions of those times. Exponential by default.
    """

    arrival_rate: float
    service_rate: float
    retrial_rate: float
    servers: int = 1
    waiting_room: int = 0
    policy: Literal["classical", "constant"] = "constant"
    interarrival: DistributionField = None
    service: DistributionField = None
    retrial: DistributionField = None

    _rows = field_table.RETRIAL_QUEUE_ROWS

    def __post_init__(self) -> None:
        for name in ("arrival_rate", "service_rate", "retrial_rate"):
            self._keep(name, check.rate(getattr(self, name), name))
        self._keep("servers", check.count(self.servers, "servers", LARGEST_BUFFER))
        most = LARGEST_BUFFER - self.servers
        self._keep("waiting_room", check.count(self.waiting_room, "waiting_room", most, least=0))
        check.one_of(self.policy, "policy", POLICIES)
        for name in _TIMES:
            self._keep(name, clean_distribution(getattr(self, name), name))
        node = Node(
            buffer=self.servers + self.waiting_room,
            service_rates=[self.service_rate],
            servers=self.servers,
            service=self.service,
        )
        orbit = Orbit(rate=self.retrial_rate, policy=self.policy, retrial=self.retrial)
        arrivals: dict[str, Any] = {
            "arrival_rate": self.arrival_rate,
            "interarrival": self.interarrival,
        }
        self._keep("_network", Network(nodes=[node], orbit=orbit, **arrivals))
