"""Event-driven simulation of customers who give up, back off, abandon and time out.

Each record has one event of its own: the end of its service, of its patience or of its delay in the
orbit. The timeouts of a class come in the order of their attempts, so they share one event. That
event is not moved when an attempt ends in time, and finds out when it fires whether it is too
early.
"""

import math

from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import Record, at
from fastqn.kernels.simulation.alias_tables import choose
from fastqn.kernels.simulation.attempt_pool import (
    ADMITTED,
    AWAITING_RETRIAL,
    BEING_SERVED,
    IN_LINE,
    IN_TRANSIT,
    LEFT_DELIVERED,
    LEFT_LOST,
    add_deadline,
    drop_deadline,
    join_line,
    leave_line,
)
from fastqn.kernels.simulation.customer_pool import (
    NOBODY,
    arrive,
    change_queue,
    depart,
    join_orbit,
    leave_orbit,
    pick_retrying,
)
from fastqn.kernels.simulation.event_list import (
    FIRST_ARRIVALS,
    ROOT,
    WHOLE_ORBIT,
    draw_duration,
    schedule,
)
from fastqn.kernels.simulation.events import (
    JUST_AFTER,
    MOVE_ON,
    another_service_ends,
    draw_queue,
    record_departure,
)
from fastqn.kernels.simulation.histogram import DELIVERED_TIMES, LOST_TIMES
from fastqn.kernels.simulation.random_bits import next_bits, next_uniform
from fastqn.kernels.simulation.replication import (
    Replication,
    is_supplied,
    next_time,
    pass_time,
    refusal,
    set_event,
)
from fastqn.kernels.simulation.stalled_orbit import stall_if_full

# Of simultaneous events, patience and deadlines run out after services end and before arrivals.
RUNS_OUT = (MOVE_ON + JUST_AFTER) / 2
# A bucket this near to a whole token has one, so that ten refills of 0.1 make one.
_ONE_TOKEN = 1 - 1e-9
_MOST_GROWTH = 1e100


@step
def _timer_of(run: Replication, kind: int) -> int:
    return FIRST_ARRIVALS - run.tables.classes - kind


@step
def _start_service(run: Replication, who: int, now: float) -> None:
    pool, customer = run.pool, run.pool.customers[at(who)]
    index, kind = customer["queue"], customer["kind"]
    queue = pool.queues[at(index)]
    queue["started"], queue["last_start"] = queue["started"] + 1.0, now
    queue["waited"] += now - customer["entered"]
    latest = customer["entered"] + run.patience.target_wait[at(queue["node"])]
    queue["in_time"] += now <= latest * MOVE_ON
    customer["state"] = BEING_SERVED
    customer["work"] -= now
    set_event(run, who, now + draw_duration(run.timing, run.events, index), 1.0)
    customer["next"] = draw_queue(
        run.tables, pool, kind, kind * (pool.room.size + 1) + queue["node"]
    )


@step
def serve_next(run: Replication, queue: Record, now: float) -> None:
    following = queue["head"]
    leave_line(run.pool, queue, following)
    _start_service(run, following, now)


@step
def schedule_orbit(run: Replication, now: float) -> None:
    """Draw the time of a pooled orbit's next retrial afresh."""
    retrying, due = min(run.pool.system[0]["orbit_size"], run.pool.stall.most_retrying), math.inf
    if retrying > 0 and not run.pool.stall.state[0]["stalled"]:
        due = now + draw_duration(run.timing, run.events, run.timing.mean.size - 1) / retrying
    set_event(run, WHOLE_ORBIT, due, JUST_AFTER)


@step
def _depart(run: Replication, who: int, now: float, delivered: bool) -> None:
    pool, system = run.pool, run.pool.system[0]
    depart(pool, who, now, delivered)
    record_departure(run.recording, pool, who, now, DELIVERED_TIMES if delivered else LOST_TIMES)
    system["left_age"] = now - pool.customers[at(who)]["born"]
    system["left_as"] = LEFT_DELIVERED if delivered else LEFT_LOST
    schedule(run.events, math.inf, who)


@step
def _leave_node(run: Replication, who: int, now: float) -> None:
    """Free the place of a customer who is in service or in line."""
    pool, customer = run.pool, run.pool.customers[at(who)]
    queue = pool.queues[at(customer["queue"])]
    if customer["state"] == IN_LINE:
        leave_line(pool, queue, who)
    else:
        customer["work"] += now
        if queue["servers"] > queue["wanted"]:
            change_queue(queue, now, 0)
            queue["servers"] -= 1
        elif queue["number"] > queue["servers"]:
            serve_next(run, queue, now)
    if run.free.size:
        run.free[at(queue["node"])] += queue["number"] > run.sharing.reserved[at(customer["queue"])]
    change_queue(queue, now, -1)
    if pool.stall.state[0]["stalled"] and pool.stall.is_retried[queue["node"]]:
        pool.stall.state[0]["stalled"] = False
        schedule_orbit(run, now)
    queue["left"] += 1.0
    pool.room[at(queue["node"])] += 1
    visits = pool.visits[at(customer["kind"] * pool.room.size + queue["node"])]
    visits["served"] += 1.0
    visits["time"] += now - customer["entered"]


