"""The future event list of a simulation, kept as a tournament tree.

Each owner of an event has a leaf with that event's time, and every other entry repeats the earlier
of its two children. To set, move or cancel an event is one pass from its leaf to the root, with no
unpredictable branch. The first few owners, whose events are the most frequent, are under one child
of the root, where that pass is short. The customers are under the other.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import step
from fastqn.kernels.records import at
from fastqn.kernels.simd import pick

# The position of the earliest event.
ROOT = 1


class EventList(NamedTuple):
    """The tree, in the parallel arrays `time` and `who`.

    An owner's leaf is at its number plus an offset: `customer_offset` from `first_customer` on,
    and `other_offset` before. `keys` is the memory of `time` read as integers, which are in the
    same order and compare faster.
    """

    time: Floats
    keys: Ints
    who: Ints
    first_customer: int
    other_offset: int
    customer_offset: int


def new_event_list(times: Floats, first_customer: int) -> EventList:
    """The tree for owners with these times. The customers among them must be a power of two."""
    width, customers = 1 << (first_customer - 1).bit_length(), times.size - first_customer
    time = np.full(4 * max(width, customers), math.inf)
    who, owners = np.zeros(time.size, np.int64), np.arange(times.size)
    offsets = 2 * width, 3 * customers - first_customer
    leaves = owners + np.where(owners < first_customer, *offsets)
    time[leaves], who[leaves] = times, owners
    for begin, size in (3 * customers, customers), (2 * width, width), (2, 2):
        while size > 1:
            begin, size = begin // 2, size // 2
            parents = np.arange(begin, begin + size)
            winners = 2 * parents + (time[2 * parents + 1] < time[2 * parents])
            time[parents], who[parents] = time[winners], who[winners]
    return EventList(time, time.view(np.int64), who, first_customer, *offsets)


@step
def schedule(events: EventList, time: float, who: int) -> None:
    """Set the time of an owner's next event, in place of any earlier one. Infinity cancels it."""
    offset = events.customer_offset if who >= events.first_customer else events.other_offset
    place, one = at(who + offset), at(1)
    events.time[place] = time
    key, winner = events.keys[place], events.who[place]
    while place > one:
        rival = events.keys[place ^ one]
        winner = pick(rival < key, events.who[place ^ one], winner)
        key, place = pick(rival < key, rival, key), place >> one
        events.keys[place], events.who[place] = key, winner
