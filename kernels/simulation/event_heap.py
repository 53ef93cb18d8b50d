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
# Entries of `EventHeap.state`: events on the heap, whether a buffer is low, and moments recorded.
HEAP_SIZE, BUFFER_LOW, RECORDED = range(3)


class Timing(NamedTuple):
    """The buffer and the mean time of each queue's services, each class's arrivals, the orbit."""

    buffer: Ints
    mean: Floats


class EventHeap(NamedTuple):
    """The heap's `who` is a customer, or −1 − class. `used` counts each buffer's durations."""

    state: Ints
    time: Floats
    who: NDArray[np.int32]
    next_arrival: Floats
    durations: Floats
    used: Ints


@step
def draw_duration(timing: Timing, heap: EventHeap, source: int) -> float:
    buffer = at(timing.buffer[at(source)])
    used = heap.used[buffer]
    heap.used[buffer] = used + 1
    if used + RESERVE >= heap.durations.shape[1]:
        heap.state[BUFFER_LOW] = 1
    duration: float = heap.durations[buffer, at(used)] * timing.mean[at(source)]
    return duration


@step
def _rise(heap: EventHeap, place: int, time: float, who: int) -> None:
    while place > 0 and time < heap.time[at((place - 1) >> 1)]:
        parent = (place - 1) >> 1
        heap.time[at(place)] = heap.time[at(parent)]
        heap.who[at(place)] = heap.who[at(parent)]
        place = parent
    heap.time[at(place)], heap.who[at(place)] = time, who


@step
def schedule(heap: EventHeap, time: float, who: int) -> None:
    heap.state[HEAP_SIZE] += 1
    _rise(heap, heap.state[HEAP_SIZE] - 1, time, who)


@step
def replace_first(heap: EventHeap, time: float, who: int) -> None:
    """Sink the gap to a leaf, which needs no unpredictable branch, and rise from there.

    Unused places hold infinity, so an only child is chosen over its missing sibling.
    """
    place, child = 0, 1
    while child < heap.state[HEAP_SIZE]:
        child += one_if(heap.time[at(child + 1)] < heap.time[at(child)])
        heap.time[at(place)] = heap.time[at(child)]
        heap.who[at(place)] = heap.who[at(child)]
        place, child = child, 2 * child + 1
    _rise(heap, place, time, who)


@step
def remove_first(heap: EventHeap) -> None:
    heap.state[HEAP_SIZE] -= 1
    last = at(heap.state[HEAP_SIZE])
    time, heap.time[last] = heap.time[last], math.inf
    replace_first(heap, time, heap.who[last])
