"""The event-driven engine: any distribution, true times, tails and traces."""

import math
from typing import Any

import numpy as np

from fastqn._models.distribution import is_exponential
from fastqn._models.network import Network
from fastqn._simulation.crowd import FollowedBatch, crowd_bytes
from fastqn._simulation.durations import sampler
from fastqn._simulation.engine import events_per_customer, require_resolution
from fastqn._simulation.plan import new_plan
from fastqn.kernels import events as kernels
from fastqn.kernels.agenda import LOW, RECORDED, RESERVE, SIZE, Agenda, Timing
from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.events import Watch
from fastqn.kernels.histogram import BINS
from fastqn.kernels.records import private

# Durations buffered for one replication: in all, and at least and at most for one distribution.
_BUFFERED, _FEWEST, _MOST = 2**17, 64, 2**14


def _laws_by_source(model: Network) -> tuple[list[Any], Ints]:
    """The distinct distributions, and which each queue, each class and the orbit has."""
    laws: dict[Any, int] = {None: 0}

    def position(law: Any) -> int:
        return laws.setdefault(None if is_exponential(law) else law, len(laws))

    nodes = model._entries
    queues = [node.count * np.shape(node.service_rates)[-1] for node in nodes]
    services = np.repeat([position(node.service) for node in nodes], queues)
    arrivals = [position(law) for law in model._interarrivals]
    retrial = position(model.orbit and model.orbit.retrial)
    return list(laws), np.concatenate([services, arrivals, [retrial]])


class EventEngine:
    name = "events"
    width = stride = 1
    fewest_batches = 16
    burst = 200_000
    tick = 0.0

    def __init__(self, model: Network, tails: bool = False) -> None:
        self.network = network = model._flat
        laws, buffer = _laws_by_source(model)
        rates = [network.nodes.service_rate, network.traffic.arrival_rate, network.orbit_rate]
        mean = 1 / np.maximum(np.concatenate(rates), 1e-300)
        self.samplers = [sampler(law) for law in laws]
        self.timing = Timing(buffer, mean)
        self.plan = new_plan(network)
        self.tails = tails
        self.time_unit = float(np.median(mean[: network.nodes.servers.size]))
        self.shortest = float(mean.min())
        self.depth = min(max(_BUFFERED // len(laws), _FEWEST), _MOST)
        self.step_rate = model._total_rate * events_per_customer(network)
        self.batch_bytes = crowd_bytes(network) + 8 * (self.depth * len(laws) + 8 * BINS * tails)

    def start(self, seed: np.random.SeedSequence) -> "EventBatch":
        return EventBatch(self, seed, np.zeros(0), self.depth)


class EventBatch(FollowedBatch):
    """One replication, which records its state at `moments` and buffers `depth` durations."""

    def __init__(
        self, engine: EventEngine, seed: np.random.SeedSequence, moments: Floats, depth: int
    ) -> None:
        super().__init__(engine.network, seed)
        self._engine = engine
        self._random = np.random.Generator(np.random.SFC64(seed.spawn(1)[0]))
        classes, laws = self.crowd.streams.size, len(engine.samplers)
        self._agenda = agenda = Agenda(
            state=private(3, np.int64),
            time=np.full(self.crowd.customers.size + classes + 1, np.inf),
            who=np.zeros(self.crowd.customers.size + classes + 1, np.int32),
            next_arrival=private(classes, np.float64),
            durations=np.empty((laws, depth)),
            used=private(laws, np.int64),
        )
        # A stream starts part of the way through a gap, so that regular ones are not in step.
        for kind, source in enumerate(range(-1 - classes, -1)):
            law, mean = engine.timing.buffer[source], engine.timing.mean[source]
            gap = engine.samplers[law](self._random, 1)[0]
            agenda.next_arrival[kind] = mean * gap * (self._random.random() if law else 1.0)
        order = np.argsort(agenda.next_arrival)
        agenda.time[:classes], agenda.who[:classes] = agenda.next_arrival[order], -1 - order
        agenda.state[SIZE], agenda.used[:] = classes, depth
        self.histograms = np.zeros((4 * engine.tails, BINS))
        self.watch = Watch(
            histograms=self.histograms,
            per_unit=1 / engine.time_unit,
            moments=np.append(moments, math.inf),
            levels=np.zeros((moments.size, self.crowd.room.size + 1), np.int64),
        )
        self._supply()

    @property
    def recorded(self) -> int:
        return int(self._agenda.state[RECORDED])

    def _supply(self) -> None:
        """Refill the buffers that are low or nearly so, and enlarge the pool if it is used up."""
        agenda = self._agenda
        depth = agenda.durations.shape[1]
        for law in np.flatnonzero(agenda.used + RESERVE >= 0.75 * depth):
            used = agenda.used[law]
            agenda.durations[law, :used] = self._engine.samplers[law](self._random, used)
            agenda.used[law] = 0
        agenda.state[LOW] = 0
        if added := self.grow_pool():
            time = np.append(agenda.time, np.full(added, np.inf))
            self._agenda = agenda._replace(time=time, who=np.resize(agenda.who, time.size))

    def populate(self, kinds: Ints, nodes: Ints) -> None:
        engine, done = self._engine, 0
        while done < kinds.size:
            rest = kinds[done:], nodes[done:]
            done += kernels.populate(engine.plan, engine.timing, self.crowd, self._agenda, *rest)
            self._supply()

    def advance(self, steps: int) -> None:
        """Stops early once the last moment is recorded."""
        plan, timing, moments = self._engine.plan, self._engine.timing, len(self.watch.levels)
        while steps := kernels.advance(plan, timing, self.crowd, self._agenda, self.watch, steps):
            if 0 < moments == self.recorded:
                break
            self._supply()
        require_resolution(self.now, self._engine.shortest)

    def reset(self) -> None:
        super().reset()
        self.histograms[:] = 0.0
