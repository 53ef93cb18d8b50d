"""A network whose orbit is endless, which is a network with losses and one more source.

A constant-rate orbit sends a stream of retrials whatever happens. A classical one fills at once any
place that comes free in a node that retrials enter.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.agenda import LOW, Agenda, Timing, draw_duration, schedule
from fastqn.kernels.arrays import Floats
from fastqn.kernels.customers import NOBODY, Crowd, arrive, offer
from fastqn.kernels.events import JUST_AFTER, Watch, first_time, handle_first, own_event
from fastqn.kernels.generators import next_bits
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.sampling import Plan, choose


class Flood(NamedTuple):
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
def _draw_class(crowd: Crowd, flood: Flood, row: int) -> int:
    """In proportion to the retrials that each sends there; NOBODY if none does."""
    total, kind = 0.0, NOBODY
    for other in range(flood.orbit.size):
        waiting = flood.orbit[other] + crowd.streams[other]["losses"]
        weight = waiting * flood.entry[row, other] if waiting >= 1.0 else 0.0
        total += weight
        draw = float(np.int64(next_bits(crowd.random) >> np.uint64(11))) * 2.0**-53
        if draw * total < weight:
            kind = other
    return kind


@step
def _retry(
    plan: Plan, timing: Timing, crowd: Crowd, agenda: Agenda, kind: int, node: int, now: float
) -> None:
    who = arrive(crowd, kind, now)
    queue = choose(plan.split, kind * (crowd.room.size + 1) + node, next_bits(crowd.random))
    time = own_event(
        plan, timing, crowd, agenda, who, offer(plan, crowd, who, node, queue, now), now
    )
    if time < math.inf:
        schedule(agenda, time, who)


@kernel
def advance(
    plan: Plan, timing: Timing, crowd: Crowd, agenda: Agenda, watch: Watch, flood: Flood, steps: int
) -> int:
    """As `events.advance`, with a plan that loses the blocked. Retrials count as arrivals."""
    system, last = crowd.system[0], flood.entry.shape[0] - 1
    now = system["clock"]
    while steps > 0 and not agenda.state[LOW] and system["free"] != NOBODY:
        steps, kind, node = steps - 1, NOBODY, NOBODY
        if flood.due[0] * JUST_AFTER < agenda.time[0]:
            now, kind = flood.due[0], _draw_class(crowd, flood, last)
            flood.due[0] += draw_duration(timing, agenda, timing.mean.size - 1)
            row = plan.classes * (crowd.room.size + 1) + max(kind, 0)
            node = choose(plan.moves, row, next_bits(crowd.random))
        else:
            now, first = first_time(crowd, agenda), agenda.who[0]
            if last and flood.orbit.size > 1:
                # A place left free while a class had nobody in orbit is filled in its turn.
                node = steps % last
            if last and first >= 0 and crowd.customers[first]["queue"] >= 0:
                node = crowd.queues[crowd.customers[first]["queue"]]["node"]
            handle_first(plan, timing, crowd, agenda, watch, now)
            if node != NOBODY and crowd.room[node]:
                kind = _draw_class(crowd, flood, node)
        if kind != NOBODY:
            flood.orbit[kind] -= 1.0
            flood.sent[0] += 1.0
            _retry(plan, timing, crowd, agenda, kind, node, now)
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
