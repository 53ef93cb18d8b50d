"""Models as flat arrays: what every kernel reads. Importing this does not import Numba."""

from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
# Unsigned, so that indexing with one needs no test for a negative value.
Indices: TypeAlias = NDArray[np.uint32]
_Flat = TypeVar("_Flat")

# What becomes of a blocked customer.
LOST, CLASSICAL, CONSTANT = range(3)
# Flags for what must be computed again after a change, besides the flows: the load limit, the
# nodes' convolutions, and where customers go after each node.
STALE_LIMIT, STALE_CONVOLUTION, STALE_ROUTES = 1, 2, 4
ALL_STALE = STALE_LIMIT | STALE_CONVOLUTION | STALE_ROUTES
ENDLESS, NO_TARGET = 2**62, -1.0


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


class RetryPolicy(NamedTuple):
    """What a customer does after a failed attempt.

    `persistence` has an entry for the first failure, the second and so on, and `budget` has the
    tokens and the refill. The other arrays hold one value each, so that a sweep can change it in
    place. A limit that is not set is infinite, or ENDLESS. Without an orbit `policy` is LOST, and
    the rate and the persistence are 0.
    """

    policy: int
    rate: Floats
    persistence: Floats
    max_retrials: Ints
    backoff: Floats
    max_delay: Floats
    budget: Floats


class Patience(NamedTuple):
    """By node: the rate at which a waiting customer leaves, and the longest wait that is on time.

    `target_wait` only defines the service level, and is NO_TARGET if that is not asked for.
    """

    abandonment_rate: Floats
    target_wait: Floats


class Timeouts(NamedTuple):
    """By class: how long an attempt may take, and whether its work then stops."""

    limit: Floats
    cancel: Flags


class Sharing(NamedTuple):
    """The buffer-sharing policy by queue. If not set, `limit` is ENDLESS and `alpha` infinite."""

    limit: Ints
    reserved: Ints
    alpha: Floats


class Phases(NamedTuple):
    """The times that are of phase type, each with a mean of 1. Any other stands as exponential.

    `law` has an index into `rates` for each node's services, then for each node's patience, and
    then for each class's arrivals. It is empty if all are 0, which is the exponential law. A law's
    matrix has the rates between its phases, which count from 1. Its row 0 has the chances of
    starting in each, and its column 0 the rates of ending.
    """

    law: Ints
    rates: Floats


EXPONENTIAL_TIMES = Phases(np.zeros(0, np.int64), np.array([[[0.0, 1.0], [1.0, 0.0]]]))


class FlatNetwork(NamedTuple):
    """A network's arrays. The last five parts are optional for a model.

    A part that a model does not set holds neutral values, so kernels see one type of network. Those
    arrays are shared between models: copy an array before changing it.
    """

    nodes: Nodes
    routing: Routing
    traffic: Traffic
    retries: RetryPolicy
    patience: Patience
    timeouts: Timeouts
    sharing: Sharing
    phases: Phases = EXPONENTIAL_TIMES


class Sources(NamedTuple):
    """Groups of identical sources: `size` of them with each set of rates."""

    request_rate: Floats
    service_rate: Floats
    retrial_rate: Floats
    size: Ints
    servers: int


class Timetable(NamedTuple):
    """A model's values before its schedule, and after each change: a row for each.

    The columns are by class, queue or node, or for finite sources by group. Their servers are one
    queue, and one node of that many places.
    """

    arrival_rate: Floats
    service_rate: Floats
    retrial_rate: Floats
    servers: Ints
    buffer: Ints


def array_named(flat: Any, name: str) -> NDArray[Any]:
    """One of a flat model's arrays, by a name such as "nodes.buffer"."""
    array: NDArray[Any] = attrgetter(name)(flat)
    return array


def with_array(flat: _Flat, name: str, array: NDArray[Any]) -> _Flat:
    """The flat model with the array of this name replaced."""
    parent: Any = flat
    head, _, rest = name.partition(".")
    replaced: _Flat = parent._replace(
        **{head: with_array(getattr(flat, head), rest, array) if rest else array}
    )
    return replaced


@lru_cache(maxsize=32, typed=True)
def neutral(value: float, size: int) -> NDArray[Any]:
    """An array of one value, for the models that leave a field unset to share."""
    return np.full(size, value)


def starts_of(lengths: Ints) -> Ints:
    """Where each of some consecutive runs begins, and then where the last one ends."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, out=starts[1:])
    return starts


def owners(starts: Ints) -> Ints:
    """The run that each entry lies in: a queue's node, or a route's source."""
    return np.repeat(np.arange(starts.size - 1), np.diff(starts))


def retried_nodes(network: FlatNetwork) -> Flags:
    """Whether the retrials of any class enter each node."""
    entry = network.traffic.retrial_entry.reshape(-1, network.nodes.buffer.size)
    return np.asarray(entry.any(axis=0))
