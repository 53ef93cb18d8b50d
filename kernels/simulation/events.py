"""Event-driven simulation of any network, with general interarrival, service and retrial times."""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import CLASSICAL, Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import at
from fastqn.kernels.simulation.alias_tables import RoutingTables, choose
from fastqn.kernels.simulation.customer_pool import (
    GONE,
    NOBODY,
    ORBITING,
    SERVING,
    CustomerPool,
    arrive,
    depart,
    finish_service,
    join_orbit,
    leave_orbit,
    offer,
    pick_retrying,
)
from fastqn.kernels.simulation.event_list import (
    BUFFER_LOW,
    FIRST_ARRIVALS,
    ROOT,
    WHOLE_ORBIT,
    EventList,
    Timing,
    draw_duration,
    schedule,
)
from fastqn.kernels.simulation.histogram import (
    DELIVERED_TIMES,
    LOST_TIMES,
    ORBIT_SIZES,
    RETRIAL_COUNTS,
    bin_of,
)
from fastqn.kernels.simulation.random_bits import Words, next_bits, next_poisson
from fastqn.kernels.simulation.stalled_orbit import add_stalled_time, stall_if_full

# Negative values of a customer's `queue` field. _IN_ORBIT means that its next event is a retrial,
# and _IN_TRANSIT that it has been served and is about to be offered to its next node. In both cases
# its `entered` field holds the time at which that event is due. A customer in an orbit that has one
# event for all keeps there instead the stall's total time when it joined.
_IN_ORBIT, _IN_TRANSIT = -1, -2
# Factors on event times that order simultaneous events, even if rounding has separated them.
# Service completions free their places first. Served customers who found their next node full are
# offered to it next (MOVE_ON), and arrivals and retrials come last (JUST_AFTER). The factors apply
# only to times in the event list, never to the clock.
MOVE_ON, JUST_AFTER = 1.0 + 2.0**-47, 1.0 + 2.0**-46


class Recording(NamedTuple):
    """`histograms` is empty if none are wanted. Times are multiplied by `per_unit` to be binned."""

    histograms: Floats
    per_unit: float


@step
def draw_queue(tables: RoutingTables, pool: CustomerPool, kind: int, row: int) -> int:
    """Draw a node from a row of `tables.moves`, and then a queue there."""
    node = choose(tables.moves, row, next_bits(pool.random))
    return choose(tables.split, kind * (pool.room.size + 1) + node, next_bits(pool.random))


@step
def _start_service(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    events: EventList,
    who: int,
    now: float,
) -> None:
    """The route is drawn now, when nothing waits for it, rather than when the service ends."""
    customer = pool.customers[at(who)]
    index, kind = customer["queue"], customer["kind"]
    schedule(events, now + draw_duration(timing, events, index), who)
    row = kind * (pool.room.size + 1) + pool.queues[at(index)]["node"]
    customer["next"] = draw_queue(tables, pool, kind, row)


@step
def _schedule_orbit(timing: Timing, pool: CustomerPool, events: EventList, now: float) -> None:
    """Draw the time of the orbit's next retrial afresh."""
    retrying, due = min(pool.system[0]["orbit_size"], pool.stall.most_retrying), math.inf
    if retrying > 0 and not pool.stall.state[0]["stalled"]:
        due = now + draw_duration(timing, events, timing.mean.size - 1) / retrying
    events.due[-1 - WHOLE_ORBIT] = due
    schedule(events, due * JUST_AFTER, WHOLE_ORBIT)


