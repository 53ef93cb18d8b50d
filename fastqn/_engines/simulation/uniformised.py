"""The scalar simulator for Markovian networks, which uses uniformisation and no event list."""

import numpy as np

from fastqn._engines.simulation.routing_tables import new_routing_tables
from fastqn._engines.simulation.simulator import (
    Batch,
    CustomerTimes,
    Tally,
    can_skip_retrials,
    require_room,
    shared_queues,
    skipped_retrials,
    uniform_rate,
)
from fastqn._models.usage import usable_servers
from fastqn.kernels.arrays import FlatNetwork, Floats, Ints, starts_of
from fastqn.kernels.outcomes import split_blocked
from fastqn.kernels.records import padded_zeros
from fastqn.kernels.simd import FEW_LANES
from fastqn.kernels.simulation import uniformised as kernels
from fastqn.kernels.simulation.random_bits import lane_generators
from fastqn.kernels.simulation.stalled_orbit import new_stall
from fastqn.kernels.simulation.uniformised import (
    BLOCK,
    EVENT,
    RING,
    RING_PLACE,
    RING_SYSTEM,
    RING_VISITS,
    FiringRates,
    RingBuffers,
)

# Each queue's ring buffer must be able to hold its node's whole buffer. Above this many places in
# all, the event-driven simulator's linked lists use less memory.
_MOST_PLACES = 2_000_000
# A server is chosen with 26 random bits. Up to this many servers, the bias is at most one part in
# 65,000.
_MOST_SERVERS = 2**10
_FIRST_ORBIT = 256
# Stands for infinity: the outside world's free places, and its stock of future arrivals.
_ENDLESS = 2**61


def _ring_sizes(network: FlatNetwork) -> Ints:
    """The size of each queue's ring buffer: the least power of two above its node's buffer."""
    buffer = np.repeat(network.nodes.buffer, np.diff(network.nodes.first_queue))
    return np.asarray(2 ** np.frexp(buffer)[1].astype(np.int64))


def fits_rings(network: FlatNetwork, tracks_customers: bool) -> bool:
    """Whether the network is within this simulator's limits on memory and on servers."""
    few_places = not tracks_customers or _ring_sizes(network).sum() <= _MOST_PLACES
    return bool(few_places and usable_servers(network).max() <= _MOST_SERVERS)


class UniformisedSimulator:
    name = "uniformised"
    step_work = 12.0
    width = stride = 1
    fewest_batches = 16
    functions = 0
    burst = 1_000_000
    tick = 0.0

    def __init__(self, network: FlatNetwork, tracks_customers: bool) -> None:
        nodes, outside = network.nodes, np.ones(1 + network.traffic.arrival_rate.size, np.int64)
        sizes = np.append(_ring_sizes(network) ** tracks_customers, outside)
        self.network = network
        self.step_rate = uniform_rate(network)
        self.rates = FiringRates(
            new_routing_tables(network),
            self.step_rate,
            float(network.retries.rate[0]),
            tracks_customers,
        )
        self.batch_bytes = int(sizes.sum()) * RING_PLACE.itemsize + 128 * network.traffic.entry.size
        self.empty = queues = np.zeros(sizes.size, RING)
        queues["base"], queues["mask"] = starts_of(sizes)[:-1], sizes - 1
        queues["servers"] = np.append(usable_servers(network), outside)
        counts = np.append(np.diff(nodes.first_queue), outside.size)
        queues["node"] = np.repeat(np.arange(counts.size), counts)

    def start(self, seed: np.random.SeedSequence) -> "UniformisedBatch":
        return UniformisedBatch(self, seed)


