"""Simulation of a saturated network, whose orbit never empties, to see if the orbit would drain.

Such a network behaves as a loss network with the orbit as one more source of arrivals. A
constant-rate orbit sends a stream of retrials whatever the state. A classical orbit retries
infinitely fast, so it at once fills any place that comes free in a node that retrials enter.
"""

from typing import NamedTuple

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.simulation.alias_tables import RoutingTables, choose
from fastqn.kernels.simulation.customer_pool import NOBODY, CustomerPool, arrive, offer
from fastqn.kernels.simulation.event_list import (
    BUFFER_LOW,
    ROOT,
    EventList,
    Timing,
    draw_duration,
)
from fastqn.kernels.simulation.events import (
    JUST_AFTER,
    Recording,
    earliest_time,
    handle_first,
    schedule_next,
)
from fastqn.kernels.simulation.random_bits import next_bits, next_uniform


class EndlessOrbit(NamedTuple):
    """The saturated orbit, as a source of customers.

    Blocked customers are counted as losses, so the number of class k in orbit is `orbit[k]` plus
    that class's losses so far. `sent[0]` counts retrials. `due[0]` is the time of a constant-rate
    orbit's next retrial, and is infinite for a classical orbit.

    `entry[i, k]` is the probability that a retrial of class k enters node i. A last row of ones
    stands for the whole network, and is the only row for a constant-rate orbit.
    """

    orbit: Floats
    sent: Floats
    due: Floats
    entry: Floats


@step
def _draw_class(pool: CustomerPool, orbit_source: EndlessOrbit, row: int) -> int:
    """Draw the class of a retrial, with weights (number in orbit) × `entry[row]`.

    Returns NOBODY if every weight is zero. Reservoir sampling does this in one pass.
    """
    total, kind = 0.0, NOBODY
    for other in range(orbit_source.orbit.size):
        waiting = orbit_source.orbit[other] + pool.streams[other]["losses"]
        weight = waiting * orbit_source.entry[row, other] if waiting >= 1.0 else 0.0
        total += weight
        draw = next_uniform(pool.random)
        if draw * total < weight:
            kind = other
    return kind


@step
def _retry(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    events: EventList,
    kind: int,
    node: int,
    now: float,
) -> None:
    """Offer a retrial to a node as a new arrival, and schedule its service if that starts now."""
    who = arrive(pool, kind, now)
    queue = choose(tables.split, kind * (pool.room.size + 1) + node, next_bits(pool.random))
    schedule_next(
        tables, timing, pool, events, who, offer(tables, pool, who, node, queue, now), now
    )


@kernel
def advance_saturated(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    events: EventList,
    recording: Recording,
    orbit_source: EndlessOrbit,
    steps: int,
) -> int:
    """As `events.advance_events`, with retrials from an endless orbit, which count as arrivals.

    `tables.policy` must be LOST.
    """
    # `last` is the number of nodes for a classical orbit, and 0 for a constant-rate one.
    system, last = pool.system[0], orbit_source.entry.shape[0] - 1
    now = system["clock"]
    while steps > 0 and not events.state[BUFFER_LOW] and system["free"] != NOBODY:
        steps, kind, node = steps - 1, NOBODY, NOBODY
        if orbit_source.due[0] * JUST_AFTER < events.time[ROOT]:
            now, kind = orbit_source.due[0], _draw_class(pool, orbit_source, last)
            orbit_source.due[0] += draw_duration(timing, events, timing.mean.size - 1)
            row = tables.classes * (pool.room.size + 1) + max(kind, 0)
            node = choose(tables.moves, row, next_bits(pool.random))
        else:
            now, first = earliest_time(pool, events), events.who[ROOT]
            if last and orbit_source.orbit.size > 1:
                # A place stays free if no class that retries there has anyone in orbit. Check the
                # nodes in rotation, so that such a place is filled later.
                node = steps % last
            if last and first >= 0 and pool.customers[first]["queue"] >= 0:
                node = pool.queues[pool.customers[first]["queue"]]["node"]
            handle_first(tables, timing, pool, events, recording, now)
            if node != NOBODY and pool.room[node]:
                kind = _draw_class(pool, orbit_source, node)
        if kind != NOBODY:
            orbit_source.orbit[kind] -= 1.0
            orbit_source.sent[0] += 1.0
            _retry(tables, timing, pool, events, kind, node, now)
    system["clock"] = now
    return steps


@kernel
def renewed_cycles(services: Floats, gaps: Floats, retrials: Floats) -> tuple[float, float]:
    """Returns the busy time and the total time of system Σ⁽¹⁾ of Avrachenkov 2016.

    It is a single server at which the interarrival time starts afresh at each departure. A cycle is
    one service, and then an idle period that ends at the next arrival (`gaps`) or retrial.
    """
    busy = idle = 0.0
    for cycle in range(services.size):
        busy += services[cycle]
        idle += min(gaps[cycle], retrials[cycle])
    return busy, busy + idle
