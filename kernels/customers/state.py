"""The state of one replication of the customer core, and its clock.

Each record of `Replication.customers` has at most one pending event, and its `state` says which.
The first records are not customers: they stand for a pooled orbit, for each class's arrivals, and
for each class's timeouts.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats, Ints, Patience, RetryPolicy, Sharing, Timeouts
from fastqn.kernels.customers.draws import Draws
from fastqn.kernels.customers.event_list import ROOT, EventList, schedule
from fastqn.kernels.jit import step
from fastqn.kernels.records import Record, Records, at, record
from fastqn.kernels.simulation.alias_tables import RoutingTables
from fastqn.kernels.simulation.histogram import ORBIT_SIZES, bin_of
from fastqn.kernels.simulation.stalled_orbit import Stall, add_stalled_time

NOBODY = -1
# The records of the pooled orbit, and of the first class's arrivals.
WHOLE_ORBIT, FIRST_ARRIVALS = 0, 1
# Values of a record's `state`. A customer IN_TRANSIT is about to try a node, once all the services
# that end at the same moment have freed their places.
BEING_SERVED, IN_TRANSIT, IN_LINE, TIMEOUTS, ARRIVALS, POOLED_ORBIT, AWAITING_RETRIAL = range(7)
# By state, the factors on times in the event list that order simultaneous events, even if rounding
# has separated them. Services end first, and those in transit move on next. Then patience runs
# out, and deadlines; then come arrivals, and last retrials. The factors never touch the clock.
TIE_BREAKS = 1.0 + 2.0**-48 * np.array([0, 2, 3, 4, 5, 6, 6])
# Whether a queue admits an attempt, or else why not.
ADMITTED, NO_FREE_PLACE, AT_LIMIT, AT_THRESHOLD = range(4)
LEFT_DELIVERED, LEFT_LOST = 1, 2

# A customer of class `kind` arrived at `born`, `entered` its `queue`, and tries the queue `target`
# next. Its event was drawn at `began` and is `due`. `next` and `previous` link a waiting line, and
# `next` also the free records. `stalled_before` is the stall's total time when it joined the orbit.
# `rounding` is what `due` lacks of the exact time. `unstarted` is 1 until its first service starts.
_TIMES = "stalled_before born entered began due"
_LINKS = "state kind queue target next previous retrials unstarted"
CUSTOMER = record(_TIMES, narrow=_LINKS, rough="rounding")
# With timeouts, `later` and `earlier` link a class's attempts by `deadline`, in a circle through
# its timer. `work` is the service that the attempt has had, less the present time while it is in
# service. A `wasted` attempt has timed out, and still goes through the nodes without its customer.
TIMED_CUSTOMER = record(
    f"deadline work {_TIMES}",
    narrow=f"{_LINKS} later earlier wasted",
    rough="rounding deadline_rounding",
)

# The areas are the time integrals of the number present and in service, up to the time `changed`.
# Of the attempts that `started` service, some were `late`. `servers` exceeds `wanted` while some
# that were taken away are still busy. The record fills one cache line.
_TOTALS, _NUMBERS = "area busy_area started late", "number servers wanted node head tail"
QUEUE = record(f"{_TOTALS} changed", narrow=_NUMBERS)
# With patience, attempts may have `abandoned` or been `cancelled` in the line instead, and `waited`
# sums the waits of those that started. With sharing, each queue has its own blocking.
QUEUE_TOTALS = f"{_TOTALS} waited abandoned cancelled offered blocked"
DETAILED_QUEUE = record(f"{QUEUE_TOTALS} last_start changed", narrow=_NUMBERS)
# Totals for each class at each node, and for each class. `waited` sums the times from arrival to
# the first start of service, of the customers who have `started`.
VISITS = record("offered blocked served time")
STREAM = record(
    "arrivals started waited exits losses delivered_time lost_time retried timeouts services work "
    "wasted_work"
)
# `wasted_area` is the sum of the wasted attempts' leaving times minus that of their timeouts. The
# last customer to leave had the age `left_age`, and `left_as` says how it left. The last attempt
# to be blocked was at the queue `refuser`, for the reason `refusal`. `rounding` is that of the
# present event.
SYSTEM = record(
    "clock rounding orbit_changed orbit_area wasted_area tokens left_age",
    narrow="orbit_size orbit_head reschedule_orbit first_free wasted left_as refuser refusal",
)


class Replication(NamedTuple):
    """The model, and the state and totals of one replication.

    A step for an optional rule takes that rule's part as an argument, and does nothing if it is
    None. Numba then leaves the step out, so a preset that lacks a part pays nothing for it.

    Attributes:
        target_wait: By node. It is empty if no service level is wanted.
        pooled: Whether one event serves the whole orbit, rather than one for each customer.
        by_class: Whether to time each visit, which only the measures by class need.
        room, shared_room: Each node's free places, and those of them that are not reserved.
        orbit: A ring of those in a pooled orbit, oldest first, with a place for every customer.
        histograms: Empty if none are wanted. Times are multiplied by `per_unit` to be binned.
    """

    tables: RoutingTables
    retries: RetryPolicy
    patience: Patience | None
    timeouts: Timeouts | None
    sharing: Sharing | None
    target_wait: Floats
    pooled: bool
    by_class: bool
    draws: Draws
    events: EventList
    system: Records
    room: Ints
    shared_room: Ints
    queues: Records
    customers: Records
    orbit: NDArray[np.int32]
    stall: Stall
    visits: Records
    streams: Records
    histograms: Floats
    per_unit: float


@step
def set_event(events: EventList, owner: Record, who: int, due: float, now: float) -> None:
    """Set the event of the record `owner`, whose number is `who`, for its present state."""
    owner["due"], owner["began"] = due, now
    schedule(events, due * TIE_BREAKS[at(owner["state"])], who)


@step
def time_after(run: Replication, now: float, duration: float) -> tuple[float, float]:
    """The time this long after the present event, and its rounding error.

    Each event passes its error on to those that it causes (Kahan's summation). So two streams of
    fixed times never drift apart, and events that should coincide still do late in a run.
    """
    due = now + (duration + run.system[0]["rounding"])
    return due, (duration - (due - now)) + run.system[0]["rounding"]


@step
def set_delay(run: Replication, owner: Record, who: int, duration: float, now: float) -> None:
    """`set_event` for this long from now."""
    due, owner["rounding"] = time_after(run, now, duration)
    set_event(run.events, owner, who, due, now)


@step
def cancel_event(events: EventList, owner: Record, who: int) -> None:
    if owner["due"] < math.inf:
        owner["due"] = math.inf
        schedule(events, math.inf, who)


@step
def next_time(run: Replication) -> float:
    time: float = run.customers[at(run.events.who[ROOT])]["due"]
    return time


@step
def pass_time(run: Replication, time: float) -> None:
    system = run.system[0]
    elapsed, system["clock"] = max(time - system["clock"], 0.0), time
    if run.histograms.size:
        run.histograms[ORBIT_SIZES, bin_of(float(system["orbit_size"]))] += elapsed
    if run.stall.state[0]["stalled"]:
        add_stalled_time(run.stall, elapsed)


@step
def is_supplied(run: Replication) -> bool:
    """Whether there are durations and a free record for one more event."""
    return bool(not run.draws.running_low[0] and run.system[0]["first_free"] != NOBODY)


@step
def change_queue(queue: Record, now: float, change: int) -> None:
    elapsed = now - queue["changed"]
    queue["area"] += elapsed * queue["number"]
    queue["busy_area"] += elapsed * min(queue["number"], queue["servers"])
    queue["changed"] = now
    queue["number"] += change
