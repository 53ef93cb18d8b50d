"""Simulation of a small Markovian retrial network, with one replication in each SIMD lane.

The chain is uniformised: every server generates events at its service rate, and those of an idle
server change nothing. Apart from retrials, the next event then does not depend on the state, and
one table look-up gives its source and destination. Each lane applies its own event through masks,
which are −1 for true and 0 for false, so subtracting a mask counts an event. No times are drawn:
each state is weighted by its expected holding time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.simd import (
    Vector,
    convert,
    equal,
    gather,
    half,
    less,
    load,
    minimum,
    store,
    where,
)
from fastqn.kernels.simulation.random_bits import Words, next_lanes

# Events are counted in 16-bit integers, which must be added to the totals within this many steps.
LONGEST_ROUND = 32_767
# Rows of the `system` totals.
TIME, ORBIT_AREA, ARRIVAL_COUNT, EXIT_COUNT = range(4)


class EventTable(NamedTuple):
    """The network, as a table from which to draw its next event.

    An event's code packs (server, source, destination) into `code_bits` bits, of which the source
    and the destination take `queue_bits` each. With Q queues, these two are a queue's index, Q for
    the outside world, or Q + 1 for the orbit.

    `table` holds two alias tables indexed by code: one for arrivals and services, then one for
    retrials. Each entry has a threshold in its high bits and the alias in its low `code_bits`.

    `retrial_odds` is one customer's retrial rate divided by the total rate of all other events. At
    most `retrying` customers retry at a time: 1 in a constant-rate orbit, all in a classical one.
    """

    table: NDArray[np.uint32]
    code_bits: int
    queue_bits: int
    retrial_odds: float
    retrying: int
    first_queue: Ints
    buffer: NDArray[np.int16]
    servers: NDArray[np.int16]


class Lanes(NamedTuple):
    """The state of the replications, one in each column.

    `number` is the number of customers in each queue. Rows 2i and 2i + 1 of `counts` are the
    customers offered to node i and blocked there since the totals were last updated.
    """

    random: Words
    number: NDArray[np.int16]
    orbit: NDArray[np.int32]
    counts: NDArray[np.int16]


class LaneTotals(NamedTuple):
    """The totals of the replications, one in each column.

    Time and the areas (time integrals) are sums over sampled states. Each sample is weighted by its
    expected holding time, relative to that of a state with an empty orbit.
    """

    system: Floats
    offered: Floats
    blocked: Floats
    queue_area: Floats
    busy_area: Floats


@step
def _draw(events: EventTable, random: Words, orbit: Vector) -> Vector:
    """The code of each lane's next event."""
    bits = next_lanes(random)
    # The event is a retrial with probability odds / (1 + odds), that is, if u < odds × (1 − u) for
    # a uniform u. Complementing the bits gives 1 − u, so precision is kept near both 0 and 1.
    chance = convert(half(bits, 0) >> 1, np.int32)
    odds = convert(minimum(orbit, events.retrying), np.float32) * events.retrial_odds
    retrial = less(convert(chance, np.float32), odds * convert(chance ^ 0x7FFFFFFF, np.float32))
    size = 1 << events.code_bits
    pick = half(bits, 1)
    entry = gather(events.table, (pick & (size - 1)) | (convert(retrial, np.uint32) & size))
    return convert(where(less(pick | (size - 1), entry), pick, entry) & (size - 1), np.int16)


@step
def _serve(number: NDArray[np.int16], source: Vector, server: Vector) -> Vector:
    """Remove a customer from `source` if `server` is busy. Returns the mask of lanes that did."""
    moving = source & 0
    for queue in range(number.shape[0]):
        present = load(number, queue)
        leaves = equal(source, queue) & less(server, present)
        store(number, queue, present + leaves)
        moving |= leaves
    return moving


@step
def _admit(events: EventTable, lanes: Lanes, target: Vector) -> Vector:
    """Add a customer to queue `target` if its node has room. Returns the mask of blocked lanes."""
    number, counts = lanes.number, lanes.counts
    refused = target & 0
    for node in range(events.buffer.size):
        first, end = events.first_queue[node], events.first_queue[node + 1]
        held = here = target & 0
        for queue in range(first, end):
            held = held + load(number, queue)
        room = less(held, events.buffer[node])
        for queue in range(first, end):
            arrives = equal(target, queue)
            store(number, queue, load(number, queue) - (arrives & room))
            here = here | arrives
        blocked = here & (room ^ -1)
        store(counts, 2 * node, load(counts, 2 * node) - here)
        store(counts, 2 * node + 1, load(counts, 2 * node + 1) - blocked)
        refused |= blocked
    return refused


@step
def _add(totals: Floats, row: int, amount: Vector) -> None:
    store(totals, row, load(totals, row) + amount)


@step
def _sample(events: EventTable, lanes: Lanes, orbit: Vector, totals: LaneTotals) -> None:
    odds = convert(minimum(orbit, events.retrying), np.float64) * events.retrial_odds
    weight = (odds * 0.0 + 1.0) / (odds + 1.0)
    _add(totals.system, TIME, weight)
    _add(totals.system, ORBIT_AREA, weight * convert(orbit, np.float64))
    for queue in range(lanes.number.shape[0]):
        present = load(lanes.number, queue)
        busy = minimum(present, events.servers[queue])
        _add(totals.queue_area, queue, weight * convert(present, np.float64))
        _add(totals.busy_area, queue, weight * convert(busy, np.float64))


@kernel
def advance_lanes(
    events: EventTable, lanes: Lanes, totals: LaneTotals, samples: int, stride: int
) -> None:
    """Take `samples` × `stride` steps, adding the state to the time averages every `stride`.

    Successive states are nearly equal, so sampling them all would cost time and add nothing.
    """
    outside, field = lanes.number.shape[0], (1 << events.queue_bits) - 1
    orbit = load(lanes.orbit, 0)
    while samples > 0:
        arrivals = exits = convert(orbit & 0, np.int16)
        batch = min(samples, LONGEST_ROUND // stride)
        for _ in range(batch):
            for _ in range(stride):
                code = _draw(events, lanes.random, orbit)
                source, target = (code >> events.queue_bits) & field, code & field
                fresh, retrial = equal(source, outside), equal(source, outside + 1)
                server = code >> (2 * events.queue_bits)
                moving = _serve(lanes.number, source, server) | fresh | retrial
                # Where nobody moves, the target becomes −1, which matches no queue.
                target = target | (moving ^ -1)
                blocked = _admit(events, lanes, target)
                orbit = orbit + convert(retrial - blocked, np.int32)
                arrivals = arrivals - fresh
                exits = exits - equal(target, outside)
            _sample(events, lanes, orbit, totals)
        samples -= batch
        _add(totals.system, ARRIVAL_COUNT, convert(arrivals, np.float64))
        _add(totals.system, EXIT_COUNT, convert(exits, np.float64))
        for node in range(events.buffer.size):
            _add(totals.offered, node, convert(load(lanes.counts, 2 * node), np.float64))
            _add(totals.blocked, node, convert(load(lanes.counts, 2 * node + 1), np.float64))
            store(lanes.counts, 2 * node, exits & 0)
            store(lanes.counts, 2 * node + 1, exits & 0)
    store(lanes.orbit, 0, orbit)
