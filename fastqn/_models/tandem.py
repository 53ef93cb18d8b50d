"""Queues in a line, with no waiting room and a common orbit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models import field_table
from fastqn._models.distribution import (
    FROM_TIMES,
    DistributionField,
    clean_distribution,
    rate_or_own,
)
from fastqn._models.failures import clean_timeout
from fastqn._models.network import Network, NetworkCase
from fastqn._models.nodes import Node
from fastqn._models.orbit import Orbit
from fastqn._models.schedule import Schedule
from fastqn._models.size_limits import LARGEST_BUFFER
from fastqn.kernels.arrays import Floats, Ints

_MOST_STAGES = 100_000


def _clean_services(given: Any) -> Any:
    """One distribution for every stage, or a tuple with one for each."""
    if not isinstance(given, list | tuple):
        return clean_distribution(given, "service")
    return tuple(
        clean_distribution("exponential" if law is None else law, f"service.{at}")
        for at, law in enumerate(given)
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Tandem(NetworkCase):
    """M/G/K/K queues in a line (Avrachenkov and Yechiali 2010).

    A customer who finds a stage's servers all busy goes to the orbit, and then starts again from
    the first stage.

    Args:
        arrival_rate: The rate of Poisson arrivals (λ).
        service_rates: The rate of one server at each stage (μ).
        servers: The servers of each stage (K), or one number for all. 1 by default.
        service: The distribution of service times, or a list with one for each stage.
        orbit: The common orbit. Without one, blocked customers are lost.
        timeout, cancel: As for a `Network`.
        schedule, time_unit: As for a `Network`.
    """

    arrival_rate: float
    service_rates: Sequence[float] | Floats = FROM_TIMES
    servers: Sequence[int] | Ints | int = 1
    service: DistributionField = None
    orbit: Orbit | None = None
    timeout: float | None = None
    cancel: bool = False
    schedule: Schedule = None
    time_unit: str | None = None

    _rows = field_table.TANDEM_ROWS

    def __post_init__(self) -> None:
        from scipy.sparse import eye_array

        self._keep("arrival_rate", check.arrival_rate(self.arrival_rate))
        self._keep("service", service := _clean_services(self.service))
        given = self.service_rates
        if given is None:
            laws = service if isinstance(service, tuple) else [service] * np.size(self.servers)
            given = [rate_or_own(None, "service_rates", law) for law in laws]
        self._keep("service_rates", rates := check.rates(given, "service_rates", (1,)))
        check.count(rates.size, "the length of service_rates", _MOST_STAGES)
        if (servers := check.counts(self.servers, "servers", LARGEST_BUFFER)).ndim:
            check.same_length(servers, "servers", rates.size, "stage")
        self._keep("servers", servers := np.full(rates.size, servers))
        if isinstance(self.service, tuple):
            check.same_length(self.service, "service", rates.size, "stage")
        if self.orbit is not None:
            self._keep("orbit", orbit := Orbit._from(self.orbit, "orbit"))
            if orbit.entry is not None:
                raise InputError("orbit.entry cannot be set in a tandem; use a network")
        nodes = [
            Node(buffer=count, servers=count, service_rates=[rate], service=law)
            for rate, count, law in zip(rates, servers.tolist(), self._services, strict=True)
        ]
        self._keep_all(client := clean_timeout(self))
        network = Network(
            nodes=nodes,
            arrival_rate=self.arrival_rate,
            entry=np.eye(1, rates.size)[0],
            routing=eye_array(rates.size, k=1, format="csr"),
            orbit=self.orbit,
            **client,
        )
        self._keep("_network", network)
        self._keep_schedule()

    @property
    def _services(self) -> Sequence[Any]:
        if isinstance(self.service, tuple):
            return self.service
        return [self.service] * len(self.service_rates)
