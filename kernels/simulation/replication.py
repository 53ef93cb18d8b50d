"""The state of one replication of `attempts.py`, its clock, and its rule of admission."""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints, Patience, RetryPolicy, Sharing, Timeouts
from fastqn.kernels.jit import step
from fastqn.kernels.records import Records, at
from fastqn.kernels.simulation.alias_tables import RoutingTables
from fastqn.kernels.simulation.attempt_pool import (
    ADMITTED,
    AT_LIMIT,
    AT_THRESHOLD,
    NO_FREE_PLACE,
)
from fastqn.kernels.simulation.customer_pool import (
    NOBODY,
    CustomerPool,
)
from fastqn.kernels.simulation.event_list import (
    BUFFER_LOW,
    ROOT,
    EventList,
    Timing,
    schedule,
)
from fastqn.kernels.simulation.events import (
    Recording,
    record_orbit,
)
from fastqn.kernels.simulation.stalled_orbit import add_stalled_time


class Replication(NamedTuple):
    """The model and the state. `patience` has a source of durations for each node.

    If the orbit is `pooled`, one event serves all of it. `sharing` is empty unless some node has a
    policy, and `free` then has each node's free shared places. `began` has the times at which the
    events of `EventList.due` were drawn.
    """

    tables: RoutingTables
    timing: Timing
    patience_timing: Timing
    retries: RetryPolicy
    patience: Patience
    timeouts: Timeouts
    sharing: Sharing
    pooled: bool
    pool: CustomerPool
    free: Ints
    began: Floats
    deadlines: Records
    events: EventList
    recording: Recording


@step
def set_event(run: Replication, who: int, due: float, shift: float) -> None:
    now = run.pool.system[0]["clock"]
    if who < 0:
        run.events.due[at(-1 - who)], run.began[at(-1 - who)] = due, now
    else:
        run.pool.customers[at(who)]["due"], run.pool.customers[at(who)]["began"] = due, now
    schedule(run.events, due * shift, who)


@step
def refusal(run: Replication, index: int) -> int:
    """Why this queue would turn an attempt away, or ADMITTED."""
    queue, sharing = run.pool.queues[at(index)], run.sharing
    if not run.free.size:
        return NO_FREE_PLACE if run.pool.room[at(queue["node"])] <= 0 else ADMITTED
    shared, free = queue["number"] - sharing.reserved[at(index)], run.free[at(queue["node"])]
    if shared >= 0 and free <= 0:
        return NO_FREE_PLACE
    if queue["number"] >= sharing.limit[at(index)]:
        return AT_LIMIT
    return ADMITTED if shared < 0 or shared < sharing.alpha[at(index)] * free else AT_THRESHOLD


@step
def next_time(run: Replication) -> float:
    first = run.events.who[ROOT]
    if run.events.time[ROOT] == math.inf:
        return math.inf
    time: float = (
        run.events.due[at(-1 - first)] if first < 0 else run.pool.customers[at(first)]["due"]
    )
    return time


@step
def pass_time(run: Replication, time: float) -> None:
    system = run.pool.system[0]
    record_orbit(run.recording, run.pool, time - system["clock"])
    if run.pool.stall.state[0]["stalled"]:
        add_stalled_time(run.pool.stall, max(time - system["clock"], 0.0))
    system["clock"] = time


@step
def is_supplied(run: Replication) -> bool:
    """Whether there are durations and a free record for one more event."""
    return bool(not run.events.state[BUFFER_LOW] and run.pool.system[0]["free"] != NOBODY)
