"""Event-driven simulation of any network, with any distribution of its times."""

import math
from typing import NamedTuple

from fastqn.kernels.agenda import (
    LOW,
    RECORDED,
    Agenda,
    Timing,
    draw_duration,
    remove_first,
    replace_first,
    schedule,
)
from fastqn.kernels.arrays import CLASSICAL, Floats, Ints
from fastqn.kernels.customers import (
    GONE,
    NOBODY,
    ORBITING,
    SERVING,
    Crowd,
    arrive,
    depart,
    finish_service,
    join_orbit,
    leave_orbit,
    offer,
)
from fastqn.kernels.generators import next_bits
from fastqn.kernels.histogram import DELIVERED_TIMES, LOST_TIMES, ORBIT_SIZES, RETRIALS, bin_of
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import at
from fastqn.kernels.sampling import Plan, choose
from fastqn.kernels.simd import one_if

# The `queue` of a customer whose event is a retrial; less k for one about to enter node k. Such an
# event is due at the customer's `entered`.
_IN_ORBIT, _IN_TRANSIT = -1, -2
# Whatever the rounding, departures due at one moment free their places first; then those customers
# move on, and then come arrivals and retrials. Only the heap sees these shifts in time.
_MOVE_ON, JUST_AFTER = 1.0 + 2.0**-47, 1.0 + 2.0**-46


class Watch(NamedTuple):
    """What to record beyond the totals. Each may be empty, but `moments` ends with infinity.

    Times are binned in units of 1 / `per_unit`. `levels` gets each node's free places and the
    orbit's size at each moment.
    """

    histograms: Floats
    per_unit: float
    moments: Floats
    levels: Ints


@step
def _retry_time(timing: Timing, crowd: Crowd, agenda: Agenda, who: int, now: float) -> float:
    customer = crowd.customers[at(who)]
    due = now + draw_duration(timing, agenda, timing.mean.size - 1)
    customer["queue"], customer["entered"] = _IN_ORBIT, due
    return due * JUST_AFTER


@step
def own_event(
    plan: Plan, timing: Timing, crowd: Crowd, agenda: Agenda, who: int, outcome: int, now: float
) -> float:
    """When a customer who has just moved finishes service or retries; infinity if it must wait."""
    if outcome == SERVING:
        return now + draw_duration(timing, agenda, crowd.customers[at(who)]["queue"])
    if outcome == ORBITING and (plan.policy == CLASSICAL or crowd.system[0]["orbit_size"] == 1):
        return _retry_time(timing, crowd, agenda, who, now)
    return math.inf


@step
def _next_mover(
    plan: Plan, timing: Timing, crowd: Crowd, agenda: Agenda, now: float
) -> tuple[int, int, int, float]:
    """Carry out the first event. Returns the customer who moves and its row of moves (its `queue`
    if in transit), then whose event
    follows from this one and when: at infinity if there is none.
    """
    who, system, following, time = agenda.who[0], crowd.system[0], NOBODY, math.inf
    rows = crowd.room.size + 1
    if who < 0:
        kind, following = -1 - who, who
        agenda.next_arrival[at(kind)] += draw_duration(timing, agenda, crowd.queues.size + kind)
        time = agenda.next_arrival[at(kind)] * JUST_AFTER
        who, row = arrive(crowd, kind, now), kind * rows + rows - 1
    elif crowd.customers[at(who)]["queue"] >= 0:
        index = crowd.customers[at(who)]["queue"]
        queue = crowd.queues[at(index)]
        row = crowd.customers[at(who)]["kind"] * rows + queue["node"]
        following = finish_service(crowd, queue, who, now)
        if following != NOBODY:
            time = now + draw_duration(timing, agenda, index)
    elif crowd.customers[at(who)]["queue"] <= _IN_TRANSIT:
        row = crowd.customers[at(who)]["queue"]
    else:
        customer = crowd.customers[at(who)]
        customer["retrials"] = min(customer["retrials"] + 1, 2**31 - 1)
        row, following = plan.classes * rows + customer["kind"], leave_orbit(crowd, now)
        if plan.policy != CLASSICAL and system["orbit_size"] > 0:
            time = _retry_time(timing, crowd, agenda, following, now)
    return who, row, following, time


@step
def _record_departure(watch: Watch, crowd: Crowd, who: int, now: float, times: int) -> None:
    if watch.histograms.size:
        customer = crowd.customers[at(who)]
        watch.histograms[times, bin_of((now - customer["born"]) * watch.per_unit)] += 1.0
        watch.histograms[RETRIALS, bin_of(float(customer["retrials"]))] += 1.0


