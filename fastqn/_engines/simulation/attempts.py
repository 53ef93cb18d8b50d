"""The customer core as a simulator. It takes any network, and can record histograms."""

import math

import numpy as np

from fastqn._engines import catalog
from fastqn._engines.simulation.durations import commensurate, laws_by_source, sampler
from fastqn._engines.simulation.routing_tables import new_routing_tables
from fastqn._engines.simulation.simulator import (
    AttemptTotals,
    Batch,
    CustomerTimes,
    FirstWaits,
    Tally,
    WaitCounts,
    can_skip_retrials,
    events_per_customer,
    require_resolution,
    require_room,
    scalar_generator,
    shared_queues,
    skipped_retrials,
    typical_service_time,
)
from fastqn._models.distribution import is_discrete
from fastqn._models.failures import can_lose
from fastqn._models.network import Network
from fastqn._models.sharing import shared_places
from fastqn._models.usage import usable_servers
from fastqn.kernels.arrays import CONSTANT, Floats, owners
from fastqn.kernels.customers import state
from fastqn.kernels.customers.draws import RESERVE, Draws
from fastqn.kernels.customers.event_list import EventList, new_event_list
from fastqn.kernels.customers.state import FIRST_ARRIVALS, NOBODY, Replication
from fastqn.kernels.customers.steps import advance_attempts
from fastqn.kernels.records import Records, padded_copy, padded_zeros
from fastqn.kernels.simulation.histogram import BINS, ROWS
from fastqn.kernels.simulation.stalled_orbit import new_stall

# Random durations are drawn in advance. One replication buffers about _BUFFERED of them in all, and
# between _FEWEST and _MOST for each distribution.
_BUFFERED, _FEWEST, _MOST = 2**16, 64, 2**13
# A budget of up to _FEW_TOKENS drains within a usual warm-up, and a larger one gets a pilot run.
_FEW_TOKENS, _PILOT_STEPS = 100, 50_000


