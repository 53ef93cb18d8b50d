"""One replication's customers: where each one is, how it moves, and the totals that it leaves.

Any network fits, at a constant cost a move. A customer in a node is a record in a common pool;
those waiting form a list for each queue, and those in orbit a ring, oldest first.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import LOST, Ints
from fastqn.kernels.jit import step
from fastqn.kernels.sampling import Choices, Words, choose

EXIT = NOBODY = -1

CUSTOMER = np.dtype([("born", "f8"), ("entered", "f8"), ("kind", "i4"), ("next", "i4")])
QUEUE = np.dtype(
    [
        ("changed", "f8"),
        ("area", "f8"),
        ("busy_area", "f8"),
        ("number", "i4"),
        ("servers", "i4"),
        ("first_server", "i4"),
        ("node", "i4"),
        ("head", "i4"),
        ("tail", "i4"),
    ]
)
# For each class at each node, and for each class.
VISITS = np.dtype([("offered", "f8"), ("blocked", "f8"), ("served", "f8"), ("time", "f8")])
STREAM = np.dtype(
    [(name, "f8") for name in ("arrivals", "exits", "losses", "delivered_time", "lost_time")]
)
SYSTEM = np.dtype(
    [
        ("clock", "f8"),
        ("orbit_changed", "f8"),
        ("orbit_area", "f8"),
        ("orbit_size", "i8"),
        ("orbit_head", "i8"),
        ("free", "i8"),
    ]
)
Records = NDArray[np.void]


class Plan(NamedTuple):
    """Where customers go. Row r of `moves` routes class r // nodes from node r % nodes; the rows
    after those give each class's entry node, then its retrial's. `split` has the same first rows.
    """

    moves: Choices
    split: Choices
    classes: int
    policy: int


class Crowd(NamedTuple):
    """`room` is each node's free places. `serving` names the customer at each server."""

    random: Words
    system: Records
    room: Ints
    queues: Records
    serving: NDArray[np.int32]
    customers: Records
    orbit: Records
    visits: Records
    streams: Records


@step
def _change_queue(queue: np.void, now: float, change: int) -> None:
    elapsed = now - queue["changed"]
    queue["area"] += elapsed * queue["number"]
    queue["busy_area"] += elapsed * min(queue["number"], queue["servers"])
    queue["changed"] = now
    queue["number"] += change


@step
def _change_orbit(system: np.void, now: float, change: int) -> None:
    system["orbit_area"] += (now - system["orbit_changed"]) * system["orbit_size"]
    system["orbit_changed"] = now
    system["orbit_size"] += change


@step
def entry_row(plan: Plan, crowd: Crowd, kind: int, retrial: bool) -> int:
    return plan.classes * (crowd.room.size + retrial) + kind


@step
def leave_orbit(crowd: Crowd, position: int, now: float) -> tuple[int, float]:
    """Take out the customer so many places behind the oldest. Returns its class and birth."""
    system, wrap = crowd.system[0], crowd.orbit.size - 1
    oldest = crowd.orbit[system["orbit_head"]]
    chosen = crowd.orbit[(system["orbit_head"] + position) & wrap]
    kind, born = chosen["kind"], chosen["born"]
    chosen["kind"], chosen["born"] = oldest["kind"], oldest["born"]
    system["orbit_head"] = (system["orbit_head"] + 1) & wrap
    _change_orbit(system, now, -1)
    return kind, born


@step
def finish_service(crowd: Crowd, index: int, server: int, now: float) -> tuple[int, int, float]:
    """Free the place of the customer at a queue's busy `server`, and start the next in line.

    Busy servers are kept first. Returns the customer's routing row, class and birth.
    """
    queue, system = crowd.queues[np.uint64(index)], crowd.system[0]
    seat = np.uint64(queue["first_server"] + server)
    leaving = crowd.serving[seat]
    if queue["number"] > queue["servers"]:
        crowd.serving[seat] = queue["head"]
        queue["head"] = crowd.customers[np.uint64(queue["head"])]["next"]
    else:
        crowd.serving[seat] = crowd.serving[np.uint64(queue["first_server"] + queue["number"] - 1)]
    _change_queue(queue, now, -1)
    crowd.room[np.uint64(queue["node"])] += 1
    customer = crowd.customers[np.uint64(leaving)]
    customer["next"], system["free"] = system["free"], leaving
    row = customer["kind"] * crowd.room.size + queue["node"]
    visits = crowd.visits[np.uint64(row)]
    visits["served"] += 1.0
    visits["time"] += now - customer["entered"]
    return row, customer["kind"], customer["born"]


@step
def move(plan: Plan, crowd: Crowd, row: int, kind: int, born: float, now: float) -> int:
    """Send a customer on by a row of `plan.moves`. Returns the queue that it joined, or NOBODY."""
    system, stream = crowd.system[0], crowd.streams[np.uint64(kind)]
    node = choose(plan.moves, row, crowd.random)
    if node == EXIT:
        stream["exits"] += 1.0
        stream["delivered_time"] += now - born
        return NOBODY
    row = kind * crowd.room.size + node
    visits = crowd.visits[np.uint64(row)]
    visits["offered"] += 1.0
    if crowd.room[np.uint64(node)] == 0:
        visits["blocked"] += 1.0
        if plan.policy == LOST:
            stream["losses"] += 1.0
            stream["lost_time"] += now - born
        else:
            place = (system["orbit_head"] + system["orbit_size"]) & (crowd.orbit.size - 1)
            crowd.orbit[place]["kind"], crowd.orbit[place]["born"] = kind, born
            _change_orbit(system, now, 1)
        return NOBODY
    crowd.room[np.uint64(node)] -= 1
    joining = system["free"]
    customer = crowd.customers[np.uint64(joining)]
    system["free"] = customer["next"]
    customer["kind"], customer["born"], customer["entered"] = kind, born, now
    index = choose(plan.split, row, crowd.random)
    queue = crowd.queues[np.uint64(index)]
    if queue["number"] < queue["servers"]:
        crowd.serving[np.uint64(queue["first_server"] + queue["number"])] = joining
    else:
        if queue["number"] == queue["servers"]:
            queue["head"] = joining
        else:
            crowd.customers[np.uint64(queue["tail"])]["next"] = joining
        queue["tail"] = joining
    _change_queue(queue, now, 1)
    return index
