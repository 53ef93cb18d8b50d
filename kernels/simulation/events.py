"""Event-driven simulation of any network, with general interarrival, service and retrial times."""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import CLASSICAL, Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import at
from fastqn.kernels.simd import one_if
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
)
from fastqn.kernels.simulation.event_heap import (
    BUFFER_LOW,
    RECORDED,
    EventHeap,
    Timing,
    draw_duration,
    remove_first,
    replace_first,
    schedule,
)
from fastqn.kernels.simulation.histogram import (
    DELIVERED_TIMES,
    LOST_TIMES,
    ORBIT_SIZES,
    RETRIAL_COUNTS,
    bin_of,
)
from fastqn.kernels.simulation.random_bits import next_bits

# Negative values of a customer's `queue` field. _IN_ORBIT means that its next event is a retrial,
# and _IN_TRANSIT − k that it has been served and is about to be offered to node k. In both cases
# its `entered` field holds the time at which that event is due.
_IN_ORBIT, _IN_TRANSIT = -1, -2
# Factors on event times that order simultaneous events, even if rounding has separated them.
# Service completions free their places first. Served customers who found their next node full are
# offered to it next (_MOVE_ON), and arrivals and retrials come last (JUST_AFTER). The factors apply
# only to times in the heap, never to the clock.
_MOVE_ON, JUST_AFTER = 1.0 + 2.0**-47, 1.0 + 2.0**-46


class Recording(NamedTuple):
    """Optional output beyond the totals: histograms, and the state at given times.

    `histograms` is empty if none are wanted; sojourn times are multiplied by `per_unit` before they
    are binned. `snapshot_times` lists the times at which to record the state, if any, and always
    ends with infinity. For each of those times, a row of `levels` receives each node's free places
    and then the orbit's size.
    """

    histograms: Floats
    per_unit: float
    snapshot_times: Floats
    levels: Ints


@step
def _retry_time(timing: Timing, pool: CustomerPool, heap: EventHeap, who: int, now: float) -> float:
    """Draw the time of a customer's next retrial, and return it as shifted for the heap."""
    customer = pool.customers[at(who)]
    due = now + draw_duration(timing, heap, timing.mean.size - 1)
    customer["queue"], customer["entered"] = _IN_ORBIT, due
    return due * JUST_AFTER


@step
def next_event_time(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    heap: EventHeap,
    who: int,
    outcome: int,
    now: float,
) -> float:
    """The heap time of a customer's next event, given the `outcome` of offering it to a node.

    That event is the end of its service, or its retrial. The time is infinite if the customer was
    lost, or waits behind others in a queue or in a constant-rate orbit.
    """
    if outcome == SERVING:
        return now + draw_duration(timing, heap, pool.customers[at(who)]["queue"])
    if outcome == ORBITING and (tables.policy == CLASSICAL or pool.system[0]["orbit_size"] == 1):
        return _retry_time(timing, pool, heap, who, now)
    return math.inf


@step
def _next_mover(
    tables: RoutingTables, timing: Timing, pool: CustomerPool, heap: EventHeap, now: float
) -> tuple[int, int, int, float]:
    """Carry out the first half of the earliest event: an arrival, or leaving a server or the orbit.

    Returns the customer who moves, and the row of `tables.moves` that routes it. A customer in
    transit already has a destination, so its negative `queue` field takes the place of the row.

    Also returns the `who` and the time of the event that this one triggers: the class's next
    arrival, the end of the queue's next service, or the next retrial from a constant-rate orbit.
    The time is infinite if there is none.
    """
    who, system, following, time = heap.who[0], pool.system[0], NOBODY, math.inf
    rows = pool.room.size + 1
    if who < 0:
        kind, following = -1 - who, who
        heap.next_arrival[at(kind)] += draw_duration(timing, heap, pool.queues.size + kind)
        time = heap.next_arrival[at(kind)] * JUST_AFTER
        who, row = arrive(pool, kind, now), kind * rows + rows - 1
    elif pool.customers[at(who)]["queue"] >= 0:
        index = pool.customers[at(who)]["queue"]
        queue = pool.queues[at(index)]
        row = pool.customers[at(who)]["kind"] * rows + queue["node"]
        following = finish_service(pool, queue, who, now)
        if following != NOBODY:
            time = now + draw_duration(timing, heap, index)
    elif pool.customers[at(who)]["queue"] <= _IN_TRANSIT:
        row = pool.customers[at(who)]["queue"]
    else:
        customer = pool.customers[at(who)]
        customer["retrials"] = min(customer["retrials"] + 1, 2**31 - 1)
        row, following = tables.classes * rows + customer["kind"], leave_orbit(pool, now)
        if tables.policy != CLASSICAL and system["orbit_size"] > 0:
            time = _retry_time(timing, pool, heap, following, now)
    return who, row, following, time