class AttemptSimulator:
    """With `tails` it records histograms. Unless it is `steady`, a budget always starts full.

    The core is compiled in two presets. "attempts" is `complete`. "events" lacks patience, timeouts
    and sharing, and serves the models in which nobody gives up.
    """

    width = stride = 1
    fewest_batches = 16
    functions = 0
    step_work = 55.0
    burst = 200_000
    tick = 0.0

    def __init__(
        self, model: Network, tails: bool = False, complete: bool = False, steady: bool = True
    ) -> None:
        self.network = network = model._flat
        self.complete = complete or not catalog.EVENT_SIMULATION.takes(model)
        self.name = (catalog.ATTEMPT_SIMULATION if self.complete else catalog.EVENT_SIMULATION).name
        self.retries = retries = network.retries
        self.tables, self.tails = new_routing_tables(network), tails
        targets = network.patience.target_wait
        self.target_wait = targets if (targets >= 0).any() else targets[:0]
        self.by_queue, self.by_class = model._has_policy, bool(model.classes)
        self.laws, self.law = laws_by_source(model, with_patience=True)
        self.samplers = [sampler(law) for law in self.laws]
        rates = network.nodes.service_rate, network.traffic.arrival_rate, retries.rate
        self.mean = 1 / np.concatenate([*rates, network.patience.abandonment_rate]).clip(1e-300)
        orbit, self.timeouts = rates[0].size + rates[1].size, network.timeouts
        if any(map(is_discrete, self.laws)):
            fixed = np.array([is_discrete(law) for law in self.laws])[self.law]
            self.mean[fixed], limit = commensurate(self.mean[fixed], self.timeouts.limit)
            self.timeouts = self.timeouts._replace(limit=limit)
        memoryless = retries.backoff[0] == 1 and retries.max_delay[0] == math.inf
        memoryless &= self.law[orbit] == 0
        self.pooled = bool(memoryless or retries.policy == CONSTANT)
        self.skips_retrials = bool(
            memoryless and can_skip_retrials(network, tails) and not can_lose(retries)
        )
        # A skipped retrial's time is never drawn, and a rounded one is too short to matter.
        drawn = np.delete(self.mean, orbit) if self.skips_retrials else self.mean
        self.shortest = float(min(drawn.min(), network.timeouts.limit.min()))
        self.time_unit = typical_service_time(network)
        self.depth = min(max(_BUFFERED // len(self.laws), _FEWEST), _MOST)
        self.step_rate = model._total_rate * events_per_customer(network)
        self.batch_bytes = 512 * network.nodes.servers.size + 128 * network.traffic.entry.size
        self.batch_bytes += 8 * (self.depth * len(self.laws) + 2 * ROWS * BINS * tails)
        self.shared, self.tokens = shared_queues(network.nodes), float(retries.budget[0])
        if steady:
            self.tokens = self._steady_tokens()

    def start(self, seed: np.random.SeedSequence) -> "AttemptBatch":
        return AttemptBatch(self, seed)

    def _steady_tokens(self) -> float:
        """A full budget, or an empty one if a pilot run spends more than it earns.

        A large bucket would otherwise take longer to drain than the run lasts.
        """
        capacity, refill = self.retries.budget
        if capacity == math.inf or (capacity <= _FEW_TOKENS and refill):
            return float(capacity)
        pilot = AttemptBatch(self, np.random.SeedSequence(0))
        pilot.advance(_PILOT_STEPS)
        pilot.reset()
        pilot.advance(_PILOT_STEPS)
        spent, deliveries = (pilot.run.streams[name].sum() for name in ("retried", "exits"))
        ran_dry = pilot.run.system["tokens"][0] < min(capacity / 2, _FEW_TOKENS)
        return 0.0 if ran_dry or spent >= refill * deliveries else float(capacity)


def _first_records(simulator: AttemptSimulator, customers: int) -> Records:
    """The records of the orbit, of each class's arrivals and timer, and of the free customers."""
    classes, complete = simulator.tables.classes, simulator.complete
    first = FIRST_ARRIVALS + classes * (1 + complete)
    records = padded_zeros(first + customers, state.TIMED_CUSTOMER if complete else state.CUSTOMER)
    own = [state.POOLED_ORBIT, *[state.ARRIVALS] * classes, *[state.TIMEOUTS] * classes]
    records["state"][:first] = own[:first]
    records["kind"][FIRST_ARRIVALS:first] = np.arange(first - FIRST_ARRIVALS) % classes
    records["due"] = np.where(records["state"] == state.ARRIVALS, 0.0, math.inf)
    records["target"], records["next"] = NOBODY, np.append(np.arange(1, records.size), NOBODY)
    if complete:
        records["later"] = records["earlier"] = np.arange(records.size)
        records["deadline"] = math.inf
    return records


class AttemptBatch(Batch):
    """One replication. It starts with records for this many `customers`, a power of two."""

    def __init__(
        self, simulator: AttemptSimulator, seed: np.random.SeedSequence, customers: int = 16
    ) -> None:
        self._simulator, self._began = simulator, 0.0
        self._random = np.random.Generator(np.random.SFC64(seed.spawn(1)[0]))
        network, laws, complete = simulator.network, len(simulator.laws), simulator.complete
        nodes, records = network.nodes, _first_records(simulator, customers)
        self._first_customer = records.size - customers
        self.run = run = Replication(
            tables=simulator.tables,
            retries=simulator.retries,
            patience=network.patience if complete else None,
            timeouts=simulator.timeouts if complete else None,
            sharing=network.sharing if complete else None,
            target_wait=simulator.target_wait,
            pooled=simulator.pooled,
            by_class=simulator.by_class,
            draws=Draws(
                bits=scalar_generator(seed),
                law=simulator.law,
                mean=simulator.mean.copy(),
                durations=np.empty((laws, simulator.depth)),
                used=padded_copy(np.full(laws, simulator.depth)),
                running_low=padded_zeros(1, np.int64),
            ),
            events=self._event_list(records),
            system=padded_zeros(1, state.SYSTEM),
            room=padded_copy(nodes.buffer),
            shared_room=padded_copy(shared_places(nodes, network.sharing)),
            queues=padded_zeros(
                nodes.servers.size, state.DETAILED_QUEUE if complete else state.QUEUE
            ),
            customers=records,
            orbit=padded_zeros(customers, np.int32),
            stall=new_stall(network, simulator.skips_retrials),
            visits=padded_zeros(network.traffic.entry.size, state.VISITS),
            streams=padded_zeros(simulator.tables.classes, state.STREAM),
            histograms=np.zeros((ROWS * simulator.tails, BINS)),
            per_unit=1 / simulator.time_unit,
        )
        run.system["first_free"], run.system["tokens"] = self._first_customer, simulator.tokens
        run.queues["servers"] = run.queues["wanted"] = usable_servers(network)
        run.queues["node"] = owners(nodes.first_queue)
        self._refill()

    @property
    def now(self) -> float:
        return float(self.run.system["clock"][0])

    def _event_list(self, records: Records) -> EventList:
        times = records["due"] * state.TIE_BREAKS[records["state"]]
        return new_event_list(times, self._first_customer)

    def _refill(self) -> None:
        """Refill the buffers of durations that are low or nearly so."""
        draws = self.run.draws
        for law in np.flatnonzero(draws.used + RESERVE >= 0.75 * draws.durations.shape[1]):
            used = draws.used[law]
            draws.durations[law, :used] = self._simulator.samplers[law](self._random, used)
            draws.used[law] = 0
        draws.running_low[0] = 0

    def _supply(self) -> None:
        """Refill the buffers, and double the customers' records if none is free."""
        self._refill()
        run, size = self.run, self.run.orbit.size
        if run.system["first_free"][0] != NOBODY:
            return
        require_room(2 * size)
        added = np.zeros(size, run.customers.dtype)
        added["next"] = np.append(run.customers.size + np.arange(1, size), NOBODY)
        added["due"] = math.inf
        records = np.concatenate([run.customers, added], dtype=added.dtype)
        orbit = np.resize(np.roll(run.orbit, -run.system["orbit_head"][0]), 2 * size)
        run.system["first_free"], run.system["orbit_head"] = run.customers.size, 0
        self.run = run._replace(customers=records, orbit=orbit, events=self._event_list(records))

    def advance(self, steps: int) -> None:
        while steps := advance_attempts(self.run, steps):
            self._supply()
        require_resolution(self.now, self._simulator.shortest)

    def levels(self) -> Floats:
        held = self._simulator.network.nodes.buffer - self.run.room, self.run.system["orbit_size"]
        return np.concatenate(held, dtype=np.float64)[:, None]

    def details(self) -> Floats:
        run, capacity = self.run, self.run.retries.budget[0]
        spent = capacity - run.system["tokens"] if capacity < math.inf else []
        # Counted from the nearer end, the bucket's level keeps its digits when it is squared.
        tokens = np.minimum(spent, capacity - np.asarray(spent))
        parts = run.queues["number"][self._simulator.shared], run.stall.orbiting[1:], tokens
        return np.concatenate(parts, dtype=np.float64)[:, None]

    def reset(self) -> None:
        run = self.run
        run.queues["changed"] = run.system["orbit_changed"] = self._began = self.now
        run.system["orbit_area"], run.system["wasted_area"] = 0.0, -self.now * run.system["wasted"]
        for name in set(state.QUEUE_TOTALS.split()).intersection(run.queues.dtype.names or ()):
            run.queues[name] = 0.0
        run.visits[:] = run.streams[:] = run.stall.area[:] = run.histograms[:] = 0

    def _by_class_and_node(self, field: str) -> Floats:
        return np.asarray(self.run.visits[field]).reshape(self.run.streams.size, -1, 1)

    def _skipped(self) -> Floats:
        return skipped_retrials(self._simulator.network, self.run.stall.area[:, None])

    def tally(self) -> Tally:
        queues, system, streams = self.run.queues, self.run.system, self.run.streams[:, None]
        unchanged, skipped = self.now - queues["changed"], self._skipped()
        busy = np.minimum(queues["number"], queues["servers"])
        waited = (self.now - system["orbit_changed"]) * system["orbit_size"]
        return Tally(
            time=np.array([self.now - self._began]),
            orbit_area=system["orbit_area"] + waited,
            **{name: streams[name] for name in ("arrivals", "exits", "losses")},
            retrials=streams["retried"] + skipped.sum(axis=1),
            offered=self._by_class_and_node("offered") + skipped,
            blocked=self._by_class_and_node("blocked") + skipped,
            queue_area=(queues["area"] + unchanged * queues["number"])[:, None],
            busy_area=(queues["busy_area"] + unchanged * busy)[:, None],
        )

    def customer_times(self) -> CustomerTimes:
        streams = self.run.streams[:, None]
        visits = map(self._by_class_and_node, ("served", "time"))
        return CustomerTimes(streams["delivered_time"], streams["lost_time"], *visits)

    def wait_counts(self) -> WaitCounts:
        queues = self.run.queues[:, None]
        unserved = queues["abandoned"] + queues["cancelled"] if self._simulator.complete else 0.0
        return WaitCounts(queues["started"] + unserved, queues["started"] - queues["late"])

    def first_waits(self) -> FirstWaits:
        streams = self.run.streams[:, None]
        return FirstWaits(streams["started"], streams["waited"])

    def attempt_totals(self) -> AttemptTotals | None:
        if not self._simulator.complete:
            return None
        queues, streams, system = self.run.queues[:, None], self.run.streams, self.run.system
        by_queue = {}
        if self._simulator.by_queue:
            split = self._simulator.network.traffic.split.reshape(streams.size, -1, 1)
            skipped = (self._skipped()[:, self.run.queues["node"]] * split).sum(axis=0)
            by_queue = {name: queues[name] + skipped for name in ("offered", "blocked")}
        return AttemptTotals(
            decided=self.wait_counts().decided,
            **{name: queues[name] for name in ("started", "abandoned", "waited")},
            **{
                name: streams[name].sum(keepdims=True)
                for name in ("services", "timeouts", "work", "wasted_work")
            },
            wasted_area=np.maximum(system["wasted_area"] + self.now * system["wasted"], 0.0),
            **by_queue,
        )

    def recorded(self) -> Floats:
        return self.run.histograms
