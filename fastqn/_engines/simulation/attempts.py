"""The event-driven simulator for customers who give up or time out, and for sharing policies."""

import numpy as np

from fastqn._engines.simulation.durations import sampler
from fastqn._engines.simulation.events import EventBatch, EventSimulator
from fastqn._engines.simulation.simulator import AttemptTotals, Tally
from fastqn._models.distribution import is_exponential
from fastqn._models.failures import can_lose
from fastqn._models.network import Network
from fastqn._models.sharing import shared_places
from fastqn.kernels.arrays import CONSTANT, Sharing
from fastqn.kernels.records import padded_zeros
from fastqn.kernels.simulation import attempt_pool
from fastqn.kernels.simulation.attempts import advance_attempts
from fastqn.kernels.simulation.customer_pool import NOBODY
from fastqn.kernels.simulation.event_list import Timing
from fastqn.kernels.simulation.replication import Replication


class AttemptSimulator(EventSimulator):
    name = "attempts"

    def __init__(self, model: Network, tails: bool = False) -> None:
        super().__init__(model, tails)
        failures = model._flat.retries
        self.sharing = model._flat.sharing
        self.free = shared_places(self.network.nodes, self.sharing)
        if not model._has_policy:
            self.sharing, self.free = (
                Sharing._make(each[:0] for each in self.sharing),
                self.free[:0],
            )
        alike = failures.backoff[0] == 1 and failures.max_delay[0] == np.inf
        self.pooled = bool(
            self.network.retries.policy == CONSTANT or (alike and not self.timing.distribution[-1])
        )
        self.skips_retrials = bool(
            self.skips_retrials and alike and not (tails or can_lose(self.network.retries))
        )
        laws: dict[object, int] = {None: 0}
        for node in model._entries:
            if not is_exponential(node.patience) and node.patience not in laws:
                laws[node.patience] = len(self.samplers)
                self.laws.append(node.patience)
                self.samplers.append(sampler(node.patience))
        by_entry = [laws.get(node.patience, 0) for node in model._entries]
        self.patience = Timing(
            np.repeat(by_entry, [node.count for node in model._entries]),
            1 / np.maximum(self.network.patience.abandonment_rate, 1e-300),
        )
        self.shortest = min(self.shortest, float(self.network.timeouts.limit.min()))

    def start(self, seed: np.random.SeedSequence) -> EventBatch:
        return AttemptBatch(self, seed)


class AttemptBatch(EventBatch):
    _types = (
        attempt_pool.ATTEMPT_SYSTEM,
        attempt_pool.ATTEMPT_QUEUE,
        attempt_pool.ATTEMPT,
        attempt_pool.ATTEMPT_STREAM,
    )
    _events_by_class = 2

    def __init__(self, simulator: AttemptSimulator, seed: np.random.SeedSequence) -> None:
        super().__init__(simulator, seed)
        timing = simulator.timing._replace(mean=simulator.timing.mean.copy())
        self._model = (
            simulator.tables,
            timing,
            simulator.patience,
            simulator.network.retries,
            simulator.network.patience,
            simulator.network.timeouts,
            simulator.sharing,
            simulator.pooled,
        )
        self._free = padded_zeros(simulator.free.size, np.int64)
        self._free[:], self._began_at = (
            simulator.free,
            padded_zeros(self._events.due.size, np.float64),
        )
        self.pool.queues["wanted"] = self.pool.queues["servers"]
        self._deadlines = padded_zeros(self.pool.streams.size, attempt_pool.DEADLINES)
        self._deadlines[:], self.pool.system["tokens"] = NOBODY, simulator.network.retries.budget[0]

    def _replication(self) -> Replication:
        state = self.pool, self._free, self._began_at, self._deadlines, self._events
        return Replication(*self._model, *state, self.recording)

    def _step(self, steps: int) -> int:
        return advance_attempts(self._replication(), steps)

    def reset(self) -> None:
        super().reset()
        self.pool.system["wasted_area"] = -self.now * self.pool.system["wasted"]
        for name in attempt_pool.QUEUE_COUNTS:
            self.pool.queues[name] = 0.0

    def tally(self) -> Tally:
        retried = self.pool.streams["retried"] + self.pool.stall.area * self._network.retries.rate
        return super().tally()._replace(retrials=retried[:, None])

    def attempt_totals(self) -> AttemptTotals:
        queues, streams, system = self.pool.queues[:, None], self.pool.streams, self.pool.system
        offered = blocked = None
        if self._free.size:
            traffic, node = self._network.traffic, self.pool.queues["node"]
            entry = traffic.retrial_entry.reshape(streams.size, -1)[:, node]
            shares = entry * traffic.split.reshape(entry.shape)
            skipped = (self._network.retries.rate * self.pool.stall.area @ shares)[:, None]
            offered, blocked = queues["offered"] + skipped, queues["blocked"] + skipped
        return AttemptTotals(
            offered=offered,
            blocked=blocked,
            left=queues["left"],
            decided=queues["started"] + queues["abandoned"] + queues["cancelled"],
            **{name: queues[name] for name in ("started", "abandoned", "waited", "in_time")},
            **{
                name: streams[name].sum(keepdims=True)
                for name in ("services", "timeouts", "work", "wasted_work")
            },
            wasted_area=np.maximum(system["wasted_area"] + self.now * system["wasted"], 0.0),
        )
