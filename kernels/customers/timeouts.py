"""The deadlines of attempts, and what becomes of an attempt that misses its own.

The timeouts of a class come in the order of their attempts, so they share one timer. The timer is
not moved when an attempt ends in time, and finds out when it fires whether it is too early.
"""

import math

from fastqn.kernels.arrays import Timeouts
from fastqn.kernels.customers.lists import add_deadline, drop_deadline, free_record, take_record
from fastqn.kernels.customers.nodes import leave_server, leave_unserved
from fastqn.kernels.customers.state import (
    BEING_SERVED,
    FIRST_ARRIVALS,
    IN_LINE,
    NOBODY,
    Replication,
    cancel_event,
    set_event,
    time_after,
)
from fastqn.kernels.jit import step
from fastqn.kernels.records import at


@step
def start_deadline(run: Replication, timeouts: Timeouts | None, who: int, now: float) -> None:
    if timeouts is None:
        return
    customer = run.customers[at(who)]
    customer["work"], customer["wasted"] = 0.0, 0
    limit = timeouts.limit[at(customer["kind"])]
    customer["deadline"], customer["deadline_rounding"] = time_after(run, now, limit)
    if customer["deadline"] < math.inf:
        timer = FIRST_ARRIVALS + run.streams.size + customer["kind"]
        add_deadline(run.customers, timer, who)
        if run.customers[at(timer)]["due"] == math.inf:
            set_event(run.events, run.customers[at(timer)], timer, customer["deadline"], now)


@step
def end_deadline(
    run: Replication, timeouts: Timeouts | None, who: int, exits: bool, now: float
) -> bool:
    """Account for an attempt that has ended. False if it was wasted, and so has no customer."""
    if timeouts is None:
        return True
    system, attempt = run.system[0], run.customers[at(who)]
    stream = run.streams[at(attempt["kind"])]
    stream["work"] += attempt["work"]
    stream["wasted_work"] += attempt["work"] if attempt["wasted"] or not exits else 0.0
    if attempt["deadline"] < math.inf:
        drop_deadline(run.customers, who)
    if attempt["wasted"]:
        system["wasted"] -= 1
        system["wasted_area"] += now
        cancel_event(run.events, attempt, who)
        free_record(run.customers, system, who)
    return not attempt["wasted"]


@step
def _leave_attempt_behind(run: Replication, who: int, now: float) -> int:
    """The attempt keeps its record and is wasted. Returns the customer's new record."""
    system, attempt = run.system[0], run.customers[at(who)]
    who = take_record(run.customers, system)
    customer = run.customers[at(who)]
    customer["born"], customer["kind"] = attempt["born"], attempt["kind"]
    customer["retrials"], customer["deadline"] = attempt["retrials"], math.inf
    customer["work"], customer["wasted"], attempt["wasted"] = 0.0, 0, 1
    customer["unstarted"], attempt["unstarted"] = attempt["unstarted"], 0
    system["wasted"] += 1
    system["wasted_area"] -= now
    return who


@step
def time_out(run: Replication, timeouts: Timeouts | None, timer: int, now: float) -> int:
    """Handle a class's timer. Returns the customer whose attempt has failed, or NOBODY."""
    if timeouts is None:
        return NOBODY
    own, failed = run.customers[at(timer)], NOBODY
    attempt = run.customers[at(own["later"])]
    if attempt["deadline"] <= now:
        failed, attempt["deadline"] = own["later"], math.inf
        run.system[0]["rounding"] = attempt["deadline_rounding"]
        drop_deadline(run.customers, failed)
        run.streams[at(own["kind"])]["timeouts"] += 1.0
        if not timeouts.cancel[at(own["kind"])]:
            failed = _leave_attempt_behind(run, failed, now)
        elif attempt["state"] == BEING_SERVED:
            leave_server(run, attempt, now)
        elif attempt["state"] == IN_LINE:
            run.queues[at(attempt["queue"])]["cancelled"] += 1.0
            leave_unserved(run, failed, now)
    set_event(run.events, own, timer, run.customers[at(own["later"])]["deadline"], now)
    return failed