@step
def schedule_next(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    events: EventList,
    who: int,
    outcome: int,
    now: float,
) -> None:
    """Set a customer's next event, given the `outcome` of offering it to a node.

    One event serves a whole orbit, unless it is classical and its times are not exponential.
    """
    customer, time = pool.customers[at(who)], math.inf
    if outcome == SERVING:
        _start_service(tables, timing, pool, events, who, now)
        return
    if outcome == ORBITING and tables.policy == CLASSICAL and timing.distribution[-1]:
        customer["queue"] = _IN_ORBIT
        customer["entered"] = now + draw_duration(timing, events, timing.mean.size - 1)
        time = customer["entered"] * JUST_AFTER
    elif outcome == ORBITING:
        customer["entered"] = pool.stall.state[0]["time"]
        if pool.system[0]["orbit_size"] <= pool.stall.most_retrying:
            _schedule_orbit(timing, pool, events, now)
    if time != events.time[at(events.first_customer + who)]:
        schedule(events, time, who)


@step
def _start_retrial(
    timing: Timing, pool: CustomerPool, events: EventList, recording: Recording, now: float
) -> int:
    """Take the customer who retries from the orbit, and count its retrials."""
    owner, retrials = events.who[ROOT], 1.0
    who: int = owner
    if owner == WHOLE_ORBIT:
        who = pick_retrying(pool, min(pool.system[0]["orbit_size"], pool.stall.most_retrying))
        stalled = pool.stall.state[0]["time"] - pool.customers[at(who)]["entered"]
        if recording.histograms.size and stalled > 0:
            retrials += next_poisson(pool.random, stalled / timing.mean[-1])
    customer = pool.customers[at(who)]
    customer["retrials"] = int(min(customer["retrials"] + retrials, 2.0**31 - 1))
    leave_orbit(pool, who, now)
    if owner == WHOLE_ORBIT:
        _schedule_orbit(timing, pool, events, now)
    return who


@step
def _next_mover(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    events: EventList,
    recording: Recording,
    now: float,
) -> tuple[int, int]:
    """Carry out the first half of the earliest event: an arrival, or leaving a server or the orbit.

    Returns the customer who moves, and the queue that it goes to.
    """
    who, rows = events.who[ROOT], pool.room.size + 1
    if who <= FIRST_ARRIVALS:
        kind = FIRST_ARRIVALS - who
        events.due[at(-1 - who)] += draw_duration(timing, events, pool.queues.size + kind)
        schedule(events, events.due[at(-1 - who)] * JUST_AFTER, who)
        target = events.entering[at(kind)]
        events.entering[at(kind)] = draw_queue(tables, pool, kind, kind * rows + rows - 1)
        return arrive(pool, kind, now), target
    index = pool.customers[at(who)]["queue"] if who >= 0 else _IN_ORBIT
    if index >= 0:
        queue = pool.queues[at(index)]
        following = finish_service(pool, queue, who, now)
        if following != NOBODY:
            _start_service(tables, timing, pool, events, following, now)
        if pool.stall.state[0]["stalled"] and pool.stall.is_retried[queue["node"]]:
            pool.stall.state[0]["stalled"] = False
            _schedule_orbit(timing, pool, events, now)
    if index != _IN_ORBIT:
        return who, pool.customers[at(who)]["next"]
    who = _start_retrial(timing, pool, events, recording, now)
    kind = pool.customers[at(who)]["kind"]
    return who, draw_queue(tables, pool, kind, tables.classes * rows + kind)


@step
def record_departure(
    recording: Recording, pool: CustomerPool, who: int, now: float, histogram: int
) -> None:
    if recording.histograms.size:
        customer = pool.customers[at(who)]
        recording.histograms[histogram, bin_of((now - customer["born"]) * recording.per_unit)] += (
            1.0
        )
        recording.histograms[RETRIAL_COUNTS, bin_of(float(customer["retrials"]))] += 1.0


@step
def another_service_ends(events: EventList, who: int, now: float) -> bool:
    """Whether a service other than this customer's ends now, which may free a place for it."""
    schedule(events, math.inf, who)
    return bool(events.time[ROOT] < now * MOVE_ON)


