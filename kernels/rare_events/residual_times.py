"""Draws every pending time of a replication afresh, given how long it has run already.

Copies of a path that shared their next events would all rise or all fall together.
"""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import routine, step
from fastqn.kernels.records import at
from fastqn.kernels.simulation.attempt_pool import AWAITING_RETRIAL, BEING_SERVED, IN_LINE
from fastqn.kernels.simulation.attempts import RUNS_OUT
from fastqn.kernels.simulation.event_list import FIRST_ARRIVALS, WHOLE_ORBIT, schedule
from fastqn.kernels.simulation.events import JUST_AFTER, draw_queue
from fastqn.kernels.simulation.random_bits import next_uniform
from fastqn.kernels.simulation.replication import Replication

# Times that differ by less than this share of the clock are simultaneous.
_SAME_TIME = 2.0**-44


class Hazards(NamedTuple):
    """Each distribution, at a mean of 1, as the corners of a line of −log P(X > x) against x.

    Those of distribution k run from `start[k]` up to `start[k + 1]`. The first, which is the
    exponential distribution, has none.
    """

    start: Ints
    hazard: Floats
    value: Floats


@routine
def _interpolate(point: float, known: Floats, wanted: Floats) -> float:
    """Where `known` repeats a value, the last of its corners is taken."""
    low, high = 0, known.size - 1
    if point >= known[high]:
        return float(wanted[high])
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if known[at(middle)] <= point else (low, middle)
    share = (point - known[low]) / (known[high] - known[low])
    return float(wanted[low] + share * (wanted[high] - wanted[low]))


@routine
def draw_beyond(hazards: Hazards, law: int, age: float, uniform: float) -> float:
    """A value of a distribution, given that it exceeds `age`."""
    if law == 0:
        return age - math.log(uniform)
    first, end = hazards.start[law], hazards.start[law + 1]
    hazard, value = hazards.hazard[first:end], hazards.value[first:end]
    survived = _interpolate(age, value, hazard)
    return max(_interpolate(survived - math.log(uniform), hazard, value), age)


@step
def _redrawn(
    run: Replication, hazards: Hazards, began: float, due: float, law: int, mean: float
) -> float:
    """An event that is due at this very moment stays so."""
    later = run.pool.system[0]["clock"] * (1.0 + _SAME_TIME)
    if due <= later:
        return due
    return began + mean * draw_beyond(
        hazards, law, (later - began) / mean, next_uniform(run.pool.random)
    )


@routine
def redraw_events(run: Replication, hazards: Hazards) -> None:
    """Redraw every service with its route, and every patience, retrial and arrival."""
    pool, events, timing = run.pool, run.events, run.timing
    last, rows = timing.mean.size - 1, pool.room.size + 1
    for who in range(pool.customers.size):
        if events.time[at(events.first_customer + who)] == math.inf:
            continue
        customer = pool.customers[at(who)]
        index, kind = customer["queue"], customer["kind"]
        if customer["state"] == BEING_SERVED:
            law, mean, shift = timing.distribution[index], timing.mean[index], 1.0
            row = kind * rows + pool.queues[index]["node"]
            customer["next"] = draw_queue(run.tables, pool, kind, row)
        elif customer["state"] == IN_LINE:
            node = pool.queues[index]["node"]
            law, mean, shift = (
                run.patience_timing.distribution[node],
                run.patience_timing.mean[node],
                RUNS_OUT,
            )
        elif customer["state"] == AWAITING_RETRIAL:
            mean = min(customer["work"] * timing.mean[last], run.retries.max_delay[0])
            law, shift = timing.distribution[last], JUST_AFTER
        else:
            continue
        customer["due"] = _redrawn(run, hazards, customer["began"], customer["due"], law, mean)
        schedule(events, customer["due"] * shift, who)
    for owner in range(FIRST_ARRIVALS - run.tables.classes + 1, 0):
        slot, source = -1 - owner, pool.queues.size + FIRST_ARRIVALS - owner
        if events.due[slot] < math.inf:
            law, mean = timing.distribution[source], timing.mean[source]
            if owner == WHOLE_ORBIT:
                retrying = min(pool.system[0]["orbit_size"], pool.stall.most_retrying)
                law, mean = timing.distribution[last], timing.mean[last] / retrying
            events.due[slot] = _redrawn(run, hazards, run.began[slot], events.due[slot], law, mean)
            schedule(events, events.due[slot] * JUST_AFTER, owner)