@step
def _record_departure(
    recording: Recording, pool: CustomerPool, who: int, now: float, histogram: int
) -> None:
    if recording.histograms.size:
        customer = pool.customers[at(who)]
        recording.histograms[histogram, bin_of((now - customer["born"]) * recording.per_unit)] += (
            1.0
        )
        recording.histograms[RETRIAL_COUNTS, bin_of(float(customer["retrials"]))] += 1.0


@step
def handle_first(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    heap: EventHeap,
    recording: Recording,
    now: float,
) -> None:
    """Carry out the earliest event, due at `now`, and schedule the events that it causes."""
    to_node, to_queue = next_bits(pool.random), next_bits(pool.random)
    who, row, following, time = _next_mover(tables, timing, pool, heap, now)
    node = choose(tables.moves, row, to_node) if row >= 0 else _IN_TRANSIT - row
    own_time = math.inf
    # Whether this is a service completion and another is due at the same time, which may free a
    # place at the next node. Only service completions have unshifted times in the heap.
    runner_up = min(min(heap.time[1], heap.time[2]), min(heap.time[3], heap.time[4]))
    tied = runner_up < now * _MOVE_ON and heap.time[0] == now
    if node == pool.room.size:
        depart(pool, who, now, True)
        _record_departure(recording, pool, who, now, DELIVERED_TIMES)
    elif tied and pool.room[at(node)] == 0:
        customer, own_time = pool.customers[at(who)], now * _MOVE_ON
        customer["queue"], customer["entered"] = _IN_TRANSIT - node, now
    else:
        row = pool.customers[at(who)]["kind"] * (pool.room.size + 1) + node
        outcome = offer(tables, pool, who, node, choose(tables.split, row, to_queue), now)
        if outcome == GONE:
            _record_departure(recording, pool, who, now, LOST_TIMES)
        own_time = next_event_time(tables, timing, pool, heap, who, outcome, now)
    # The earlier new event takes the old one's place, which saves a removal and an insertion.
    swap = one_if(own_time < time) * (who - following)
    first, second = min(time, own_time), max(time, own_time)
    if first == math.inf:
        remove_first(heap)
    else:
        replace_first(heap, first, following + swap)
    if second < math.inf:
        schedule(heap, second, who - swap)


@step
def earliest_time(pool: CustomerPool, heap: EventHeap) -> float:
    """The true time of the earliest event, without the shift that breaks ties in the heap."""
    first = heap.who[0]
    time: float = heap.next_arrival[at(-1 - first)] if first < 0 else heap.time[0]
    if first >= 0 and pool.customers[at(first)]["queue"] < 0:
        time = pool.customers[at(first)]["entered"]
    return time


@kernel
def advance_events(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    heap: EventHeap,
    recording: Recording,
    steps: int,
) -> int:
    """Simulate up to `steps` events, and return how many of them remain.

    It stops early when a buffer of durations is low, when the pool has no free record, or when the
    last finite time in `recording.snapshot_times` has been recorded.
    """
    system, state = pool.system[0], heap.state
    now, moment = system["clock"], recording.snapshot_times[state[RECORDED]]
    while steps > 0 and not state[BUFFER_LOW] and system["free"] != NOBODY:
        time = earliest_time(pool, heap)
        if time >= moment:
            levels = recording.levels[state[RECORDED]]
            for node in range(pool.room.size):
                levels[node] = pool.room[node]
            levels[pool.room.size] = system["orbit_size"]
            state[RECORDED] += 1
            moment = recording.snapshot_times[state[RECORDED]]
            if moment == math.inf:
                break
            continue
        if recording.histograms.size:
            recording.histograms[ORBIT_SIZES, bin_of(float(system["orbit_size"]))] += max(
                time - now, 0.0
            )
        steps, now = steps - 1, time
        handle_first(tables, timing, pool, heap, recording, now)
    system["clock"] = now
    return steps


@kernel
def populate(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    heap: EventHeap,
    kinds: Ints,
    nodes: Ints,
) -> int:
    """At time 0, put customers of these classes in these nodes, or in orbit for a node of −1.

    Returns how many were placed. It stops early when a buffer of durations is low or the pool has
    no free record.
    """
    for placed in range(kinds.size):
        if heap.state[BUFFER_LOW] or pool.system[0]["free"] == NOBODY:
            return placed
        who, node, outcome = arrive(pool, kinds[placed], 0.0), nodes[placed], ORBITING
        if node < 0:
            join_orbit(pool, who, 0.0)
        else:
            row = kinds[placed] * (pool.room.size + 1) + node
            outcome = offer(
                tables, pool, who, node, choose(tables.split, row, next_bits(pool.random)), 0.0
            )
        time = next_event_time(tables, timing, pool, heap, who, outcome, 0.0)
        if time < math.inf:
            schedule(heap, time, who)
    return kinds.size
