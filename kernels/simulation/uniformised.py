"""Simulation of a Markovian network of any size, one replication at a time, with no event list.

Every server fires at its rate, busy or not, so the next event is one draw from a fixed table. The
clock advances by expected holding times, which leaves every mean as it is.

A mispredicted branch costs as much as the rest of a step, so only blocking and retrials take one.
The outside world is one more node, with an endless queue for each class's arrivals and one for
exits; every other step then moves a customer, or none, from one queue to another.
"""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CLASSICAL, LOST, Ints
from fastqn.kernels.jit import kernel, routine, step
from fastqn.kernels.records import Record, Records, at, record
from fastqn.kernels.simd import one_if, store, wide_product
from fastqn.kernels.simulation.alias_tables import RoutingTables, choose
from fastqn.kernels.simulation.random_bits import Words, next_lanes

BLOCK = 256
# What each quarter of a block's bits chooses.
_RETRIAL, _SOURCE, _NODE, _QUEUE = range(4)

RING_PLACE = record("born entered", wide="kind")
# A queue is a ring of `mask` + 1 customers from `base` on, those in service first. An area holds
# times of leaving less times of joining, and so lacks only the customers still there.
RING = record("area busy_area", wide="number head", narrow="servers node base mask")
# For each class at each node; `age` sums the ages of those admitted.
RING_VISITS = record("offered blocked served time age lost_age")
EVENT = record("", narrow="source node queue")
RING_SYSTEM = record("clock orbit_area", wide="orbit_size orbit_head")


class FiringRates(NamedTuple):
    """Arrivals and servers fire at `rate` in all, and each customer in orbit at `orbit_rate`.

    Unless it `follows` customers, a run of one class only counts them, and leaves the rings unused.
    """

    tables: RoutingTables
    rate: float
    orbit_rate: float
    follows: bool


class RingBuffers(NamedTuple):
    """A replication. `bits`, which `bit_rows` views in lanes, has four words for each step of a
    block, and `events` what they choose.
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


@step
def _destination(
    tables: RoutingTables, rings: RingBuffers, turn: int, kind: int, row: int
) -> tuple[int, int]:
    """A class's next node by a row of moves, and its queue there."""
    node = choose(tables.moves, row, rings.bits[at(_NODE * BLOCK + turn)])
    row = kind * rings.room.size + node
    return node, choose(tables.split, row, rings.bits[at(_QUEUE * BLOCK + turn)])


@routine
def _draw_block(tables: RoutingTables, rings: RingBuffers) -> None:
    """Choose all that does not depend on the state, in short loops whose look-ups overlap."""
    bits, events = rings.bits, rings.events
    for row in range(rings.bit_rows.shape[0]):
        store(rings.bit_rows, row, next_lanes(rings.random))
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
    """Read a customer out of a ring, and put the oldest in its place."""
    leaving, first = ring[at(chosen)], ring[at(oldest)]
    born, entered, kind = leaving["born"], leaving["entered"], leaving["kind"]
    leaving["born"] = first["born"]
    leaving["entered"] = first["entered"]
    leaving["kind"] = first["kind"]
    return born, entered, kind


@step
def _count(queue: Record, change: int, rank: int, now: float) -> None:
    """Add to a queue or take from it; `rank` is the larger of its numbers before and after."""
    queue["number"] += change
    queue["area"] -= change * now
    queue["busy_area"] -= change * one_if(rank <= queue["servers"]) * now


@step
def _follow_out(
    rings: RingBuffers, queue: Record, server: int, moves: int, now: float
) -> tuple[float, int]:
    """The birth and class of the customer who leaves a server, if one does."""
    head, outside = queue["head"], rings.room.size - 1
    oldest = queue["base"] + (head & queue["mask"])
    chosen = queue["base"] + ((head + moves * server) & queue["mask"])
    born, entered, kind = _take(rings.places, oldest, chosen)
    queue["head"] = head + moves
    visits = rings.visits[at(kind * rings.room.size + queue["node"])]
    visits["served"] += moves
    visits["time"] += moves * (now - entered)
    # An arrival's record says that it was born at 0.
    return born + one_if(queue["node"] == outside) * now, kind


@step
def _follow_in(rings: RingBuffers, queue: Record, born: float, kind: int, now: float) -> None:
    """Every ring has a place to spare, so writing a customer who does not move harms nothing."""
    place = rings.places[at(queue["base"] + ((queue["head"] + queue["number"]) & queue["mask"]))]
    place["born"], place["entered"], place["kind"] = born, now, kind


@step
def _run(rates: FiringRates, rings: RingBuffers, steps: int, follows: bool) -> int:
    tables, system, nodes, wrap = (
        rates.tables,
        rings.system[0],
        rings.room.size,
        rings.orbit.size - 1,
    )
    now, orbit_size, orbit_head = system["clock"], system["orbit_size"], system["orbit_head"]
    most_retrying = 2**62 if tables.policy == CLASSICAL else 1
    turn, born, kind = BLOCK - 1, 0.0, 0
    while steps > 0 and not (follows and orbit_size > wrap):
        steps, turn = steps - 1, (turn + 1) & (BLOCK - 1)
        if turn == 0:
            _draw_block(tables, rings)
        # The leading 38 of these bits decide on a retrial, and the last 26 choose a server.
        bits = rings.bits[at(_RETRIAL * BLOCK + turn)]
        retrying = min(orbit_size, most_retrying)
        retrial_rate = retrying * rates.orbit_rate
        now += 1.0 / (rates.rate + retrial_rate)
        if np.int64(bits >> at(26)) * 2.0**-38 * (rates.rate + retrial_rate) < retrial_rate:
            if follows:
                behind, _ = wide_product(rings.bits[at(_SOURCE * BLOCK + turn)], at(retrying))
                chosen = (orbit_head + np.int64(behind)) & wrap
                born, _entered, kind = _take(rings.orbit, orbit_head, chosen)
            moves, orbit_size, orbit_head = 1, orbit_size - 1, (orbit_head + 1) & wrap
            system["orbit_area"] += now
            node, index = _destination(tables, rings, turn, kind, tables.classes * nodes + kind)
        else:
            event = rings.events[at(turn)]
            queue, node, index = rings.queues[at(event["source"])], event["node"], event["queue"]
            server = (np.int64(bits) & (2**26 - 1)) * queue["servers"] >> 26
            moves = one_if(server < queue["number"])
            _count(queue, -moves, queue["number"], now)
            rings.room[at(queue["node"])] += moves
            if follows:
                born, kind = _follow_out(rings, queue, server, moves, now)
                if tables.classes > 1:
                    node, index = _destination(
                        tables, rings, turn, kind, kind * nodes + queue["node"]
                    )
        visits, queue = rings.visits[at(kind * nodes + node)], rings.queues[at(index)]
        visits["offered"] += moves
        if rings.room[at(node)] >= moves:
            rings.room[at(node)] -= moves
            if follows:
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
    system["clock"], system["orbit_size"], system["orbit_head"] = now, orbit_size, orbit_head
    return steps


@kernel
def advance_uniformised(rates: FiringRates, rings: RingBuffers, steps: int) -> int:
    """Take `steps` steps. Returns how many are left if the orbit's ring fills first."""
    # Each branch compiles to its own loop, with no test of the flag left in it.
    if rates.follows:
        return _run(rates, rings, steps, True)
    return _run(rates, rings, steps, False)