@step
def handle_first(
    plan: Plan, timing: Timing, crowd: Crowd, agenda: Agenda, watch: Watch, now: float
) -> None:
    to_node, to_queue = next_bits(crowd.random), next_bits(crowd.random)
    who, row, following, time = _next_mover(plan, timing, crowd, agenda, now)
    node = choose(plan.moves, row, to_node) if row >= 0 else _IN_TRANSIT - row
    own_time = math.inf
    # Only a departure's place in the heap is its own time.
    tied = min(agenda.time[1], agenda.time[2]) < now * _MOVE_ON and agenda.time[0] == now
    if node == crowd.room.size:
        depart(crowd, who, now, True)
        _record_departure(watch, crowd, who, now, DELIVERED_TIMES)
    elif tied and crowd.room[at(node)] == 0:
        customer, own_time = crowd.customers[at(who)], now * _MOVE_ON
        customer["queue"], customer["entered"] = _IN_TRANSIT - node, now
    else:
        row = crowd.customers[at(who)]["kind"] * (crowd.room.size + 1) + node
        outcome = offer(plan, crowd, who, node, choose(plan.split, row, to_queue), now)
        if outcome == GONE:
            _record_departure(watch, crowd, who, now, LOST_TIMES)
        own_time = own_event(plan, timing, crowd, agenda, who, outcome, now)
    # The earlier new event takes the old one's place, which saves a removal and an insertion.
    swap = one_if(own_time < time) * (who - following)
    first, second = min(time, own_time), max(time, own_time)
    if first == math.inf:
        remove_first(agenda)
    else:
        replace_first(agenda, first, following + swap)
    if second < math.inf:
        schedule(agenda, second, who - swap)


@step
def first_time(crowd: Crowd, agenda: Agenda) -> float:
    """When the first event is due, without its shift in the heap."""
    first = agenda.who[0]
    time: float = agenda.next_arrival[at(-1 - first)] if first < 0 else agenda.time[0]
    if first >= 0 and crowd.customers[at(first)]["queue"] < 0:
        time = crowd.customers[at(first)]["entered"]
    return time


@kernel
def advance(
    plan: Plan, timing: Timing, crowd: Crowd, agenda: Agenda, watch: Watch, steps: int
) -> int:
    """Take `steps` events. Returns how many are left if it stops first: when a buffer is low, the
    pool of customers is used up, or the last of some moments has been recorded.
    """
    system, state = crowd.system[0], agenda.state
    now, moment = system["clock"], watch.moments[state[RECORDED]]
    while steps > 0 and not state[LOW] and system["free"] != NOBODY:
        time = first_time(crowd, agenda)
        if time >= moment:
            levels = watch.levels[state[RECORDED]]
            for node in range(crowd.room.size):
                levels[node] = crowd.room[node]
            levels[crowd.room.size] = system["orbit_size"]
            state[RECORDED] += 1
            moment = watch.moments[state[RECORDED]]
            if moment == math.inf:
                break
            continue
        if watch.histograms.size:
            watch.histograms[ORBIT_SIZES, bin_of(float(system["orbit_size"]))] += max(
                time - now, 0.0
            )
        steps, now = steps - 1, time
        handle_first(plan, timing, crowd, agenda, watch, now)
    system["clock"] = now
    return steps


@kernel
def populate(
    plan: Plan, timing: Timing, crowd: Crowd, agenda: Agenda, kinds: Ints, nodes: Ints
) -> int:
    """At time 0, put customers of these classes in these nodes, or in orbit for a node of −1.

    Returns how many were placed, since it stops as `advance` does.
    """
    for placed in range(kinds.size):
        if agenda.state[LOW] or crowd.system[0]["free"] == NOBODY:
            return placed
        who, node, outcome = arrive(crowd, kinds[placed], 0.0), nodes[placed], ORBITING
        if node < 0:
            join_orbit(crowd, who, 0.0)
        else:
            row = kinds[placed] * (crowd.room.size + 1) + node
            outcome = offer(
                plan, crowd, who, node, choose(plan.split, row, next_bits(crowd.random)), 0.0
            )
        time = own_event(plan, timing, crowd, agenda, who, outcome, 0.0)
        if time < math.inf:
            schedule(agenda, time, who)
    return kinds.size
