"""One event of the customer core, from a customer's arrival to its departure.

Every event has two halves. The first takes an attempt from where it was: it arrives, retries,
finishes a service, abandons or times out. The second moves it to a queue, or else ends it.
"""

from fastqn.kernels.arrays import Patience
from fastqn.kernels.customers.draws import draw_choice, draw_share, draw_time
from fastqn.kernels.customers.event_list import ROOT
from fastqn.kernels.customers.lists import free_record, take_record
from fastqn.kernels.customers.nodes import (
    admit,
    block,
    choose_queue,
    leave_server,
    leave_unserved,
    refusal,
    route,
)
from fastqn.kernels.customers.orbit import join_orbit, retry, schedule_orbit, tries_again
from fastqn.kernels.customers.state import (
    ADMITTED,
    AWAITING_RETRIAL,
    BEING_SERVED,
    FIRST_ARRIVALS,
    IN_LINE,
    IN_TRANSIT,
    LEFT_DELIVERED,
    LEFT_LOST,
    NOBODY,
    TIE_BREAKS,
    TIMEOUTS,
    Replication,
    cancel_event,
    is_supplied,
    next_time,
    pass_time,
    set_delay,
    set_event,
)
from fastqn.kernels.customers.timeouts import end_deadline, start_deadline, time_out
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import at
from fastqn.kernels.simulation.histogram import DELIVERED_TIMES, LOST_TIMES, RETRIAL_COUNTS, bin_of

# In place of a queue: the target of an attempt that has abandoned or timed out.
_FAILED = -1


@step
def new_customer(run: Replication, kind: int, now: float) -> int:
    who = take_record(run.customers, run.system[0])
    customer = run.customers[at(who)]
    customer["kind"], customer["born"], customer["retrials"] = kind, now, 0
    customer["state"], customer["unstarted"] = IN_TRANSIT, 1
    run.streams[at(kind)]["arrivals"] += 1.0
    return who


@step
def arrive(run: Replication, owner: int, now: float) -> tuple[int, int]:
    """Returns a class's new customer and its queue, and draws the arrival after it.

    A stream's first event, at time 0, has no target and brings NOBODY.
    """
    stream = run.customers[at(owner)]
    kind, target, source = stream["kind"], stream["target"], run.queues.size + stream["kind"]
    gap = draw_time(run.draws, source)
    if target == NOBODY and run.draws.law[source]:
        # Starting at a random point of a gap keeps deterministic streams out of step.
        gap *= draw_share(run.draws)
    set_delay(run, stream, owner, gap, now)
    stream["target"] = route(run, kind, run.room.size)
    return (NOBODY if target == NOBODY else new_customer(run, kind, now)), target


@step
def retrial_node(run: Replication, kind: int) -> int:
    return draw_choice(run.draws, run.tables.moves, run.streams.size * (run.room.size + 1) + kind)


@step
def finish_service(run: Replication, who: int, now: float) -> None:
    customer = run.customers[at(who)]
    leave_server(run, customer, now)
    run.streams[at(customer["kind"])]["services"] += 1.0


@step
def _waits_for_ties(run: Replication, who: int, now: float) -> bool:
    """Hold a served customer in transit if another service ends now, since that may make room."""
    customer = run.customers[at(who)]
    if customer["state"] != BEING_SERVED:
        return False
    cancel_event(run.events, customer, who)
    if run.events.time[ROOT] >= now * TIE_BREAKS[IN_TRANSIT]:
        return False
    customer["state"] = IN_TRANSIT
    set_event(run.events, customer, who, now, now)
    return True


@step
def abandon(run: Replication, patience: Patience | None, who: int, now: float) -> None:
    if patience is not None:
        run.queues[at(run.customers[at(who)]["queue"])]["abandoned"] += 1.0
        leave_unserved(run, who, now)


@step
def depart(run: Replication, who: int, delivered: bool, now: float) -> None:
    system, customer, budget = run.system[0], run.customers[at(who)], run.retries.budget
    stream, age = run.streams[at(customer["kind"])], now - customer["born"]
    if delivered:
        system["tokens"] = min(system["tokens"] + budget[1], budget[0])
        stream["exits"] += 1.0
        stream["delivered_time"] += age
    else:
        stream["losses"] += 1.0
        stream["lost_time"] += age
    system["left_age"], system["left_as"] = age, LEFT_DELIVERED if delivered else LEFT_LOST
    if run.histograms.size:
        row = DELIVERED_TIMES if delivered else LOST_TIMES
        run.histograms[row, bin_of(age * run.per_unit)] += 1.0
        run.histograms[RETRIAL_COUNTS, bin_of(float(customer["retrials"]))] += 1.0
    cancel_event(run.events, customer, who)
    free_record(run.customers, system, who)


@step
def fail(run: Replication, who: int, now: float) -> bool:
    """Send a customer whose attempt has failed to the orbit. False if it gives up instead."""
    system, customer = run.system[0], run.customers[at(who)]
    if not tries_again(run.retries, run.draws, customer["retrials"], system["tokens"]):
        return False
    system["tokens"] -= 1.0
    run.streams[at(customer["kind"])]["retried"] += 1.0
    join_orbit(run, who, now)
    return True


@step
def move(run: Replication, who: int, target: int, now: float) -> None:
    """Offer an attempt that is in no node to its target. It ends unless a queue admits it."""
    exits = target == run.queues.size
    if not exits and target != _FAILED:
        why = refusal(run.sharing, run.room, run.shared_room, run.queues[at(target)], target)
        if why == ADMITTED:
            admit(run, who, target, now)
            return
        if _waits_for_ties(run, who, now):
            return
        block(run, who, target, why)
    if end_deadline(run, run.timeouts, who, exits, now) and (exits or not fail(run, who, now)):
        depart(run, who, exits, now)


@step
def handle_event(run: Replication, now: float) -> None:
    """Carry out the earliest event, and schedule those that it causes."""
    who = owner = run.events.who[ROOT]
    state, target = run.customers[at(owner)]["state"], run.customers[at(owner)]["target"]
    run.system[0]["rounding"] = run.customers[at(owner)]["rounding"]
    # The owner's number is known sooner than its state, which shortens a mispredicted branch.
    if owner <= run.streams.size or state == AWAITING_RETRIAL:
        if FIRST_ARRIVALS <= owner <= run.streams.size:
            who, target = arrive(run, owner, now)
        else:
            who = retry(run, owner, now)
            kind = run.customers[at(who)]["kind"]
            target = choose_queue(run, kind, retrial_node(run, kind))
        if who != NOBODY:
            start_deadline(run, run.timeouts, who, now)
    elif state == BEING_SERVED:
        finish_service(run, owner, now)
    elif state == IN_LINE:
        abandon(run, run.patience, owner, now)
        target = _FAILED
    elif state == TIMEOUTS:
        who, target = time_out(run, run.timeouts, owner, now), _FAILED
    if who != NOBODY:
        move(run, who, target, now)
    schedule_orbit(run, now)


@kernel
def advance_attempts(run: Replication, steps: int) -> int:
    """Simulate up to `steps` events, and return how many remain if supplies run out first."""
    while steps > 0 and is_supplied(run):
        steps, now = steps - 1, next_time(run)
        pass_time(run, now)
        handle_event(run, now)
    return steps
