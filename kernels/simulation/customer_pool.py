"""The customers of one event-driven replication: their locations, moves and running totals.

Each customer is a record taken from a pool, and those waiting at a queue form a linked list, so a
move takes constant time in any network. `events.py` decides when services end and retrials occur.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import LOST, Ints
from fastqn.kernels.jit import step
from fastqn.kernels.records import Record, Records, at, record
from fastqn.kernels.simd import one_if, wide_product
from fastqn.kernels.simulation.alias_tables import RoutingTables
from fastqn.kernels.simulation.random_bits import Words, next_bits
from fastqn.kernels.simulation.stalled_orbit import Stall

NOBODY = -1
# What became of a customer offered to a node.
SERVING, WAITING, ORBITING, GONE = range(4)

# A customer arrived in the system at time `born` and at its present node at `entered`. `kind` is
# its class, and `next` links it into a queue's waiting list or into the list of free records.
# During a service, `next` is instead the queue that it will go to.
CUSTOMER = record("born entered", narrow="kind next queue retrials")
# `area` and `busy_area` are the time integrals of the number present and of the number in service,
# up to the time `changed`. `head` and `tail` are the ends of the waiting list.
QUEUE = record("changed area busy_area", narrow="number servers node head tail")
# Totals for each class at each node.
VISITS = record("offered blocked served time")
# Totals for each class.
STREAM = record("arrivals exits losses delivered_time lost_time")
# The clock, the orbit, and the first record on the free list.
SYSTEM = record("clock orbit_changed orbit_area", narrow="orbit_size orbit_head free")


class CustomerPool(NamedTuple):
    """The state and totals of one replication.

    `room` is the number of free places at each node. `orbit` is a ring buffer of customers, oldest
    first, with the same size as `customers`, which is a power of two.
    """

    random: Words
    system: Records
    room: Ints
    queues: Records
    customers: Records
    orbit: NDArray[np.int32]
    visits: Records
    streams: Records
    stall: Stall


@step
def change_queue(queue: Record, now: float, change: int) -> None:
    elapsed = now - queue["changed"]
    queue["area"] += elapsed * queue["number"]
    queue["busy_area"] += elapsed * min(queue["number"], queue["servers"])
    queue["changed"] = now
    queue["number"] += change


@step
def _change_orbit(system: Record, now: float, change: int) -> None:
    system["orbit_area"] += (now - system["orbit_changed"]) * system["orbit_size"]
    system["orbit_changed"] = now
    system["orbit_size"] += change


@step
def arrive(pool: CustomerPool, kind: int, now: float) -> int:
    """Create a customer of class `kind` and return its index. The pool must have a free record."""
    system = pool.system[0]
    who: int = system["free"]
    customer = pool.customers[at(who)]
    system["free"] = customer["next"]
    customer["kind"], customer["born"], customer["retrials"] = kind, now, 0
    pool.streams[at(kind)]["arrivals"] += 1.0
    return who


@step
def depart(pool: CustomerPool, who: int, now: float, delivered: bool) -> None:
    """Return a customer's record to the pool. It can be read until the next arrival."""
    system, customer = pool.system[0], pool.customers[at(who)]
    stream = pool.streams[at(customer["kind"])]
    if delivered:
        stream["exits"] += 1.0
        stream["delivered_time"] += now - customer["born"]
    else:
        stream["losses"] += 1.0
        stream["lost_time"] += now - customer["born"]
    customer["next"], system["free"] = system["free"], who


@step
def join_orbit(pool: CustomerPool, who: int, now: float) -> None:
    system = pool.system[0]
    pool.orbit[at((system["orbit_head"] + system["orbit_size"]) & (pool.orbit.size - 1))] = who
    _change_orbit(system, now, 1)
    pool.stall.orbiting[at(pool.customers[at(who)]["kind"])] += 1


@step
def leave_orbit(pool: CustomerPool, who: int, now: float) -> None:
    """Reduce the orbit by one customer, whom `pick_retrying` has chosen or who had its own event.

    In the second case the ring's contents are unused, and only its size is kept correct.
    """
    system = pool.system[0]
    system["orbit_head"] = (system["orbit_head"] + 1) & (pool.orbit.size - 1)
    _change_orbit(system, now, -1)
    pool.stall.orbiting[at(pool.customers[at(who)]["kind"])] -= 1


@step
def pick_retrying(pool: CustomerPool, retrying: int) -> int:
    """Choose among the first `retrying` in orbit, and fill the gap from the ring's head."""
    head = pool.system[0]["orbit_head"]
    behind, _ = wide_product(next_bits(pool.random), at(retrying))
    chosen = at((head + np.int64(behind)) & (pool.orbit.size - 1))
    who: int = pool.orbit[chosen]
    pool.orbit[chosen] = pool.orbit[at(head)]
    return who


@step
def finish_service(pool: CustomerPool, queue: Record, who: int, now: float) -> int:
    """Free a served customer's place. Returns who is served next, or NOBODY."""
    customer, following = pool.customers[at(who)], NOBODY
    if queue["number"] > queue["servers"]:
        following = queue["head"]
        queue["head"] = pool.customers[at(following)]["next"]
    change_queue(queue, now, -1)
    pool.room[at(queue["node"])] += 1
    visits = pool.visits[at(customer["kind"] * pool.room.size + queue["node"])]
    visits["served"] += 1.0
    visits["time"] += now - customer["entered"]
    return following


@step
def offer(
    tables: RoutingTables, pool: CustomerPool, who: int, node: int, index: int, now: float
) -> int:
    """Offer a customer to a node, where it joins queue `index` unless the node is full.

    Returns SERVING or WAITING if it is admitted, and ORBITING or GONE (lost) if it is blocked.
    """
    customer = pool.customers[at(who)]
    visits = pool.visits[at(customer["kind"] * pool.room.size + node)]
    visits["offered"] += 1.0
    if pool.room[at(node)] == 0:
        visits["blocked"] += 1.0
        if tables.policy == LOST:
            depart(pool, who, now, False)
            return GONE
        join_orbit(pool, who, now)
        return ORBITING
    pool.room[at(node)] -= 1
    customer["entered"], customer["queue"] = now, index
    queue = pool.queues[at(index)]
    change_queue(queue, now, 1)
    if queue["number"] <= queue["servers"]:
        return SERVING
    # Append to the waiting list without a branch. If the list was empty its `tail` is stale, so the
    # customer becomes the head and the link is written, harmlessly, to its own record.
    first = one_if(queue["number"] == queue["servers"] + 1)
    pool.customers[at(queue["tail"] + first * (who - queue["tail"]))]["next"] = who
    queue["head"] += first * (who - queue["head"])
    queue["tail"] = who
    return WAITING
