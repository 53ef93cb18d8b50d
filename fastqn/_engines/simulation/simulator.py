"""The interface between the run loop and the simulators, and the estimates that they share."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from fastqn._engines.simulation.durations import laws_by_source
from fastqn._errors import ConvergenceError, InputError
from fastqn._memory import require_memory
from fastqn._models.distribution import is_exponential
from fastqn._models.network import Network
from fastqn._models.usage import usable_servers, used_queues
from fastqn.kernels.arrays import CLASSICAL, CONSTANT, FlatNetwork, Floats, Ints, Nodes
from fastqn.kernels.records import padded_copy
from fastqn.kernels.simulation.random_bits import Words, seed_words

# The warm-up lasts at least this many times the longest mean time.
_USUAL_WARM_UP = 10
# The queues of a buffer up to this size trade places within the usual warm-up.
_SMALL_BUFFER = 10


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
    """Totals that require tracking individual customers. The last axis runs over replications.

    `delivered_time` and `lost_time` sum the sojourn times of those who have left, by class.
    `served` and `visit_time` count the completed visits and sum their durations, by class and node.
    """

    delivered_time: Floats
    lost_time: Floats
    served: Floats
    visit_time: Floats


class AttemptTotals(NamedTuple):
    """Further totals for a model with failures. The last axis runs over replications.

    The first four are by queue. Of the admitted attempts whose wait is `decided`, some `started`
    service and some `abandoned`. `waited` sums the waits of those that started. `work` is the
    service time of the attempts that have ended, and `wasted_area` the integral of the timed-out
    attempts present. `offered` and `blocked` are by queue, and kept only under a sharing policy.
    """

    decided: Floats
    started: Floats
    abandoned: Floats
    waited: Floats
    services: Floats
    timeouts: Floats
    work: Floats
    wasted_work: Floats
    wasted_area: Floats
    offered: Floats | None = None
    blocked: Floats | None = None


class WaitCounts(NamedTuple):
    """By queue: the admitted attempts whose wait has ended, and those of them served in time."""

    decided: Floats
    in_time: Floats


class FirstWaits(NamedTuple):
    """By class: the customers who have started service, and the sum of their times until then."""

    started: Floats
    waited: Floats


class TimeScales(NamedTuple):
    """The rates and size of a model, from which the lengths of warm-up and measurement are chosen.

    In a `closed` model, `arrival_rate` is only a first guess, which the run replaces by what it
    observes. `slowest_rate` does not take account of `orbit_rate`, which is 0 if the model has no
    orbit that can grow without bound.
    """

    arrival_rate: float
    servers: int
    slowest_rate: float
    orbit_rate: float
    closed: bool = False


def _lingering(law: Any, servers: int) -> float:
    """How many times longer than usual a pool takes to fill up to its steady load.

    Started empty, the pool lacks the share E (S − t)⁺ of its load at the time t, in mean service
    times. A large pool's blocking is sensitive to a smaller share.
    """
    if is_exponential(law):
        return 1.0
    from fastqn._engines.transforms import quadrature

    try:
        values, weights = quadrature(law, 8)
    except InputError:
        return 1.0
    times = _USUAL_WARM_UP * 2.0 ** np.arange(0, 40, 0.5)
    lacking = np.array([weights @ np.maximum(values - time, 0.0) for time in times])
    return (
        float(times[np.count_nonzero(lacking[:-1] > 0.005 / math.sqrt(servers))]) / _USUAL_WARM_UP
    )


def network_time_scales(model: Network) -> TimeScales:
    network = model._flat
    nodes, orbit_rate = network.nodes, float(network.retries.rate[0])
    servers = int(np.minimum(nodes.servers, nodes.buffer.max()).sum())
    (laws, law_of), used = laws_by_source(model), used_queues(network)
    largest = int(usable_servers(network).max())
    lingering = np.array([_lingering(law, largest) if largest > 1 else 1.0 for law in laws])
    slowest = (nodes.service_rate / lingering[law_of[: used.size]])[used].min()
    if orbit_rate:
        # Few customers come to more retrials than this.
        growth = network.retries.backoff[0] ** min(max(network.retries.max_retrials[0] - 1, 0), 6)
        orbit_rate = float(max(orbit_rate / growth, 1 / network.retries.max_delay[0]))
    return TimeScales(
        float(network.traffic.arrival_rate.sum()), servers, float(slowest), orbit_rate
    )


class Batch(Protocol):
    """Replications that advance together, on one thread."""

    def advance(self, steps: int) -> None: ...

    def levels(self) -> Floats:
        """The number now in each node and, last, in orbit; one column per replication."""

    def details(self) -> Floats:
        """Rows like those for the rest of the state, such as each queue's number and the budget.

        Whatever a rule remembers belongs here, so that the warm-up waits for it to settle.
        """

    def mark(self) -> None:
        """Called at each snapshot, for a batch that fits control variates to its warm-up."""
        return

    def reset(self) -> None:
        """Set the totals to zero, keeping the state."""

    def tally(self) -> Any:
        """A named tuple of totals that has `time` and `arrivals`, as `Tally` does."""

    def customer_times(self) -> CustomerTimes | None:
        """None unless the simulator tracks individual customers through a network."""
        return None

    def attempt_totals(self) -> AttemptTotals | None:
        """None unless the simulator models failures."""
        return None

    def wait_counts(self) -> WaitCounts | None:
        """None unless the simulator can tell how many wait longer than the target."""
        return None

    def first_waits(self) -> FirstWaits | None:
        """None unless the simulator notes each customer's first start of service."""
        return None

    def recorded(self) -> Floats:
        """With tails, the histograms of the one replication."""
        return np.empty(0)


