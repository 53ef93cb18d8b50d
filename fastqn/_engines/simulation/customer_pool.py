"""The state and totals of one replication that tracks individual customers."""

import numpy as np

from fastqn._engines.simulation.simulator import (
    Batch,
    CustomerTimes,
    Tally,
    require_room,
    skipped_retrials,
)
from fastqn._models.usage import usable_servers
from fastqn.kernels.arrays import FlatNetwork, Floats, owners
from fastqn.kernels.records import padded_zeros
from fastqn.kernels.simulation import customer_pool as kernels
from fastqn.kernels.simulation.customer_pool import NOBODY, CustomerPool
from fastqn.kernels.simulation.random_bits import seed_words
from fastqn.kernels.simulation.stalled_orbit import new_stall


def pool_bytes(network: FlatNetwork) -> int:
    """The approximate memory of one replication, including the final copy of its totals."""
    return 512 * network.nodes.servers.size + 128 * network.traffic.entry.size


class FollowedBatch(Batch):
    """One replication's pool of customer records, and the methods of `Batch` that read it."""

    # The types of the records for the system, a queue, a customer and a class.
    _types = kernels.SYSTEM, kernels.QUEUE, kernels.CUSTOMER, kernels.STREAM
    # The pool's initial size. The orbit's ring buffer has the same size, and needs a power of two.
    _first_pool = 256

    def __init__(self, network: FlatNetwork, seed: np.random.SeedSequence, skips: bool) -> None:
        nodes, servers = network.nodes, usable_servers(network).astype(np.int64)
        self._network, self._buffer = network, nodes.buffer
        system, queue, customer, stream = self._types
        self.pool = pool = CustomerPool(
            random=padded_zeros(4, np.uint64),
            system=padded_zeros(1, system),
            room=padded_zeros(nodes.buffer.size, nodes.buffer.dtype),
            queues=padded_zeros(servers.size, queue),
            customers=padded_zeros(self._first_pool, customer),
            orbit=padded_zeros(self._first_pool, np.int32),
            visits=padded_zeros(network.traffic.entry.size, kernels.VISITS),
            streams=padded_zeros(network.traffic.arrival_rate.size, stream),
            stall=new_stall(network, skips),
        )
        pool.random[:], pool.room[:] = seed_words(seed), nodes.buffer
        pool.queues["servers"] = servers
        pool.queues["node"] = owners(nodes.first_queue)
        pool.customers["next"] = [*range(1, self._first_pool), NOBODY]
        self._began = 0.0

    @property
    def now(self) -> float:
        return float(self.pool.system["clock"][0])

    def grow_pool(self) -> int:
        """Double the pool of customers if it is used up. Returns the records added."""
        pool, size = self.pool, self.pool.customers.size
        if pool.system["free"][0] != NOBODY:
            return 0
        require_room(2 * size)
        customers = np.resize(pool.customers, 2 * size)
        customers["next"][size:] = np.append(np.arange(size + 1, 2 * size), NOBODY)
        orbit = np.resize(np.roll(pool.orbit, -pool.system["orbit_head"][0]), 2 * size)
        pool.system["free"], pool.system["orbit_head"] = size, 0
        self.pool = pool._replace(customers=customers, orbit=orbit)
        return size

    def levels(self) -> Floats:
        held = self._buffer - self.pool.room, self.pool.system["orbit_size"]
        return np.concatenate(held, dtype=np.float64)[:, None]

    def reset(self) -> None:
        pool = self.pool
        pool.queues["changed"] = pool.system["orbit_changed"] = self._began = self.now
        pool.queues["area"] = pool.queues["busy_area"] = pool.system["orbit_area"] = 0.0
        pool.visits[:] = pool.streams[:] = pool.stall.area[:] = 0

    def _by_class_and_node(self, field: str) -> Floats:
        return np.asarray(self.pool.visits[field]).reshape(self.pool.streams.size, -1, 1)

    def tally(self) -> Tally:
        queues, system, streams = self.pool.queues, self.pool.system, self.pool.streams
        unchanged = self.now - queues["changed"]
        busy = np.minimum(queues["number"], queues["servers"])
        waited = (self.now - system["orbit_changed"]) * system["orbit_size"]
        skipped = skipped_retrials(self._network, self.pool.stall.area[:, None])
        blocked = self._by_class_and_node("blocked") + skipped
        return Tally(
            time=np.array([self.now - self._began]),
            orbit_area=system["orbit_area"] + waited,
            arrivals=streams["arrivals"][:, None],
            exits=streams["exits"][:, None],
            losses=streams["losses"][:, None],
            retrials=blocked.sum(axis=1) - streams["losses"][:, None],
            offered=self._by_class_and_node("offered") + skipped,
            blocked=blocked,
            queue_area=(queues["area"] + unchanged * queues["number"])[:, None],
            busy_area=(queues["busy_area"] + unchanged * busy)[:, None],
        )

    def customer_times(self) -> CustomerTimes:
        streams = self.pool.streams
        return CustomerTimes(
            delivered_time=streams["delivered_time"][:, None],
            lost_time=streams["lost_time"][:, None],
            served=self._by_class_and_node("served"),
            visit_time=self._by_class_and_node("time"),
        )
