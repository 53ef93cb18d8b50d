"""The state and totals of one replication in which every customer is followed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastqn._simulation.engine import Journeys, Tally, usable_servers
from fastqn.kernels import customers as kernels
from fastqn.kernels.arrays import FlatNetwork, Floats, Ints
from fastqn.kernels.customers import EXIT, Crowd, Plan
from fastqn.kernels.sampling import new_choices, seed_words

_FIRST_ORBIT = 1024


def _starts(lengths: Ints) -> Ints:
    return np.concatenate(([0], np.cumsum(lengths)))


def new_plan(network: FlatNetwork) -> Plan:
    nodes, routing, traffic = network.nodes, network.routing, network.traffic
    classes = traffic.arrival_rate.size
    entries = np.concatenate([traffic.entry, traffic.retrial_entry]).reshape(2 * classes, -1)
    ends = routing.start[1:]
    moves = new_choices(
        _starts(np.concatenate([np.diff(routing.start) + 1, (entries > 0).sum(axis=1)])),
        np.concatenate([np.insert(routing.probability, ends, routing.exit), entries[entries > 0]]),
        np.concatenate([np.insert(routing.target.astype(int), ends, EXIT), entries.nonzero()[1]]),
    )
    split = new_choices(
        _starts(np.tile(np.diff(nodes.first_queue), classes)),
        traffic.split,
        np.tile(np.arange(nodes.servers.size), classes),
    )
    return Plan(moves, split, classes, network.policy)


def crowd_bytes(network: FlatNetwork) -> int:
    """The memory of one replication, with its totals as they are gathered at the end."""
    nodes = network.nodes
    places = int(nodes.buffer.sum()) * (kernels.CUSTOMER.itemsize + 4)
    return places + 128 * nodes.servers.size + 128 * network.traffic.entry.size


def _private(count: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Zeros that share no cache line with another thread's."""
    margin = 128 // dtype.itemsize + 1
    return np.zeros(count + 2 * margin, dtype)[margin:-margin]


class FollowedBatch:
    """One replication. An engine's subclass supplies `advance`."""

    def __init__(self, network: FlatNetwork, seed: np.random.SeedSequence) -> None:
        nodes, servers = network.nodes, usable_servers(network).astype(np.int64)
        self._first_queue = nodes.first_queue[:-1]
        self._buffer = nodes.buffer
        self.crowd = crowd = Crowd(
            random=_private(4, np.dtype(np.uint64)),
            system=_private(1, kernels.SYSTEM),
            room=_private(nodes.buffer.size, nodes.buffer.dtype),
            queues=_private(servers.size, kernels.QUEUE),
            serving=_private(int(servers.sum()), np.dtype(np.int32)),
            customers=_private(int(nodes.buffer.sum()), kernels.CUSTOMER),
            orbit=_private(_FIRST_ORBIT, kernels.CUSTOMER),
            visits=_private(network.traffic.entry.size, kernels.VISITS),
            streams=_private(network.traffic.arrival_rate.size, kernels.STREAM),
        )
        crowd.random[:], crowd.room[:] = seed_words(seed), nodes.buffer
        crowd.queues["servers"], crowd.queues["first_server"] = servers, _starts(servers)[:-1]
        crowd.queues["node"] = np.repeat(np.arange(nodes.buffer.size), np.diff(nodes.first_queue))
        crowd.customers["next"] = np.arange(1, crowd.customers.size + 1)
        self._began = 0.0

    @property
    def now(self) -> float:
        return float(self.crowd.system["clock"][0])

    def grow_orbit(self) -> None:
        """Double the ring, which is full."""
        orbit, system = self.crowd.orbit, self.crowd.system
        larger = np.zeros(2 * orbit.size, orbit.dtype)
        larger[: orbit.size] = np.roll(orbit, -system["orbit_head"][0])
        system["orbit_head"] = 0
        self.crowd = self.crowd._replace(orbit=larger)

    def levels(self) -> Floats:
        held = np.append(self._buffer - self.crowd.room, self.crowd.system["orbit_size"])
        return held[:, None].astype(np.float64)

    def reset(self) -> None:
        crowd = self.crowd
        crowd.queues["changed"] = crowd.system["orbit_changed"] = self._began = self.now
        crowd.queues["area"] = crowd.queues["busy_area"] = crowd.system["orbit_area"] = 0.0
        crowd.visits[:] = crowd.streams[:] = 0

    def _by_class_and_node(self, field: str) -> Floats:
        return np.asarray(self.crowd.visits[field]).reshape(self.crowd.streams.size, -1, 1)

    def tally(self) -> Tally:
        queues, system, streams = self.crowd.queues, self.crowd.system, self.crowd.streams
        unchanged = self.now - queues["changed"]
        busy = np.minimum(queues["number"], queues["servers"])
        waited = (self.now - system["orbit_changed"]) * system["orbit_size"]
        return Tally(
            time=np.array([self.now - self._began]),
            orbit_area=system["orbit_area"] + waited,
            arrivals=streams["arrivals"][:, None],
            exits=streams["exits"][:, None],
            losses=streams["losses"][:, None],
            offered=self._by_class_and_node("offered"),
            blocked=self._by_class_and_node("blocked"),
            queue_area=(queues["area"] + unchanged * queues["number"])[:, None],
            busy_area=(queues["busy_area"] + unchanged * busy)[:, None],
        )

    def journeys(self) -> Journeys:
        streams = self.crowd.streams
        return Journeys(
            delivered_time=streams["delivered_time"][:, None],
            lost_time=streams["lost_time"][:, None],
            served=self._by_class_and_node("served"),
            visit_time=self._by_class_and_node("time"),
        )