class Simulator(Protocol):
    """A model made ready for simulation.

    A batch holds `width` replications and needs about `batch_bytes` of memory. A run has at least
    `fewest_batches`. Each call of `Batch.advance` takes a multiple of `stride` steps, and at most
    `burst`. There are about `step_rate` steps per unit of simulated time. Time averages sample the
    state every `tick` units of time, or continuously if that is 0. `functions` is the number of
    control variates that it gathers. One replication's step takes about `step_work` nanoseconds.
    """

    name: str
    width: int
    fewest_batches: int
    stride: int
    burst: int
    step_rate: float
    step_work: float
    tick: float
    batch_bytes: int
    functions: int

    def start(self, seed: np.random.SeedSequence) -> Batch: ...


def shared_queues(nodes: Nodes) -> Ints:
    """The queues that share a large buffer, which one can take over slowly while it stays full."""
    sizes = np.diff(nodes.first_queue)
    return np.flatnonzero(np.repeat((sizes > 1) & (nodes.buffer > _SMALL_BUFFER), sizes))


def require_room(customers: int) -> None:
    """Check that there is memory for 16 replications that each hold this many customers at once."""
    require_memory(16 * 64 * customers, f"{customers:,} customers at once", "lower the load")


def require_resolution(clock: float, shortest: float) -> None:
    """Raise an error once the clock's rounding error nears 1e-4 of the `shortest` mean time."""
    if clock > 5e11 * shortest:
        raise ConvergenceError(
            f"at time {clock:.2g} the clock no longer resolves times of {shortest:.2g}; the rates "
            "lie too far apart for a run this long"
        )


def uniform_rate(network: FlatNetwork) -> float:
    """The uniformisation rate: the total rate of arrivals and of all servers, busy or idle."""
    servers = usable_servers(network) @ network.nodes.service_rate
    return float(network.traffic.arrival_rate.sum() + servers)


def can_skip_retrials(network: FlatNetwork, tails: bool) -> bool:
    """Whether exponential retrials that must fail can be counted without being drawn.

    In a constant-rate orbit each failure sends the first customer to the back, which matters if
    customers are told apart.
    """
    alike = not tails and network.traffic.arrival_rate.size == 1
    return network.retries.policy == CLASSICAL or (network.retries.policy == CONSTANT and alike)


def skipped_retrials(network: FlatNetwork, stalled_area: Floats) -> Floats:
    """The expected retrials by class, node and replication. The area has no axis of nodes."""
    entry = network.traffic.retrial_entry.reshape(-1, network.nodes.buffer.size, 1)
    return np.asarray(entry * network.retries.rate * stalled_area[:, None])


def typical_service_time(network: FlatNetwork) -> float:
    """The unit in which histograms hold times."""
    return float(np.median(1 / network.nodes.service_rate))


def events_per_customer(network: FlatNetwork) -> float:
    """A rough count of a customer's events: its arrival and its services.

    It assumes that the customer visits all nodes in use equally often.
    """
    exits = network.routing.exit[network.traffic.reached].mean()
    return 1 + min(1 / float(exits), 1000.0)


def scalar_generator(seed: np.random.SeedSequence) -> Words:
    """The state of one random generator for a kernel."""
    return padded_copy(seed_words(seed))