@step
def handle_first(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    events: EventList,
    recording: Recording,
    now: float,
) -> None:
    """Carry out the earliest event, due at `now`, and schedule the events that it causes."""
    # Only service completions have unshifted times in the list.
    first, served = events.who[ROOT], events.time[ROOT] == now
    who, target = _next_mover(tables, timing, pool, events, recording, now)
    if target == pool.queues.size:
        depart(pool, who, now, True)
        record_departure(recording, pool, who, now, DELIVERED_TIMES)
        schedule(events, math.inf, who)
        return
    customer, node = pool.customers[at(who)], pool.queues[at(target)]["node"]
    if pool.room[at(node)] == 0:
        if first == WHOLE_ORBIT:
            stall_if_full(pool.stall, pool.room)
            if pool.stall.state[0]["stalled"]:
                schedule(events, math.inf, WHOLE_ORBIT)
        elif (
            served
            and first >= 0
            and customer["queue"] >= 0
            and another_service_ends(events, who, now)
        ):
            customer["queue"], customer["entered"] = _IN_TRANSIT, now
            schedule(events, now * MOVE_ON, who)
            return
    outcome = offer(tables, pool, who, node, target, now)
    if outcome == GONE:
        record_departure(recording, pool, who, now, LOST_TIMES)
    schedule_next(tables, timing, pool, events, who, outcome, now)


@step
def earliest_time(pool: CustomerPool, events: EventList) -> float:
    """The true time of the earliest event, without the shift that breaks ties in the list."""
    first = events.who[ROOT]
    time: float = events.due[at(-1 - first)] if first < 0 else events.time[ROOT]
    if first >= 0 and pool.customers[at(first)]["queue"] < 0:
        time = pool.customers[at(first)]["entered"]
    return time


@step
def record_orbit(recording: Recording, pool: CustomerPool, elapsed: float) -> None:
    if recording.histograms.size:
        size = float(pool.system[0]["orbit_size"])
        recording.histograms[ORBIT_SIZES, bin_of(size)] += max(elapsed, 0.0)


@kernel
def advance_events(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    events: EventList,
    recording: Recording,
    steps: int,
) -> int:
    """Simulate up to `steps` events, and return how many of them remain.

    It stops early when a buffer of durations is low, or when the pool has no free record.
    """
    system, state = pool.system[0], events.state
    now = system["clock"]
    while steps > 0 and not state[BUFFER_LOW] and system["free"] != NOBODY:
        time = earliest_time(pool, events)
        record_orbit(recording, pool, time - now)
        if pool.stall.state[0]["stalled"]:
            add_stalled_time(pool.stall, max(time - now, 0.0))
        steps, now = steps - 1, time
        handle_first(tables, timing, pool, events, recording, now)
    system["clock"] = now
    return steps


@kernel
def draw_first_entries(tables: RoutingTables, random: Words, size: int, entering: Ints) -> None:
    """Draw the queue of each class's first arrival, in a network of `size` nodes."""
    for kind in range(entering.size):
        node = choose(tables.moves, (kind + 1) * (size + 1) - 1, next_bits(random))
        entering[kind] = choose(tables.split, kind * (size + 1) + node, next_bits(random))


@kernel
def populate(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    events: EventList,
    kinds: Ints,
    nodes: Ints,
) -> int:
    """At time 0, put customers of these classes in these nodes, or in orbit for a node of −1.

    Returns how many were placed. It stops early when a buffer of durations is low or the pool has
    no free record.
    """
    for placed in range(kinds.size):
        if events.state[BUFFER_LOW] or pool.system[0]["free"] == NOBODY:
            return placed
        who, node, outcome = arrive(pool, kinds[placed], 0.0), nodes[placed], ORBITING
        if node < 0:
            join_orbit(pool, who, 0.0)
        else:
            row = kinds[placed] * (pool.room.size + 1) + node
            outcome = offer(
                tables, pool, who, node, choose(tables.split, row, next_bits(pool.random)), 0.0
            )
        schedule_next(tables, timing, pool, events, who, outcome, 0.0)
    return kinds.size