class UniformisedBatch(Batch):
    def __init__(self, simulator: UniformisedSimulator, seed: np.random.SeedSequence) -> None:
        self._simulator = simulator
        nodes = simulator.network.nodes
        classes = simulator.rates.tables.classes
        bits = padded_zeros(4 * BLOCK, np.uint64)
        self._rings = rings = RingBuffers(
            random=lane_generators(seed),
            system=padded_zeros(1, RING_SYSTEM),
            room=padded_zeros(nodes.buffer.size + 1, np.int64),
            queues=padded_zeros(simulator.empty.size, RING),
            places=padded_zeros(int(simulator.empty["base"][-1]) + 1, RING_PLACE),
            orbit=padded_zeros(_FIRST_ORBIT, RING_PLACE),
            visits=padded_zeros(classes * (nodes.buffer.size + 1), RING_VISITS),
            bits=bits,
            bit_rows=bits.reshape(-1, FEW_LANES),
            events=padded_zeros(BLOCK, EVENT),
            stall=new_stall(simulator.network, can_skip_retrials(simulator.network, False)),
        )
        rings.queues[:] = simulator.empty
        rings.room[:] = np.append(nodes.buffer, _ENDLESS)
        rings.places["kind"][-classes:] = np.arange(classes)
        self._queues = rings.queues[: nodes.servers.size]
        self._visits = rings.visits.reshape(classes, -1, 1)
        self._outside = rings.queues[-classes:]
        self.reset()

    def advance(self, steps: int) -> None:
        while steps := kernels.advance_uniformised(self._simulator.rates, self._rings, steps):
            orbit, system = self._rings.orbit, self._rings.system
            require_room(2 * orbit.size)
            larger = np.resize(np.roll(orbit, -system["orbit_head"][0]), 2 * orbit.size)
            system["orbit_head"] = 0
            self._rings = self._rings._replace(orbit=larger)

    def levels(self) -> Floats:
        held = self._simulator.network.nodes.buffer - self._rings.room[:-1]
        return np.append(held, self._rings.system["orbit_size"])[:, None].astype(np.float64)

    def details(self) -> Floats:
        shared = shared_queues(self._simulator.network.nodes)
        return np.asarray(self._queues["number"][shared, None], np.float64)

    def _present(self) -> tuple[float, Floats, Floats, Floats]:
        """The time, and the terms that complete the areas of the orbit, the queues and the servers.

        The kernel keeps an area as the sum of departure times minus the sum of arrival times. These
        terms count the customers still present as if they all left now.
        """
        queues, system = self._queues, self._rings.system
        now = float(system["clock"][0])
        busy = np.minimum(queues["number"], queues["servers"])
        return now, now * system["orbit_size"], now * queues["number"], now * busy

    def reset(self) -> None:
        self._began, orbit, area, busy = self._present()
        self._rings.system["orbit_area"] = -orbit
        self._queues["area"], self._queues["busy_area"] = -area, -busy
        self._rings.visits[:] = self._rings.stall.area[:] = 0
        self._outside["number"] = _ENDLESS

    def tally(self) -> Tally:
        (now, orbit, area, busy), visits = self._present(), self._visits
        network = self._simulator.network
        skipped = skipped_retrials(network, self._rings.stall.area[:, None])
        blocked = visits["blocked"][:, :-1] + skipped
        losses, retrials = split_blocked(network.retries.policy, blocked.sum(axis=1))
        return Tally(
            time=np.array([now - self._began]),
            orbit_area=np.maximum(self._rings.system["orbit_area"] + orbit, 0.0),
            arrivals=(_ENDLESS - self._outside["number"])[:, None].astype(np.float64),
            exits=visits["offered"][:, -1],
            losses=losses,
            retrials=retrials,
            offered=visits["offered"][:, :-1] + skipped,
            blocked=blocked,
            queue_area=np.maximum(self._queues["area"] + area, 0.0)[:, None],
            busy_area=np.maximum(self._queues["busy_area"] + busy, 0.0)[:, None],
        )

    def customer_times(self) -> CustomerTimes | None:
        if not self._simulator.rates.tracks_customers:
            return None
        visits = self._visits
        return CustomerTimes(
            delivered_time=visits["age"][:, -1],
            lost_time=visits["lost_age"].sum(axis=1),
            served=visits["served"][:, :-1],
            visit_time=visits["time"][:, :-1],
        )
