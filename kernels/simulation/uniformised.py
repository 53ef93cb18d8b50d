"""Simulation of a Markovian network of any size, one replication at a time, with no event list.

The chain is uniformised: every server generates events ("fires") at its service rate, and those of
an idle server change nothing. Apart from retrials, the next event is then one draw from a fixed
table. The clock advances by expected holding times, which does not change any mean.

A mispredicted branch costs as much as the rest of a step, so the code branches only on blocking and
on retrials. To that end the outside world is one more node, with an inexhaustible queue for each
class's arrivals and a queue for exits. Any other step then moves `moves` customers, 0 or 1, from
one queue to another.
"""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import LOST, Ints
from fastqn.kernels.jit import kernel, routine, step
from fastqn.kernels.records import Record, Records, at, record
from fastqn.kernels.simd import one_if, wide_product
from fastqn.kernels.simulation.alias_tables import RoutingTables, choose
from fastqn.kernels.simulation.random_bits import Words, fill_bits
from fastqn.kernels.simulation.stalled_orbit import Stall, add_stalled_time, stall_if_full

# Random bits are drawn for this many steps at a time. A step's position in its block is its `turn`.
BLOCK = 256
# Each step has four random words, which choose whether it is a retrial, the event's source, the
# next node, and the queue there. `RingBuffers.bits` holds BLOCK words of each kind, in this order.
_RETRIAL, _SOURCE, _NODE, _QUEUE = range(4)

# A customer: when it arrived in the system, when it entered its present node, and its class.
RING_PLACE = record("born entered", wide="kind")
# A queue is a ring buffer of `mask` + 1 places starting at `places[base]`, with the customers in
# service at its head. `area` is the sum of departure times minus the sum of joining times, so
# adding `number` × now gives the time integral of `number`. `busy_area` and `orbit_area` are kept
# likewise.
RING = record("area busy_area", wide="number head", narrow="servers node base mask")
# Totals for each class at each node. `age` sums the time that admitted customers have spent in the
# system so far, and `lost_age` the same for lost ones.
RING_VISITS = record("offered blocked served time age lost_age")
EVENT = record("", narrow="source node queue")
RING_SYSTEM = record("clock orbit_area", wide="orbit_size orbit_head")


class FiringRates(NamedTuple):
    """The model. `rate` is the total rate of arrivals and of all servers, busy or idle.

    `orbit_rate` is the retrial rate of each customer in a classical orbit, or of the first in a
    constant-rate one. `tracks_customers` says whether individual customers are tracked. If not,
    which needs a single class, they are only counted and the ring buffers are unused.
    """

    tables: RoutingTables
    rate: float
    orbit_rate: float
    tracks_customers: bool


class RingBuffers(NamedTuple):
    """The state and totals of one replication.

    `room` is the number of free places at each node. `places` holds the rings of all queues, and
    `orbit` is a ring of its own. `bits` has the random words of the present block, `bit_rows` is a
    view of it with one SIMD vector in each row, and `events` has the choices made from those words.
    """

    random: Words
    system: Records
    room: Ints
    queues: Records
    places: Records
    orbit: Records
    visits: Records
    bits: Words
    bit_rows: Words
    events: Records
    stall: Stall


@step
def _destination(
    tables: RoutingTables, rings: RingBuffers, turn: int, kind: int, row: int
) -> tuple[int, int]:
    """Draw a customer's next node from a row of `tables.moves`, and then its queue at that node."""
    node = choose(tables.moves, row, rings.bits[at(_NODE * BLOCK + turn)])
    row = kind * rings.room.size + node
    return node, choose(tables.split, row, rings.bits[at(_QUEUE * BLOCK + turn)])


@routine
def _draw_block(tables: RoutingTables, rings: RingBuffers) -> None:
    """Draw a block's random bits, and make every choice that does not depend on the state.

    Separate short loops let the processor overlap the table look-ups. With several classes the
    destination depends on who is served, so only the source is chosen here.
    """
    bits, events = rings.bits, rings.events
    fill_bits(rings.random, rings.bit_rows)
    last_row = tables.moves.start.size - 2
    for turn in range(BLOCK):
        events[turn]["source"] = choose(tables.moves, last_row, bits[_SOURCE * BLOCK + turn])
    if tables.classes == 1:
        for turn in range(BLOCK):
            row = rings.queues[at(events[turn]["source"])]["node"]
            events[turn]["node"] = choose(tables.moves, row, bits[_NODE * BLOCK + turn])
        for turn in range(BLOCK):
            row = events[turn]["node"]
            events[turn]["queue"] = choose(tables.split, row, bits[_QUEUE * BLOCK + turn])


@step
def _take(ring: Records, oldest: int, chosen: int) -> tuple[float, float, int]:
    """Return the customer at `chosen` and move the oldest there, so that the head can advance."""
    leaving, first = ring[at(chosen)], ring[at(oldest)]
    born, entered, kind = leaving["born"], leaving["entered"], leaving["kind"]
    leaving["born"] = first["born"]
    leaving["entered"] = first["entered"]
    leaving["kind"] = first["kind"]
    return born, entered, kind


@step
def _count(queue: Record, change: int, rank: int, now: float) -> None:
    """Change a queue's number by −1, 0 or 1, and update its areas.

    `rank` is the larger of the numbers before and after. The number of busy servers changes only if
    it is at most the number of servers.
    """
    queue["number"] += change
    queue["area"] -= change * now
    queue["busy_area"] -= change * one_if(rank <= queue["servers"]) * now


