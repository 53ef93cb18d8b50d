"""A network whose orbit is endless, which is a network with losses and one more source.

A constant-rate orbit sends a stream of retrials whatever happens. A classical one fills at once any
place that comes free in a node that retrials enter.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.simulation.alias_tables import RoutingTables, choose
from fastqn.kernels.simulation.customer_pool import NOBODY, CustomerPool, arrive, offer
from fastqn.kernels.simulation.event_heap import (
    BUFFER_LOW,
    EventHeap,
    Timing,
    draw_duration,
    schedule,
)
from fastqn.kernels.simulation.events import (
    JUST_AFTER,
    Recording,
    first_time,
    handle_first,
    own_event,
)
from fastqn.kernels.simulation.random_bits import next_bits


class EndlessOrbit(NamedTuple):
    """`orbit`, with the losses counted so far, is each class's customers in orbit. `sent` counts
    retrials, and `due` is the time of a constant-rate orbit's next one.

    `entry` has a row for each node, with the share of each class's retrials that enters it, and a
    last row of ones. It has that row alone for a constant-rate orbit.
    """

    orbit: Floats
    sent: Floats
    due: Floats
    entry: Floats


@step
def _draw_class(pool: CustomerPool, orbit_source: EndlessOrbit, row: int) -> int:
    """In proportion to the retrials that each sends there; NOBODY if none does."""
    total, kind = 0.0, NOBODY
    for other in range(orbit_source.orbit.size):
        waiting = orbit_source.orbit[other] + pool.streams[other]["losses"]
        weight = waiting * orbit_source.entry[row, other] if waiting >= 1.0 else 0.0
        total += weight
        draw = float(np.int64(next_bits(pool.random) >> np.uint64(11))) * 2.0**-53
        if draw * total < weight:
            kind = other
    return kind


@step
def _retry(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    heap: EventHeap,
    kind: int,
    node: int,
    now: float,
) -> None:
    who = arrive(pool, kind, now)
    queue = choose(tables.split, kind * (pool.room.size + 1) + node, next_bits(pool.random))
    time = own_event(
        tables, timing, pool, heap, who, offer(tables, pool, who, node, queue, now), now
    )
    if time < math.inf:
        schedule(heap, time, who)


@kernel
def advance_saturated(
    tables: RoutingTables,
    timing: Timing,
    pool: CustomerPool,
    heap: EventHeap,
    recording: Recording,
    orbit_source: EndlessOrbit,
    steps: int,
) -> int:
    """As `events.advance`, with a plan that loses the blocked. Retrials count as arrivals."""
    system, last = pool.system[0], orbit_source.entry.shape[0] - 1
    now = system["clock"]
    while steps > 0 and not heap.state[BUFFER_LOW] and system["free"] != NOBODY:
        steps, kind, node = steps - 1, NOBODY, NOBODY
        if orbit_source.due[0] * JUST_AFTER < heap.time[0]:
            now, kind = orbit_source.due[0], _draw_class(pool, orbit_source, last)
            orbit_source.due[0] += draw_duration(timing, heap, timing.mean.size - 1)
            row = tables.classes * (pool.room.size + 1) + max(kind, 0)
            node = choose(tables.moves, row, next_bits(pool.random))
        else:
            now, first = first_time(pool, heap), heap.who[0]
            if last and orbit_source.orbit.size > 1:
                # A place left free while a class had nobody in orbit is filled in its turn.
                node = steps % last
            if last and first >= 0 and pool.customers[first]["queue"] >= 0:
                node = pool.queues[pool.customers[first]["queue"]]["node"]
            handle_first(tables, timing, pool, heap, recording, now)
            if node != NOBODY and pool.room[node]:
                kind = _draw_class(pool, orbit_source, node)
        if kind != NOBODY:
            orbit_source.orbit[kind] -= 1.0
            orbit_source.sent[0] += 1.0
            _retry(tables, timing, pool, heap, kind, node, now)
    system["clock"] = now
    return steps


@kernel
def renewed_cycles(services: Floats, gaps: Floats, retrials: Floats) -> tuple[float, float]:
    """One server, with the time to the next arrival drawn afresh at each departure.

    Returns its busy time and the whole time over these cycles.
    """
    busy = idle = 0.0
    for cycle in range(services.size):
        busy += services[cycle]
        idle += min(gaps[cycle], retrials[cycle])
    return busy, busy + idle
