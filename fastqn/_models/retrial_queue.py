"""One queue with an orbit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from fastqn import _checks as check
from fastqn._models import field_table
from fastqn._models.distribution import FROM_TIMES, DistributionField, keep_distribution
from fastqn._models.failures import POLICIES, clean_patience, clean_retry_rules, clean_timeout
from fastqn._models.network import Network, NetworkCase
from fastqn._models.nodes import Node
from fastqn._models.orbit import Orbit
from fastqn._models.part import NEVER
from fastqn._models.schedule import Schedule
from fastqn._models.size_limits import LARGEST_BUFFER

_RATES = {"interarrival": "arrival_rate", "service": "service_rate", "retrial": "retrial_rate"}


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
        persistence, max_retrials, backoff, max_delay, budget: As for an `Orbit`.
        abandonment_rate, patience, target_wait: As for a `Node`.
        timeout, cancel: As for a `Network`.
        schedule, time_unit: As for a `Network`.
    """

    arrival_rate: float = FROM_TIMES
    service_rate: float = FROM_TIMES
    retrial_rate: float = FROM_TIMES
    servers: int = 1
    waiting_room: int = 0
    policy: Literal["classical", "constant"] = "constant"
    interarrival: DistributionField = None
    service: DistributionField = None
    retrial: DistributionField = None
    persistence: float | Sequence[float] = 1.0
    max_retrials: int | None = None
    backoff: float = 1.0
    max_delay: float | None = None
    budget: Mapping[str, float] | None = None
    abandonment_rate: float = NEVER
    patience: DistributionField = None
    target_wait: float | None = None
    timeout: float | None = None
    cancel: bool = False
    schedule: Schedule = None
    time_unit: str | None = None

    _rows = field_table.RETRIAL_QUEUE_ROWS

    def __post_init__(self) -> None:
        for times, name in _RATES.items():
            clean = check.arrival_rate if name == "arrival_rate" else check.rate
            self._keep(name, clean(keep_distribution(self, times, name), name))
        self._keep("servers", check.count(self.servers, "servers", LARGEST_BUFFER))
        most = LARGEST_BUFFER - self.servers
        self._keep("waiting_room", check.count(self.waiting_room, "waiting_room", most, least=0))
        check.one_of(self.policy, "policy", POLICIES)
        self._keep_all(waiting := clean_patience(self))
        self._keep_all(retrying := clean_retry_rules(self))
        self._keep_all(client := clean_timeout(self))
        node = Node(
            buffer=self.servers + self.waiting_room,
            service_rates=[self.service_rate],
            servers=self.servers,
            service=self.service,
            **waiting,
        )
        orbit = Orbit(rate=self.retrial_rate, policy=self.policy, retrial=self.retrial, **retrying)
        arrivals = {"arrival_rate": self.arrival_rate, "interarrival": self.interarrival}
        self._keep("_network", Network(nodes=[node], orbit=orbit, **arrivals, **client))
        self._keep_schedule()
