"""What the run loop needs of a simulation engine."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from fastqn._errors import ConvergenceError
from fastqn._memory import require_memory
from fastqn._models.usage import usable_servers, used_queues
from fastqn.kernels.arrays import FlatNetwork, Floats


class Tally(NamedTuple):
    """Totals since the last reset. The last axis of each runs over replications.

    `arrivals`, `exits`, `losses` and `retrials` are by class; `offered` and `blocked` are by class
    and node. The areas are integrals over time of a number of customers.
    """

    time: Floats
    orbit_area: Floats
    arrivals: Floats
    exits: Floats
    losses: Floats
    retrials: Floats
    offered: Floats
    blocked: Floats
    queue_area: Floats
    busy_area: Floats


class CustomerTimes(NamedTuple):
    """Totals that need each customer followed: by class, then by class and node."""

    delivered_time: Floats
    lost_time: Floats
    served: Floats
    visit_time: Floats


class TimeScales(NamedTuple):
    """What a run is planned from. In a `closed` model the arrival rate is a first guess.

    `slowest_rate` leaves out `orbit_rate`, which is 0 where no orbit can grow.
    """

    arrival_rate: float
    servers: int
    slowest_rate: float
    orbit_rate: float
    closed: bool = False


def network_time_scales(network: FlatNetwork) -> TimeScales:
    nodes, orbit_rate = network.nodes, float(network.orbit_rate[0])
    slowest = nodes.service_rate[used_queues(network)].min()
    servers = int(np.minimum(nodes.servers, nodes.buffer.max()).sum())
    return TimeScales(
        float(network.traffic.arrival_rate.sum()), servers, float(slowest), orbit_rate
    )


class Batch(Protocol):
    """Replications that advance together, on one thread."""

    def advance(self, steps: int) -> None: ...

    def levels(self) -> Floats:
        """The customers now in each node and, last, in orbit; a column a replication."""

    def reset(self) -> None: ...

    def tally(self) -> Any:
        """A named tuple of totals that has `time` and `arrivals`, as `Tally` does."""

    def customer_times(self) -> CustomerTimes | None:
        """Only where each customer is followed through a network."""
        return None


class Simulator(Protocol):
    """A model made ready for simulation.

    A batch holds `width` replications, and a run has at least `fewest_batches`. Steps are taken in
    multiples of `stride`, `burst` at most to a call. They come at about `step_rate` per unit time,
    and time averages see the state every `tick` units of time.
    """

    name: str
    width: int
    fewest_batches: int
    stride: int
    burst: int
    step_rate: float
    tick: float
    batch_bytes: int

    def start(self, seed: np.random.SeedSequence) -> Batch: ...


def require_room(customers: int) -> None:
    """Before one of sixteen replications grows to hold this many customers at once."""
    require_memory(16 * 64 * customers, f"{customers:,} customers at once", "lower the load")


def require_resolution(clock: float, shortest: float) -> None:
    """Stop before the clock rounds the shortest mean time by one part in 10,000."""
    if clock > 5e11 * shortest:
        raise ConvergenceError(
            f"at time {clock:.2g} the clock no longer resolves times of {shortest:.2g}; the rates "
            "lie too far apart for a run this long"
        )


def uniform_rate(network: FlatNetwork) -> float:
    """The rate of arrivals and of every server, busy or not."""
    servers = usable_servers(network) @ network.nodes.service_rate
    return float(network.traffic.arrival_rate.sum() + servers)


def events_per_customer(network: FlatNetwork) -> float:
    """A rough count of an arrival and its services, as if it met the nodes in use evenly."""
    exits = network.routing.exit[network.traffic.reached].mean()
    return 1 + min(1 / float(exits), 1000.0)
