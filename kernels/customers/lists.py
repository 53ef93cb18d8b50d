"""The lists that hold customers: free records, waiting lines, deadlines and the orbit's ring.

Every change takes constant time, in a network of any size.
"""

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.jit import step
from fastqn.kernels.records import Record, Records, at
from fastqn.kernels.simd import one_if


@step
def take_record(customers: Records, system: Record) -> int:
    who: int = system["first_free"]
    system["first_free"] = customers[at(who)]["next"]
    return who


@step
def free_record(customers: Records, system: Record, who: int) -> None:
    customers[at(who)]["next"], system["first_free"] = system["first_free"], who


@step
def join_line(customers: Records, queue: Record, who: int) -> None:
    """Append a customer who is already counted in the queue's number."""
    # There is no branch to mispredict. If the line was empty its `tail` is stale, so the customer
    # becomes the head, and the link is written harmlessly to its own record.
    first = one_if(queue["number"] == queue["servers"] + 1)
    customers[at(queue["tail"] + first * (who - queue["tail"]))]["next"] = who
    queue["head"] += first * (who - queue["head"])
    customers[at(who)]["previous"], queue["tail"] = queue["tail"], who


@step
def leave_line(customers: Records, queue: Record, who: int) -> None:
    before, after = customers[at(who)]["previous"], customers[at(who)]["next"]
    if who == queue["head"]:
        queue["head"] = after
    elif who == queue["tail"]:
        queue["tail"] = before
    else:
        customers[at(before)]["next"], customers[at(after)]["previous"] = after, before


@step
def add_deadline(customers: Records, timer: int, who: int) -> None:
    """A class's timeout is constant, so the newest attempt has the last deadline."""
    last = customers[at(timer)]["earlier"]
    customers[at(who)]["earlier"], customers[at(who)]["later"] = last, timer
    customers[at(last)]["later"] = customers[at(timer)]["earlier"] = who


@step
def drop_deadline(customers: Records, who: int) -> None:
    before, after = customers[at(who)]["earlier"], customers[at(who)]["later"]
    customers[at(before)]["later"], customers[at(after)]["earlier"] = after, before


@step
def join_ring(ring: NDArray[np.int32], system: Record, who: int) -> None:
    """Append a customer who is not yet counted in the orbit's size."""
    ring[at((system["orbit_head"] + system["orbit_size"]) & (ring.size - 1))] = who


@step
def leave_ring(ring: NDArray[np.int32], system: Record, position: int) -> int:
    """Take out the customer at this position, and fill the gap from the head."""
    head, wrap = system["orbit_head"], ring.size - 1
    who: int = ring[at((head + position) & wrap)]
    ring[at((head + position) & wrap)], system["orbit_head"] = ring[at(head)], (head + 1) & wrap
    return who