@step
def _follow_out(
    rings: RingBuffers, queue: Record, server: int, moves: int, now: float
) -> tuple[float, int]:
    """Remove the customer at `server` if `moves` is 1. Returns its arrival time and its class."""
    head, outside = queue["head"], rings.room.size - 1
    oldest = queue["base"] + (head & queue["mask"])
    chosen = queue["base"] + ((head + moves * server) & queue["mask"])
    born, entered, kind = _take(rings.places, oldest, chosen)
    queue["head"] = head + moves
    visits = rings.visits[at(kind * rings.room.size + queue["node"])]
    visits["served"] += moves
    visits["time"] += moves * (now - entered)
    # The records of the outside node have `born` = 0, so this gives a new arrival the time `now`.
    return born + one_if(queue["node"] == outside) * now, kind


@step
def _follow_in(rings: RingBuffers, queue: Record, born: float, kind: int, now: float) -> None:
    """Write a customer just past the tail of a queue's ring; `_count` then makes it a member.

    Every ring has a spare place, so the write is harmless in a step in which nobody moves.
    """
    place = rings.places[at(queue["base"] + ((queue["head"] + queue["number"]) & queue["mask"]))]
    place["born"], place["entered"], place["kind"] = born, now, kind


@step
def _run(rates: FiringRates, rings: RingBuffers, steps: int, tracks_customers: bool) -> int:
    tables = rates.tables
    system = rings.system[0]
    nodes = rings.room.size
    wrap = rings.orbit.size - 1
    now, orbit_size, orbit_head = system["clock"], system["orbit_size"], system["orbit_head"]
    stall, stalled = rings.stall, rings.stall.state[0]["stalled"]
    turn, born, kind = BLOCK - 1, 0.0, 0
    while steps > 0 and not (tracks_customers and orbit_size > wrap):
        steps, turn = steps - 1, (turn + 1) & (BLOCK - 1)
        if turn == 0:
            _draw_block(tables, rings)
        # The high 38 bits decide whether this step is a retrial, and the low 26 choose a server.
        bits = rings.bits[at(_RETRIAL * BLOCK + turn)]
        retrying = min(orbit_size, stall.most_retrying)
        if stalled:
            retrying = 0
            add_stalled_time(stall, 1.0 / rates.rate)
        retrial_rate = retrying * rates.orbit_rate
        now += 1.0 / (rates.rate + retrial_rate)
        retrial = np.int64(bits >> at(26)) * 2.0**-38 * (rates.rate + retrial_rate) < retrial_rate
        if retrial:
            if tracks_customers:
                behind, _ = wide_product(rings.bits[at(_SOURCE * BLOCK + turn)], at(retrying))
                chosen = (orbit_head + np.int64(behind)) & wrap
                born, _entered, kind = _take(rings.orbit, orbit_head, chosen)
            moves, orbit_size, orbit_head = 1, orbit_size - 1, (orbit_head + 1) & wrap
            system["orbit_area"] += now
            stall.orbiting[at(kind)] -= 1
            node, index = _destination(tables, rings, turn, kind, tables.classes * nodes + kind)
        else:
            event = rings.events[at(turn)]
            queue, node, index = rings.queues[at(event["source"])], event["node"], event["queue"]
            server = (np.int64(bits) & (2**26 - 1)) * queue["servers"] >> 26
            moves = one_if(server < queue["number"])
            _count(queue, -moves, queue["number"], now)
            rings.room[at(queue["node"])] += moves
            if stalled and moves and stall.is_retried[queue["node"]]:
                stalled = stall.state[0]["stalled"] = 0
            if tracks_customers:
                born, kind = _follow_out(rings, queue, server, moves, now)
                if tables.classes > 1:
                    node, index = _destination(
                        tables, rings, turn, kind, kind * nodes + queue["node"]
                    )
        visits, queue = rings.visits[at(kind * nodes + node)], rings.queues[at(index)]
        visits["offered"] += moves
        if rings.room[at(node)] >= moves:
            rings.room[at(node)] -= moves
            if tracks_customers:
                visits["age"] += moves * (now - born)
                _follow_in(rings, queue, born, kind, now)
            _count(queue, moves, queue["number"] + 1, now)
        elif tables.policy == LOST:
            visits["blocked"] += 1.0
            visits["lost_age"] += now - born
        else:
            visits["blocked"] += 1.0
            place = rings.orbit[at((orbit_head + orbit_size) & wrap)]
            place["born"], place["kind"], orbit_size = born, kind, orbit_size + 1
            system["orbit_area"] -= now
            stall.orbiting[at(kind)] += 1
            if retrial:
                stall_if_full(stall, rings.room)
                stalled = stall.state[0]["stalled"]
    system["clock"], system["orbit_size"], system["orbit_head"] = now, orbit_size, orbit_head
    return steps


@kernel
def advance_uniformised(rates: FiringRates, rings: RingBuffers, steps: int) -> int:
    """Take `steps` steps. Returns how many remain if the orbit's ring buffer fills first."""
    # Each branch compiles to its own loop, with no test of the flag left in it.
    if rates.tracks_customers:
        return _run(rates, rings, steps, True)
    return _run(rates, rings, steps, False)
