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


class Nodes(NamedTuple):
    """Node i owns the queues from `first_queue[i]` up to `first_queue[i + 1]`."""

    buffer: Ints
    first_queue: Ints
    service_rate: Floats
    servers: Ints


class Routing(NamedTuple):
    """Compressed sparse rows, one for each class and node, class by class."""

    start: Ints
    target: Indices
    probability: Floats
    exit: Floats


class Traffic(NamedTuple):
    """One arrival rate a class; the rest run over nodes (`split`: queues), class by class."""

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


def starts_of(lengths: Ints) -> Ints:
    """Where each of some consecutive runs begins, and then where the last one ends."""
    return np.concatenate(([0], np.cumsum(lengths)))


def owners(starts: Ints) -> Ints:
    """The run that each entry lies in: a queue's node, or a route's source."""
    return np.repeat(np.arange(starts.size - 1), np.diff(starts))
