"""The future event list of a simulation, and the random durations that set the events' times.

The list is a tournament tree. Each customer has a leaf with the time of its next event, and so have
each class's arrivals and the orbit. Every other entry repeats the earlier of its two children. To
set, move or cancel an event is one pass from its leaf to the root, with no unpredictable branch.
The customers are under one child of the root, and the other leaves, being few, under the other.

Durations are drawn in advance, with mean 1, into one buffer for each distinct distribution. The
caller refills the buffers.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import step
from fastqn.kernels.records import at
from fastqn.kernels.simd import pick

# No event takes more durations than this from a buffer.
RESERVE = 4
# The entry of `EventList.state` that says whether a buffer needs refilling.
BUFFER_LOW = 0
# The position of the earliest event.
ROOT = 1
# The owner of the orbit's event. The arrivals of class k are FIRST_ARRIVALS − k.
WHOLE_ORBIT, FIRST_ARRIVALS = -1, -2


class Timing(NamedTuple):
    """For each source of durations, the buffer that it draws from and its mean.

    The sources are each queue's service times, then each class's interarrival times, and last the
    orbit's retrial times.
    """

    distribution: Ints
    mean: Floats


class EventList(NamedTuple):
    """The tree, in the parallel arrays `time` and `who`, and the buffers of durations.

    `who` is an event's owner: a customer's index, or a negative number. The customers' leaves start
    at `first_customer`, and the others end just before `end_of_others`. `time` may be shifted
    slightly to break ties, so `due[-1 - who]` keeps the true time for each of those others.
    `entering` has the queue that each class's next arrival will go to. `keys`
    is the memory of `time` read as integers, which are in the same order and compare faster. Each
    row of `durations` is a buffer, and `used` counts the values taken from it.
    """

    state: Ints
    time: Floats
    keys: Ints
    who: Ints
    first_customer: int
    end_of_others: int
    due: Floats
    entering: Ints
    durations: Floats
    used: Ints


def new_tree(others: Floats, customers: Floats) -> dict[str, Any]:
    """The tree's fields, for leaves with these times. The customers are a power of two."""
    width = 1 << (others.size - 1).bit_length()
    time = np.full(4 * max(width, customers.size), math.inf)
    who = np.zeros(time.size, np.int64)
    first, end = 3 * customers.size, 3 * width
    time[first : first + customers.size], time[end - others.size : end] = customers, others
    who[first : first + customers.size] = np.arange(customers.size)
    who[end - others.size : end] = np.arange(-others.size, 0)
    for begin, size in (first, customers.size), (end - width, width), (2, 2):
        while size > 1:
            begin, size = begin // 2, size // 2
            parents = np.arange(begin, begin + size)
            winners = 2 * parents + (time[2 * parents + 1] < time[2 * parents])
            time[parents], who[parents] = time[winners], who[winners]
    keys = time.view(np.int64)
    return {"time": time, "keys": keys, "who": who, "first_customer": first, "end_of_others": end}


@step
def draw_duration(timing: Timing, events: EventList, source: int) -> float:
    """The next duration of a source in `Timing`. Sets BUFFER_LOW if its buffer is running out."""
    distribution = at(timing.distribution[at(source)])
    used = events.used[distribution]
    events.used[distribution] = used + 1
    if used + RESERVE >= events.durations.shape[1]:
        events.state[BUFFER_LOW] = 1
    duration: float = events.durations[distribution, at(used)] * timing.mean[at(source)]
    return duration


@step
def schedule(events: EventList, time: float, who: int) -> None:
    """Set the time of an owner's next event, in place of any earlier one. Infinity cancels it."""
    place, one = at(who + (events.first_customer if who >= 0 else events.end_of_others)), at(1)
    events.time[place] = time
    key, winner = events.keys[place], events.who[place]
    while place > one:
        rival = events.keys[place ^ one]
        winner = pick(rival < key, events.who[place ^ one], winner)
        key, place = pick(rival < key, rival, key), place >> one
        events.keys[place], events.who[place] = key, winner
