"""The events to come in a simulation, and the durations that set their times.

The event list is a binary heap of customers' next departures or retrials, and classes' arrivals.
Durations of mean 1 come from buffers that the caller refills, one for each distinct distribution.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import step
from fastqn.kernels.records import at
from fastqn.kernels.simd import one_if

# No event takes more durations than this from a buffer.
RESERVE = 3
# Entries of `Agenda.state`: events on the heap, whether a buffer is low, and moments recorded.
SIZE, LOW, RECORDED = range(3)


class Timing(NamedTuple):
    """The buffer and the mean time of each queue's services, each class's arrivals, the orbit."""

    buffer: Ints
    mean: Floats


class Agenda(NamedTuple):
    """The heap's `who` is a customer, or −1 − class. `used` counts each buffer's durations."""

    state: Ints
    time: Floats
    who: NDArray[np.int32]
    next_arrival: Floats
    durations: Floats
    used: Ints


@step
def draw_duration(timing: Timing, agenda: Agenda, source: int) -> float:
    buffer = at(timing.buffer[at(source)])
    used = agenda.used[buffer]
    agenda.used[buffer] = used + 1
    if used + RESERVE >= agenda.durations.shape[1]:
        agenda.state[LOW] = 1
    duration: float = agenda.durations[buffer, at(used)] * timing.mean[at(source)]
    return duration


@step
def _rise(agenda: Agenda, place: int, time: float, who: int) -> None:
    while place > 0 and time < agenda.time[at((place - 1) >> 1)]:
        parent = (place - 1) >> 1
        agenda.time[at(place)] = agenda.time[at(parent)]
        agenda.who[at(place)] = agenda.who[at(parent)]
        place = parent
    agenda.time[at(place)], agenda.who[at(place)] = time, who


@step
def schedule(agenda: Agenda, time: float, who: int) -> None:
    agenda.state[SIZE] += 1
    _rise(agenda, agenda.state[SIZE] - 1, time, who)


@step
def replace_first(agenda: Agenda, time: float, who: int) -> None:
    """Sink the gap to a leaf, which needs no unpredictable branch, and rise from there.

    Unused places hold infinity, so an only child is chosen over its missing sibling.
    """
    place, child = 0, 1
    while child < agenda.state[SIZE]:
        child += one_if(agenda.time[at(child + 1)] < agenda.time[at(child)])
        agenda.time[at(place)] = agenda.time[at(child)]
        agenda.who[at(place)] = agenda.who[at(child)]
        place, child = child, 2 * child + 1
    _rise(agenda, place, time, who)


@step
def remove_first(agenda: Agenda) -> None:
    agenda.state[SIZE] -= 1
    last = at(agenda.state[SIZE])
    time, agenda.time[last] = agenda.time[last], math.inf
    replace_first(agenda, time, agenda.who[last])
