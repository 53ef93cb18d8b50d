"""Event-driven simulation of any network, with any distribution of its times."""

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

# The `queue` of a customer whose event is a retrial; less k for one about to enter node k. Such an
# event is due at the customer's `entered`.
_IN_ORBIT, _IN_TRANSIT = -1, -2
# Whatever the rounding, departures due at one moment free their places first; then those customers
# move on, and then come arrivals and retrials. Only the heap sees these shifts in time.
_MOVE_ON, JUST_AFTER = 1.0 + 2.0**-47, 1.0 + 2.0**-46


class Recording(NamedTuple):
    """What to record beyond the totals. Each may be empty, but `moments` ends with infinity.

    Times are binned in units of 1 / `per_unit`. `levels` gets each node's free places and the
    orbit's size at each moment.
    """

    histograms: Floats
    per_unit: float
    moments: Floats
    levels: Ints


@step
def _retry_time(timing: Timing, pool: CustomerPool, heap: EventHeap, who: int, now: float) -> float:
    customer = pool.customers[at(who)]
    due = now + draw_duration(timing, heap, timing.mean.size - 1)
    customer["queue"], customer["entered"] = _IN_ORBIT, due
    return due * JUST_AFTER


@step
def own_event(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    heap: EventHeap,
    who: int,
    outcome: int,
    now: float,
) -> float:
    """When a customer who has just moved finishes service or retries; infinity if it must wait."""
    if outcome == SERVING:
        return now + draw_duration(timing, heap, pool.customers[at(who)]["queue"])
    if outcome == ORBITING and (tables.policy == CLASSICAL or pool.system[0]["orbit_size"] == 1):
        return _retry_time(timing, pool, heap, who, now)
    return math.inf


@step
def _next_mover(
    tables: RoutingTables, timing: Timing, pool: CustomerPool, heap: EventHeap, now: float
) -> tuple[int, int, int, float]:
    """Carry out the first event. Returns the customer who moves and its row of moves (its `queue`
    if in transit), then whose event
    follows from this one and when: at infinity if there is none.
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
    recording: Recording, pool: CustomerPool, who: int, now: float, times: int
) -> None:
    if recording.histograms.size:
        customer = pool.customers[at(who)]
        recording.histograms[times, bin_of((now - customer["born"]) * recording.per_unit)] += 1.0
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
    to_node, to_queue = next_bits(pool.random), next_bits(pool.random)
    who, row, following, time = _next_mover(tables, timing, pool, heap, now)
    node = choose(tables.moves, row, to_node) if row >= 0 else _IN_TRANSIT - row
    own_time = math.inf
    # Only a departure's place in the heap is its own time.
    tied = min(heap.time[1], heap.time[2]) < now * _MOVE_ON and heap.time[0] == now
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
        own_time = own_event(tables, timing, pool, heap, who, outcome, now)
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
def first_time(pool: CustomerPool, heap: EventHeap) -> float:
    """When the first event is due, without its shift in the heap."""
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
    """Take `steps` events. Returns how many are left if it stops first: when a buffer is low, the
    pool of customers is used up, or the last of some moments has been recorded.
    """
    system, state = pool.system[0], heap.state
    now, moment = system["clock"], recording.moments[state[RECORDED]]
    while steps > 0 and not state[BUFFER_LOW] and system["free"] != NOBODY:
        time = first_time(pool, heap)
        if time >= moment:
            levels = recording.levels[state[RECORDED]]
            for node in range(pool.room.size):
                levels[node] = pool.room[node]
            levels[pool.room.size] = system["orbit_size"]
            state[RECORDED] += 1
            moment = recording.moments[state[RECORDED]]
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

    Returns how many were placed, since it stops as `advance_events` does.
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
        time = own_event(tables, timing, pool, heap, who, outcome, 0.0)
        if time < math.inf:
            schedule(heap, time, who)
    return kinds.size