@step
def _wait_in_orbit(run: Replication, who: int, now: float) -> None:
    customer, last = run.pool.customers[at(who)], run.timing.mean.size - 1
    join_orbit(run.pool, who, now)
    customer["state"] = AWAITING_RETRIAL
    if run.pooled:
        schedule(run.events, math.inf, who)
        if run.pool.system[0]["orbit_size"] <= run.pool.stall.most_retrying:
            schedule_orbit(run, now)
        return
    growth = customer["work"] = customer["growth"]
    capped = min(growth, run.retries.max_delay[0] / run.timing.mean[last])
    set_event(run, who, now + capped * draw_duration(run.timing, run.events, last), JUST_AFTER)
    customer["growth"] = min(growth * run.retries.backoff[0], _MOST_GROWTH)


@step
def _retry_or_leave(run: Replication, who: int, now: float) -> None:
    """What a customer does when its attempt has failed."""
    pool, failures, customer = run.pool, run.retries, run.pool.customers[at(who)]
    made, system = customer["retrials"], pool.system[0]
    chance = failures.persistence[at(min(made, failures.persistence.size - 1))]
    allowed = made < failures.max_retrials[0] and system["tokens"] >= _ONE_TOKEN
    if allowed and (chance == 1.0 or next_uniform(pool.random) < chance):
        system["tokens"] -= 1.0
        pool.streams[at(customer["kind"])]["retried"] += 1.0
        _wait_in_orbit(run, who, now)
    else:
        _depart(run, who, now, False)


@step
def _end_attempt(run: Replication, who: int, now: float, exits: bool) -> None:
    """End an attempt that is in no node, because it `exits` the network or else has failed."""
    pool, system, customer = run.pool, run.pool.system[0], run.pool.customers[at(who)]
    stream = pool.streams[at(customer["kind"])]
    stream["work"] += customer["work"]
    stream["wasted_work"] += customer["work"] if customer["wasted"] or not exits else 0.0
    if customer["deadline"] < math.inf:
        drop_deadline(pool.customers, run.deadlines[at(customer["kind"])], who)
    if customer["wasted"]:
        system["wasted"] -= 1
        system["wasted_area"] += now
        customer["next"], system["free"] = system["free"], who
        schedule(run.events, math.inf, who)
    elif exits:
        budget = run.retries.budget
        system["tokens"] = min(system["tokens"] + budget[1], budget[0])
        _depart(run, who, now, True)
    else:
        _retry_or_leave(run, who, now)


@step
def _begin_attempt(run: Replication, who: int, now: float) -> None:
    customer = run.pool.customers[at(who)]
    kind = customer["kind"]
    customer["work"], customer["wasted"] = 0.0, 0
    customer["deadline"] = now + run.timeouts.limit[at(kind)]
    if customer["deadline"] < math.inf:
        add_deadline(run.pool.customers, run.deadlines[at(kind)], who)
        if run.events.due[at(-1 - _timer_of(run, kind))] == math.inf:
            set_event(run, _timer_of(run, kind), customer["deadline"], RUNS_OUT)


@step
def _offer(run: Replication, who: int, index: int, now: float) -> bool:
    """Offer an attempt to a queue. False if it is blocked."""
    pool, customer, queue = run.pool, run.pool.customers[at(who)], run.pool.queues[at(index)]
    node = at(queue["node"])
    visits = pool.visits[at(customer["kind"] * pool.room.size + queue["node"])]
    visits["offered"] += 1.0
    queue["offered"] += 1.0
    why = refusal(run, index)
    if why != ADMITTED:
        visits["blocked"] += 1.0
        queue["blocked"] += 1.0
        pool.system[0]["refuser"], pool.system[0]["refusal"] = index, why
        return False
    if run.free.size:
        run.free[node] -= queue["number"] >= run.sharing.reserved[at(index)]
    pool.room[node] -= 1
    customer["entered"], customer["queue"] = now, index
    change_queue(queue, now, 1)
    if queue["number"] <= queue["servers"]:
        _start_service(run, who, now)
        return True
    join_line(pool, queue, who)
    patient = run.patience.abandonment_rate[node] == 0.0
    patience = math.inf if patient else draw_duration(run.patience_timing, run.events, node)
    set_event(run, who, now + patience, RUNS_OUT)
    return True


