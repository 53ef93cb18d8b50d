"""Draws every pending time of a replication afresh, given how long it has run already.

Copies of a path that shared their next events would all rise or all fall together.
"""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.customers.draws import draw_share
from fastqn.kernels.customers.nodes import route
from fastqn.kernels.customers.pending import pending_time
from fastqn.kernels.customers.state import ARRIVALS, BEING_SERVED, NOBODY, Replication, set_event
from fastqn.kernels.jit import routine
from fastqn.kernels.records import at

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


@routine
def redraw_events(run: Replication, hazards: Hazards) -> None:
    """Redraw every service and arrival with its route, and every patience and retrial."""
    later = run.system[0]["clock"] * (1.0 + _SAME_TIME)
    for who in range(run.customers.size):
        owner = run.customers[at(who)]
        if owner["due"] == math.inf:
            continue
        served = owner["state"] == BEING_SERVED
        if served or (owner["state"] == ARRIVALS and owner["target"] != NOBODY):
            node = run.queues[owner["queue"]]["node"] if served else run.room.size
            owner["target"] = route(run, owner["kind"], node)
        (law, mean), began = pending_time(run, owner, run.draws.mean), owner["began"]
        # An event that is due at this very moment stays so.
        if mean > 0.0 and owner["due"] > later:
            time = draw_beyond(hazards, law, (later - began) / mean, draw_share(run.draws))
            set_event(run.events, owner, who, began + mean * time, began)
