"""One replication's customers: where each one is, how it moves, and the totals that it leaves.

Any network fits, at a constant cost a move. Each customer is a record in a pool. Those waiting
form a list for each queue; who is served when, and who retries when, is up to the events.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import LOST, Ints
from fastqn.kernels.jit import step
from fastqn.kernels.records import Record, Records, at, record
from fastqn.kernels.simd import one_if
from fastqn.kernels.simulation.alias_tables import RoutingTables
from fastqn.kernels.simulation.random_bits import Words

NOBODY = -1
# What became of a customer offered to a node.
SERVING, WAITING, ORBITING, GONE = range(4)

CUSTOMER = record("born entered", narrow="kind next queue retrials")
QUEUE = record("changed area busy_area", narrow="number servers node head tail")
# For each class at each node, for each class, and for the whole.
VISITS = record("offered blocked served time")
STREAM = record("arrivals exits losses delivered_time lost_time")
SYSTEM = record("clock orbit_changed orbit_area", narrow="orbit_size orbit_head free")


class CustomerPool(NamedTuple):
    """`room` is each node's free places. `orbit` is a ring, oldest first, as large as the pool."""

    random: Words
    system: Records
    room: Ints
    queues: Records
    customers: Records
    orbit: NDArray[np.int32]
    visits: Records
    streams: Records


@step
def _change_queue(queue: Record, now: float, change: int) -> None:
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
    """Take a record from the pool, which must have one, for a new customer."""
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


@step
def leave_orbit(pool: CustomerPool, now: float) -> int:
    """Count one customer out of the orbit. Returns the oldest of the rest, if they go in order."""
    system = pool.system[0]
    system["orbit_head"] = (system["orbit_head"] + 1) & (pool.orbit.size - 1)
    _change_orbit(system, now, -1)
    oldest: int = pool.orbit[at(system["orbit_head"])]
    return oldest


@step
def finish_service(pool: CustomerPool, queue: Record, who: int, now: float) -> int:
    """Free a served customer's place. Returns who is served next, or NOBODY."""
    customer, following = pool.customers[at(who)], NOBODY
    if queue["number"] > queue["servers"]:
        following = queue["head"]
        queue["head"] = pool.customers[at(following)]["next"]
    _change_queue(queue, now, -1)
    pool.room[at(queue["node"])] += 1
    visits = pool.visits[at(customer["kind"] * pool.room.size + queue["node"])]
    visits["served"] += 1.0
    visits["time"] += now - customer["entered"]
    return following


@step
def offer(
    tables: RoutingTables, pool: CustomerPool, who: int, node: int, index: int, now: float
) -> int:
    """Offer a customer to a node, in which it would join queue `index`."""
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
    _change_queue(queue, now, 1)
    if queue["number"] <= queue["servers"]:
        return SERVING
    # The first in line has no one to link from, so it links from itself.
    first = one_if(queue["number"] == queue["servers"] + 1)
    pool.customers[at(queue["tail"] + first * (who - queue["tail"]))]["next"] = who
    queue["head"] += first * (who - queue["head"])
    queue["tail"] = who
    return WAITING
