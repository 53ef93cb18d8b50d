"""The event-driven simulator. It supports any distribution, and records histograms."""

import math

import numpy as np

from fastqn._engines.simulation.customer_pool import FollowedBatch, pool_bytes
from fastqn._engines.simulation.durations import laws_by_source, sampler
from fastqn._engines.simulation.routing_tables import new_routing_tables
from fastqn._engines.simulation.simulator import (
    can_skip_retrials,
    events_per_customer,
    require_resolution,
    typical_service_time,
)
from fastqn._models.network import Network
from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.records import padded_zeros
from fastqn.kernels.simulation import events as kernels
from fastqn.kernels.simulation.event_list import (
    BUFFER_LOW,
    RESERVE,
    EventList,
    Timing,
    new_tree,
)
from fastqn.kernels.simulation.events import Recording
from fastqn.kernels.simulation.histogram import BINS

# Random durations are drawn in advance. One replication buffers about _BUFFERED of them in all, and
# between _FEWEST and _MOST for each distribution.
_BUFFERED, _FEWEST, _MOST = 2**16, 64, 2**13


class EventSimulator:
    """A `Simulator` with an event list. With `tails`, it records histograms too."""

    name = "events"
    width = stride = 1
    fewest_batches = 16
    functions = 0
    burst = 200_000
    tick = 0.0

    def __init__(self, model: Network, tails: bool = False) -> None:
        self.network = network = model._flat
        laws, distribution = laws_by_source(model)
        rates = [network.nodes.service_rate, network.traffic.arrival_rate, network.retries.rate]
        mean = 1 / np.maximum(np.concatenate(rates), 1e-300)
        self.laws, self.samplers = laws, [sampler(law) for law in laws]
        self.timing = Timing(distribution, mean)
        self.tables = new_routing_tables(network)
        self.tails = tails
        self.skips_retrials = distribution[-1] == 0 and can_skip_retrials(network, tails)
        self.time_unit = typical_service_time(network)
        # A skipped retrial's time is never drawn, and a rounded one is too short to matter.
        self.shortest = float((mean[:-1] if self.skips_retrials else mean).min())
        self.depth = min(max(_BUFFERED // len(laws), _FEWEST), _MOST)
        self.step_rate = model._total_rate * events_per_customer(network)
        self.batch_bytes = pool_bytes(network) + 8 * (self.depth * len(laws) + 8 * BINS * tails)

    def start(self, seed: np.random.SeedSequence) -> "EventBatch":
        return EventBatch(self, seed)


class EventBatch(FollowedBatch):
    """One replication."""

    _events_by_class = 1

    def __init__(self, simulator: EventSimulator, seed: np.random.SeedSequence) -> None:
        super().__init__(simulator.network, seed, simulator.skips_retrials)
        self._simulator = simulator
        self._random = np.random.Generator(np.random.SFC64(seed.spawn(1)[0]))
        classes, laws, depth = self.pool.streams.size, len(simulator.samplers), simulator.depth
        due = padded_zeros(1 + self._events_by_class * classes, np.float64)
        due[:] = math.inf
        # A non-Poisson stream starts at a random point of an interarrival time, so that
        # deterministic streams are not synchronised.
        for kind, source in enumerate(range(-1 - classes, -1)):
            law, mean = simulator.timing.distribution[source], simulator.timing.mean[source]
            gap = simulator.samplers[law](self._random, 1)[0]
            due[1 + kind] = mean * gap * (self._random.random() if law else 1.0)
        self._events = EventList(
            state=padded_zeros(1, np.int64),
            due=due,
            entering=padded_zeros(classes, np.int64),
            durations=np.empty((laws, depth)),
            used=padded_zeros(laws, np.int64),
            **new_tree(due[::-1], np.full(self.pool.customers.size, math.inf)),
        )
        self._events.used[:] = depth
        kernels.draw_first_entries(
            simulator.tables, self.pool.random, self.pool.room.size, self._events.entering
        )
        self.histograms = np.zeros((4 * simulator.tails, BINS))
        self.recording = Recording(self.histograms, 1 / simulator.time_unit)
        self._supply()

    def _refill(self) -> None:
        """Refill the buffers of durations that are low or nearly so."""
        events = self._events
        depth = events.durations.shape[1]
        for law in np.flatnonzero(events.used + RESERVE >= 0.75 * depth):
            used = events.used[law]
            events.durations[law, :used] = self._simulator.samplers[law](self._random, used)
            events.used[law] = 0
        events.state[BUFFER_LOW] = 0

    def _supply(self) -> None:
        """Refill the buffers, and enlarge the pool if it is used up."""
        self._refill()
        if added := self.grow_pool():
            events = self._events
            others = events.time[events.end_of_others - events.due.size : events.end_of_others]
            customers = np.append(
                events.time[events.first_customer :][:added], np.full(added, math.inf)
            )
            self._events = events._replace(**new_tree(others, customers))

    def _step(self, steps: int) -> int:
        tables, timing = self._simulator.tables, self._simulator.timing
        return kernels.advance_events(
            tables, timing, self.pool, self._events, self.recording, steps
        )

    def populate(self, kinds: Ints, nodes: Ints) -> None:
        """Add initial customers of the classes `kinds` at `nodes`, where −1 is the orbit."""
        done = 0
        while done < kinds.size:
            state = self._simulator.tables, self._simulator.timing, self.pool, self._events
            done += kernels.populate(*state, kinds[done:], nodes[done:])
            self._supply()

    def advance(self, steps: int) -> None:
        while steps := self._step(steps):
            self._supply()
        require_resolution(self.now, self._simulator.shortest)

    def histogram_sets(self) -> list[Floats]:
        return [self.histograms]

    def reset(self) -> None:
        super().reset()
        self.histograms[:] = 0.0
