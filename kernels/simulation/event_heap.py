"""The future event list of a simulation, and the random durations that set the events' times.

The list is a heap, with four children to a parent, of service completions, retrials, and the next
arrival of each class.
Durations are drawn in advance, with mean 1, into one buffer for each distinct distribution. The
caller refills the buffers.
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
# Entries of `EventHeap.state`: the number of events on the heap, whether a buffer needs refilling,
# and how many of the times in `events.Recording.snapshot_times` have been recorded.
HEAP_SIZE, BUFFER_LOW, RECORDED = range(3)
# The heap's arrays have this many unused positions at least, since children are read in fours.
SPARE = 4


class Timing(NamedTuple):
    """For each source of durations, the buffer that it draws from and its mean.

    The sources are each queue's service times, then each class's interarrival times, and last the
    orbit's retrial times.
    """

    distribution: Ints
    mean: Floats


class EventHeap(NamedTuple):
    """The heap, in the parallel arrays `time` and `who`, and the buffers of durations.

    `who` is a customer's index, or −1 − k for an arrival of class k. `time` may be shifted slightly
    to break ties, so `next_arrival` keeps the true time of each class's next arrival. Each row of
    `durations` is a buffer, and `used` counts the values taken from it. `keys` is the memory of
    `time` read as integers, which are in the same order and compare faster.
    """

    state: Ints
    time: Floats
    keys: Ints
    who: NDArray[np.int32]
    next_arrival: Floats
    durations: Floats
    used: Ints


@step
def draw_duration(timing: Timing, heap: EventHeap, source: int) -> float:
    """The next duration of a source in `Timing`. Sets BUFFER_LOW if its buffer is running out."""
    distribution = at(timing.distribution[at(source)])
    used = heap.used[distribution]
    heap.used[distribution] = used + 1
    if used + RESERVE >= heap.durations.shape[1]:
        heap.state[BUFFER_LOW] = 1
    duration: float = heap.durations[distribution, at(used)] * timing.mean[at(source)]
    return duration


@step
def _rise(heap: EventHeap, place: int, time: float, who: int) -> None:
    """Sift an event up from the vacant position `place` to where it belongs."""
    while place > 0 and time < heap.time[at((place - 1) >> 2)]:
        parent = (place - 1) >> 2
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
    """Replace the earliest event with a new one.

    The vacancy at the root is moved down to a leaf, which needs no unpredictable branch, and the
    new event is sifted up from there. Unused positions hold infinity, so a missing child is never
    chosen.
    """
    place, child, keys, size = 0, 1, heap.keys, heap.state[HEAP_SIZE]
    while child < size:
        first, second = keys[at(child)], keys[at(child + 1)]
        third, fourth = keys[at(child + 2)], keys[at(child + 3)]
        left, right = one_if(second < first), 2 + one_if(fourth < third)
        child += left ^ ((left ^ right) & -one_if(min(third, fourth) < min(first, second)))
        keys[at(place)], heap.who[at(place)] = keys[at(child)], heap.who[at(child)]
        place, child = child, 4 * child + 1
    _rise(heap, place, time, who)


@step
def remove_first(heap: EventHeap) -> None:
    heap.state[HEAP_SIZE] -= 1
    last = at(heap.state[HEAP_SIZE])
    time, heap.time[last] = heap.time[last], math.inf
    replace_first(heap, time, heap.who[last])
