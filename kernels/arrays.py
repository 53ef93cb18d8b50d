"""Models as flat arrays: what every kernel reads. Importing this does not import Numba."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
# Unsigned, so that indexing with one needs no test for a negative value.
Indices: TypeAlias = NDArray[np.uint32]

# What becomes of a blocked customer.
LOST, CLASSICAL, CONSTANT = range(3)
# The arrays that a parameter can be written to in place, from the cheapest change to the costliest.
# The first two are both the classes' arrival rates: a total is shared among the classes.
SET_TOTAL_RATE, SET_CLASS_RATE, SET_ORBIT_RATE, SET_BUFFER, SET_SERVICE_RATE, SET_SERVERS = range(6)
# What must be computed again after a change. Each stage includes those before it.
STALE_FLOWS, STALE_LIMIT, STALE_CONVOLUTION, STALE_MODEL = range(4)


class Nodes(NamedTuple):
    """Node i owns the queues from `first_queue[i]` up to `first_queue[i + 1]`."""

    buffer: Ints
    first_queue: Ints
    service_rate: Floats
    servers: Ints


class Routing(NamedTuple):
    """Routing probabilities in compressed sparse rows, with each row's probability of exiting.

    There is a row for each node of the first class, then for each node of the second, and so on.
    """

    start: Ints
    target: Indices
    probability: Floats
    exit: Floats


class Traffic(NamedTuple):
    """Each class's arrival rate, and where its customers go.

    The other arrays hold one block for each class in turn. A block of `split` has an entry for each
    queue, and a block of the others one for each node. `reached` marks the nodes that it can visit.
    """

    arrival_rate: Floats
    entry: Floats
    retrial_entry: Floats
    split: Floats
    reached: Flags


class FlatNetwork(NamedTuple):
    """`orbit_rate` holds one value, in an array so that a sweep can change it in place."""

    nodes: Nodes
    routing: Routing
    traffic: Traffic
    policy: int
    orbit_rate: Floats


class Sources(NamedTuple):
    """Groups of identical sources: `size` of them with each set of rates."""

    request_rate: Floats
    service_rate: Floats
    retrial_rate: Floats
    size: Ints
    servers: int


def settable_array(network: FlatNetwork, target: int) -> Floats | Ints:
    """The array that one of the `SET_...` constants stands for."""
    arrays: dict[int, Floats | Ints] = {
        SET_TOTAL_RATE: network.traffic.arrival_rate,
        SET_CLASS_RATE: network.traffic.arrival_rate,
        SET_ORBIT_RATE: network.orbit_rate,
        SET_BUFFER: network.nodes.buffer,
        SET_SERVICE_RATE: network.nodes.service_rate,
        SET_SERVERS: network.nodes.servers,
    }
    return arrays[target]


def settable_copy(network: FlatNetwork) -> FlatNetwork:
    """The same network, with its own copy of every array that `settable_array` can return."""
    return network._replace(
        nodes=Nodes._make(array.copy() for array in network.nodes),
        traffic=network.traffic._replace(arrival_rate=network.traffic.arrival_rate.copy()),
        orbit_rate=network.orbit_rate.copy(),
    )


def starts_of(lengths: Ints) -> Ints:
    """Where each of some consecutive runs begins, and then where the last one ends."""
    return np.concatenate(([0], np.cumsum(lengths)))


def owners(starts: Ints) -> Ints:
    """The run that each entry lies in: a queue's node, or a route's source."""
    return np.repeat(np.arange(starts.size - 1), np.diff(starts))


def retried_nodes(network: FlatNetwork) -> Flags:
    """Whether the retrials of any class enter each node."""
    entry = network.traffic.retrial_entry.reshape(-1, network.nodes.buffer.size)
    return np.asarray(entry.any(axis=0))
