"""The state and totals of small networks that are simulated with one replication in each SIMD lane.

Each lane applies its own event through masks, which are −1 for true and 0 for false, so subtracting
a mask counts an event. Numbers of customers have 8 bits where they fit, and otherwise 16.

A "place" is where a customer comes from or goes to. With Q queues, it is a queue's index, or Q plus
one of the constants below.

A retrial must fail while every node that retrials enter is full. Such retrials are not drawn, and
are counted by their expected number instead.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import step
from fastqn.kernels.simd import Vector, convert, equal, less, load, minimum, store
from fastqn.kernels.simulation.random_bits import Words

# The outside world; the orbit, or loss if there is none; and the place of an event that moves
# nobody. Further places stand for the arrivals of each class, where classes are told apart.
OUTSIDE, REFUSED, NOWHERE, FIRST_CLASS = range(4)
# Events are counted in the type of the numbers, and must be added to the totals this often.
LONGEST_ROUND = 127
# Rows of the `system` totals. STUCK_AREA is the part of the retrying orbit's area in which every
# retrial must fail. LOST_AGE sums the times that lost customers had spent.
SAMPLED_TIME, ORBIT_AREA, STUCK_AREA, ARRIVAL_COUNT, EXIT_COUNT, LOST_AGE = range(6)
SYSTEM_ROWS = 6


class LaneLayout(NamedTuple):
    """The network's nodes.

    `retried` is −1 for a node that retrials enter, and otherwise 0. `always_open` is −1 if failing
    retrials must be drawn after all. At most `retrying` customers retry at a time: none without an
    orbit, 1 in a constant-rate one, and all in a classical one.
    """

    first_queue: Ints
    buffer: NDArray[np.int16]
    servers: NDArray[np.int16]
    retried: NDArray[np.int16]
    always_open: int
    retrying: int


class Lanes(NamedTuple):
    """The state of the replications, one in each column.

    `bits` has rows of random bits for the steps of one sample, and `words` is the same memory as
    the generators in `random` fill it. `entries` has the uniformised lanes' table look-ups for
    those steps. `number` and `held` count the customers in each queue and each node, and `is_open`
    is the mask of the lanes in which a retrial could be admitted. Since the totals were last
    updated, rows 2i and 2i + 1 of `counts` are the customers offered to node i and blocked there;
    the last two rows are the arrivals and the exits.
    """

    random: Words
    words: Words
    bits: NDArray[np.uint32]
    entries: NDArray[np.uint64]
    number: NDArray[Any]
    held: NDArray[Any]
    orbit: NDArray[np.int32]
    is_open: NDArray[Any]
    counts: NDArray[Any]


class LaneTotals(NamedTuple):
    """The totals of the replications, one in each column.

    Time and the areas (time integrals) are sums over sampled states, each weighted by how long it
    lasts. `controls` has the same sums for the control variates, if there are any.
    """

    system: Floats
    offered: Floats
    blocked: Floats
    queue_area: Floats
    busy_area: Floats
    controls: Floats


@step
def add_to(totals: NDArray[Any], row: int, amount: Vector) -> None:
    store(totals, row, load(totals, row) + amount)


@step
def count(lanes: Lanes, row: int, mask: Vector) -> None:
    store(lanes.counts, row, load(lanes.counts, row) - mask)


@step
def retrying_now(layout: LaneLayout, lanes: Lanes) -> Vector:
    """The number of customers whose retrials are drawn."""
    return minimum(load(lanes.orbit, 0), layout.retrying) & convert(
        load(lanes.is_open, 0), np.int32
    )


@step
def is_busy(lanes: Lanes, source: Vector, server: Vector) -> Vector:
    """The mask of the lanes in which `source` is a queue whose `server` has a customer."""
    present = queue_index = source & 0
    for queue in range(lanes.number.shape[0]):
        present |= equal(source, queue_index) & load(lanes.number, queue)
        queue_index = queue_index + 1
    return less(server, present)


@step
def _change_nodes(layout: LaneLayout, lanes: Lanes, origin: Vector, target: Vector) -> Vector:
    """Apply a move to the nodes' totals. Returns the mask of the lanes in which it is blocked."""
    refused = target & 0
    is_open = refused | layout.always_open
    # A node's queues are those below its end that were not below the previous node's.
    origin_below, target_below = less(origin, 0), less(target, 0)
    for node in range(layout.buffer.size):
        end, buffer = layout.first_queue[node + 1], layout.buffer[node]
        leaves, here = origin_below, target_below
        origin_below, target_below = less(origin, end), less(target, end)
        held, here = load(lanes.held, node) + (leaves ^ origin_below), here ^ target_below
        blocked = here & equal(held, buffer)
        held = held - (here ^ blocked)
        store(lanes.held, node, held)
        count(lanes, 2 * node, here)
        count(lanes, 2 * node + 1, blocked)
        refused |= blocked
        is_open |= less(held, buffer & layout.retried[node])
    store(lanes.is_open, 0, is_open)
    return refused


@step
def move(layout: LaneLayout, lanes: Lanes, origin: Vector, target: Vector) -> Vector:
    """Move a customer from `origin` to `target`, both of which are −1 where nobody moves.

    Returns the mask of the lanes in which the customer is blocked.
    """
    queues, nodes = lanes.number.shape[0], layout.buffer.size
    blocked = _change_nodes(layout, lanes, origin, target)
    if layout.retrying:
        add_to(lanes.orbit, 0, convert(equal(origin, queues + REFUSED) - blocked, np.int32))
    joined, queue_index = target | blocked, target & 0
    for queue in range(queues):
        add_to(lanes.number, queue, equal(origin, queue_index) - equal(joined, queue_index))
        queue_index = queue_index + 1
    count(lanes, 2 * nodes, equal(origin, queues + OUTSIDE))
    count(lanes, 2 * nodes + 1, equal(target, queues + OUTSIDE))
    return blocked


@step
def sample_state(layout: LaneLayout, lanes: Lanes, totals: LaneTotals, weight: Vector) -> None:
    orbit = load(lanes.orbit, 0)
    stuck = minimum(orbit, layout.retrying) - retrying_now(layout, lanes)
    add_to(totals.system, SAMPLED_TIME, weight)
    add_to(totals.system, ORBIT_AREA, weight * convert(orbit, np.float64))
    add_to(totals.system, STUCK_AREA, weight * convert(stuck, np.float64))
    for queue in range(lanes.number.shape[0]):
        present = load(lanes.number, queue)
        busy = minimum(present, layout.servers[queue])
        add_to(totals.queue_area, queue, weight * convert(present, np.float64))
        add_to(totals.busy_area, queue, weight * convert(busy, np.float64))


@step
def _taken(lanes: Lanes, row: int) -> Vector:
    counted = load(lanes.counts, row)
    store(lanes.counts, row, counted & 0)
    return convert(counted, np.float64)


@step
def add_counts(lanes: Lanes, totals: LaneTotals) -> None:
    nodes = totals.offered.shape[0]
    for node in range(nodes):
        add_to(totals.offered, node, _taken(lanes, 2 * node))
        add_to(totals.blocked, node, _taken(lanes, 2 * node + 1))
    add_to(totals.system, ARRIVAL_COUNT, _taken(lanes, 2 * nodes))
    add_to(totals.system, EXIT_COUNT, _taken(lanes, 2 * nodes + 1))