@step
def _time_out(run: Replication, kind: int, now: float) -> int:
    """Handle a class's timer. Returns an attempt that it cancelled and that must end, or NOBODY."""
    pool, ends, system, cancelled = run.pool, run.deadlines[at(kind)], run.pool.system[0], NOBODY
    who = ends["first"]
    if who != NOBODY and pool.customers[at(who)]["deadline"] <= now:
        attempt = pool.customers[at(who)]
        drop_deadline(pool.customers, ends, who)
        attempt["deadline"] = math.inf
        pool.streams[at(kind)]["timeouts"] += 1.0
        if run.timeouts.cancel[at(kind)]:
            pool.queues[at(attempt["queue"])]["cancelled"] += attempt["state"] == IN_LINE
            if attempt["state"] != IN_TRANSIT:
                _leave_node(run, who, now)
            cancelled = who
        else:
            # The attempt keeps this record, and its customer goes on in a new one.
            cancelled = system["free"]
            customer = pool.customers[at(cancelled)]
            system["free"] = customer["next"]
            customer["born"], customer["growth"] = attempt["born"], attempt["growth"]
            customer["kind"], customer["retrials"] = kind, attempt["retrials"]
            customer["work"], customer["wasted"], customer["deadline"] = 0.0, 0, math.inf
            attempt["wasted"] = 1
            system["wasted"] += 1
            system["wasted_area"] -= now
    due = math.inf if ends["first"] == NOBODY else pool.customers[at(ends["first"])]["deadline"]
    set_event(run, _timer_of(run, kind), due, RUNS_OUT)
    return cancelled


@step
def _next_retrial(run: Replication, owner: int, now: float) -> int:
    """Take the customer who retries from the orbit. `owner` is that of the event."""
    pool, who = run.pool, owner
    if owner == WHOLE_ORBIT:
        who = pick_retrying(pool, min(pool.system[0]["orbit_size"], pool.stall.most_retrying))
    leave_orbit(pool, who, now)
    if owner == WHOLE_ORBIT:
        schedule_orbit(run, now)
    pool.customers[at(who)]["retrials"] = min(pool.customers[at(who)]["retrials"], 2**31 - 2) + 1
    return who


@step
def handle_event(run: Replication, now: float) -> None:
    """Carry out the earliest event, which moves one attempt to the queue `target` or fails it."""
    pool, events, tables = run.pool, run.events, run.tables
    who, rows, target = events.who[ROOT], pool.room.size + 1, NOBODY
    of_orbit = who == WHOLE_ORBIT
    state = pool.customers[at(who)]["state"] if who >= 0 else AWAITING_RETRIAL
    if who <= _timer_of(run, 0):
        who = _time_out(run, _timer_of(run, 0) - who, now)
        if who == NOBODY:
            return
    elif state == AWAITING_RETRIAL:
        if who <= FIRST_ARRIVALS:
            kind = FIRST_ARRIVALS - who
            gap = draw_duration(run.timing, events, pool.queues.size + kind)
            set_event(run, who, now + gap, JUST_AFTER)
            who, row = arrive(pool, kind, now), kind * rows + rows - 1
            pool.customers[at(who)]["growth"] = 1.0
        else:
            who = _next_retrial(run, who, now)
            kind = pool.customers[at(who)]["kind"]
            row = tables.classes * rows + kind
        _begin_attempt(run, who, now)
        target = draw_queue(tables, pool, kind, row)
    else:
        customer = pool.customers[at(who)]
        if state != IN_TRANSIT:
            _leave_node(run, who, now)
        if state == IN_LINE:
            pool.queues[at(customer["queue"])]["abandoned"] += 1.0
        else:
            target = customer["next"]
        if state == BEING_SERVED:
            pool.streams[at(customer["kind"])]["services"] += 1.0
            full = target < pool.queues.size and refusal(run, target) != ADMITTED
            if full and another_service_ends(events, who, now):
                customer["state"] = IN_TRANSIT
                set_event(run, who, now, MOVE_ON)
                return
    if target == NOBODY or target == pool.queues.size or not _offer(run, who, target, now):
        if of_orbit:
            stall_if_full(pool.stall, pool.room)
            if pool.stall.state[0]["stalled"]:
                schedule_orbit(run, now)
        _end_attempt(run, who, now, target == pool.queues.size)


@kernel
def advance_attempts(run: Replication, steps: int) -> int:
    """As `events.advance_events`."""
    while steps > 0 and is_supplied(run):
        steps, now = steps - 1, next_time(run)
        pass_time(run, now)
        handle_event(run, now)
    return steps


@step
def place_customer(run: Replication, kind: int, node: int) -> None:
    """At time 0, add a customer who begins an attempt at a node, or for −1 has failed once."""
    pool, who = run.pool, arrive(run.pool, kind, 0.0)
    pool.customers[at(who)]["growth"] = 1.0
    if node < 0:
        _wait_in_orbit(run, who, 0.0)
    else:
        _begin_attempt(run, who, 0.0)
        row = kind * (pool.room.size + 1) + node
        _offer(run, who, choose(run.tables.split, row, next_bits(pool.random)), 0.0)
