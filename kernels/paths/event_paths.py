"""Sample paths of any network, by the event-driven simulator of attempts.

When a rate changes, what is left of each time that it governs is stretched in proportion.
"""

import math

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.paths import records
from fastqn.kernels.paths.records import (
    MOMENT,
    PATH,
    PLACED,
    PathPlan,
    PathTotals,
    next_point,
    pass_moment,
    record_age,
    record_number,
    watch,
)
from fastqn.kernels.simulation.attempt_pool import AWAITING_RETRIAL, BEING_SERVED
from fastqn.kernels.simulation.attempts import (
    handle_event,
    place_customer,
    schedule_orbit,
    serve_next,
)
from fastqn.kernels.simulation.customer_pool import NOBODY, change_queue
from fastqn.kernels.simulation.event_list import (
    FIRST_ARRIVALS,
    WHOLE_ORBIT,
    draw_duration,
    schedule,
)
from fastqn.kernels.simulation.events import JUST_AFTER
from fastqn.kernels.simulation.random_bits import next_uniform
from fastqn.kernels.simulation.replication import (
    Replication,
    is_supplied,
    next_time,
    pass_time,
    set_event,
)

# The mean time that stands for a rate of 0. What is left of an interarrival time survives it.
_NEVER = 1e250


@step
def _mean(rate: float) -> float:
    return 1.0 / max(rate, 1.0 / _NEVER)


@step
def _empty(run: Replication, plan: PathPlan) -> None:
    """Start a path, with nobody present and the model's own values."""
    pool, events, table, system = run.pool, run.events, plan.timetable, run.pool.system[0]
    for who in range(-events.due.size, pool.customers.size):
        if who < 0:
            set_event(run, who, math.inf, 1.0)
            continue
        if events.time[events.first_customer + who] < math.inf:
            schedule(events, math.inf, who)
        pool.customers[who]["next"] = who + 1 if who + 1 < pool.customers.size else NOBODY
    system["clock"], system["tokens"], pool.stall.state[0]["stalled"] = (
        0.0,
        run.retries.budget[0],
        0,
    )
    system["free"] = system["orbit_size"] = system["wasted"] = 0
    for node in range(pool.room.size):
        pool.room[node] = table.buffer[0, node]
    for node in range(run.free.size):
        run.free[node] = table.buffer[0, node]
    for index in range(run.sharing.reserved.size):
        run.free[pool.queues[index]["node"]] -= run.sharing.reserved[index]
    for index in range(pool.queues.size):
        queue, run.timing.mean[index] = pool.queues[index], _mean(table.service_rate[0, index])
        queue["number"], queue["servers"], queue["wanted"] = (
            0,
            table.servers[0, index],
            table.servers[0, index],
        )
    run.timing.mean[-1] = _mean(table.retrial_rate[0, 0])
    for kind in range(pool.streams.size):
        run.deadlines[kind]["first"] = run.deadlines[kind]["last"] = NOBODY
        pool.stall.orbiting[kind] = 0
        run.timing.mean[pool.queues.size + kind] = _mean(table.arrival_rate[0, kind])


@step
def _begin(run: Replication, plan: PathPlan, nodes: Ints, weights: Floats, placed: int) -> None:
    """Take one step of a path's start: a class's first arrival, or one customer who is present."""
    classes, random = run.pool.streams.size, run.pool.random
    if placed < 0:
        _empty(run, plan)
    elif placed < classes:
        # A stream that is not Poisson starts at a random point of an interarrival time.
        source = run.pool.queues.size + placed
        share = next_uniform(random) if run.timing.distribution[source] else 1.0
        gap = share * draw_duration(run.timing, run.events, source)
        set_event(run, FIRST_ARRIVALS - placed, gap, JUST_AFTER)
    else:
        own, kind = weights[nodes[placed - classes]], 0
        drawn = next_uniform(random) * own[classes - 1]
        while kind < classes - 1 and drawn >= own[kind]:
            kind += 1
        place_customer(run, kind, nodes[placed - classes])


@step
def _stretch(
    run: Replication, who: int, due: float, now: float, factor: float, shift: float
) -> None:
    if factor != 1.0 and due < math.inf:
        set_event(run, who, now + max(due - now, 0.0) * factor, shift)


@step
def _change(run: Replication, plan: PathPlan, row: int, now: float) -> None:
    """Apply a row of the timetable. `_staff` then gives any new servers their customers."""
    pool, events, table, means = run.pool, run.events, plan.timetable, run.timing.mean
    delay, cap = _mean(table.retrial_rate[row, 0]), run.retries.max_delay[0]
    for who in range(pool.customers.size):
        customer = pool.customers[who]
        if events.time[events.first_customer + who] == math.inf:
            continue
        if customer["state"] == BEING_SERVED:
            factor = _mean(table.service_rate[row, customer["queue"]]) / means[customer["queue"]]
            _stretch(run, who, customer["due"], now, factor, 1.0)
        elif customer["state"] == AWAITING_RETRIAL:
            factor = min(customer["work"] * delay, cap) / min(customer["work"] * means[-1], cap)
            _stretch(run, who, customer["due"], now, factor, JUST_AFTER)
    _stretch(run, WHOLE_ORBIT, events.due[0], now, delay / means[-1], JUST_AFTER)
    means[-1] = delay
    for kind in range(pool.streams.size):
        source, mean = pool.queues.size + kind, _mean(table.arrival_rate[row, kind])
        _stretch(
            run, FIRST_ARRIVALS - kind, events.due[1 + kind], now, mean / means[source], JUST_AFTER
        )
        means[source] = mean
    for node in range(pool.room.size):
        pool.room[node] += table.buffer[row, node] - table.buffer[row - 1, node]
    for node in range(run.free.size):
        run.free[node] += table.buffer[row, node] - table.buffer[row - 1, node]
    for index in range(pool.queues.size):
        queue, means[index] = pool.queues[index], _mean(table.service_rate[row, index])
        change_queue(queue, now, 0)
        queue["wanted"], queue["servers"] = (
            table.servers[row, index],
            min(queue["number"], queue["servers"]),
        )
    if pool.stall.state[0]["stalled"]:
        pool.stall.state[0]["stalled"] = 0
        schedule_orbit(run, now)


@step
def _staff(run: Replication, now: float) -> bool:
    """Bring every queue up to the servers that it wants. False if the durations ran out first."""
    for queue in run.pool.queues:
        while queue["servers"] < min(queue["wanted"], queue["number"]):
            if not is_supplied(run):
                return False
            serve_next(run, queue, now)
            queue["servers"] += 1
        queue["servers"] = max(queue["servers"], queue["wanted"])
    return True


@step
def _record(
    run: Replication, plan: PathPlan, totals: PathTotals, moment: int, buffer: Ints
) -> None:
    """Move the counts so far to their interval, and record the numbers present at a point."""
    pool, system, point = run.pool, run.pool.system[0], next_point(plan, moment)
    flows = totals.flows[point]
    for kind in range(pool.streams.size):
        stream = pool.streams[kind]
        flows[records.NEW_CUSTOMERS] += stream["arrivals"]
        flows[records.RETRIES] += stream["retried"] + pool.stall.area[kind] / run.timing.mean[-1]
        flows[records.DELIVERIES] += stream["exits"]
        flows[records.LOSSES] += stream["losses"]
        flows[records.DELIVERED_AGES] += stream["delivered_time"]
        flows[records.LOST_AGES] += stream["lost_time"]
        stream["arrivals"] = stream["retried"] = stream["exits"] = stream["losses"] = 0.0
        stream["delivered_time"] = stream["lost_time"] = pool.stall.area[kind] = 0.0
    for queue in pool.queues:
        column = records.FIRST_NODE + 2 * queue["node"]
        flows[column] += queue["in_time"]
        flows[column + 1] += queue["started"] + queue["abandoned"] + queue["cancelled"]
        queue["in_time"] = queue["started"] = queue["abandoned"] = queue["cancelled"] = 0.0
    if plan.point[moment] >= 0:
        path, held, size = totals.progress[PATH], 0, pool.room.size
        for row in range(size + 3):
            number = buffer[row] - pool.room[row] if row < size else held
            held += number * (row < size)
            if row > size:
                number = system["orbit_size"] + system["wasted"] * (row == size + 2)
            record_number(plan, totals, path, point, row, number)


@step
def _row_in_force(plan: PathPlan, moment: int) -> int:
    """The row of the timetable before any change at this moment."""
    while moment > 0 and plan.row[moment - 1] < 0:
        moment -= 1
    return int(plan.row[moment - 1]) if moment else 0


@kernel
def follow_event_paths(
    run: Replication, plan: PathPlan, totals: PathTotals, nodes: Ints, weights: Floats, steps: int
) -> None:
    """Take up to `steps` steps, or until supplies run out or every path has ended.

    `nodes` has the node of each customer present at the start, or −1 for the orbit. `weights` has
    their cumulative chances of each class, by node.
    """
    progress, system, row = totals.progress, run.pool.system[0], -1
    while steps > 0 and is_supplied(run) and progress[PATH] < totals.recovery.size:
        if progress[PLACED] < run.pool.streams.size + nodes.size:
            _begin(run, plan, nodes, weights, progress[PLACED])
            progress[PLACED], steps, row = progress[PLACED] + 1, steps - 1, 0
            continue
        if not _staff(run, system["clock"]):
            return
        moment = progress[MOMENT]
        row, point = _row_in_force(plan, moment) if row < 0 else row, next_point(plan, moment)
        now, end = next_time(run), plan.time[moment]
        while now < end:
            if steps == 0 or not is_supplied(run):
                return
            pass_time(run, now)
            # The retrials are those who join the orbit, less its growth.
            waiting, system["left_as"] = system["orbit_size"], 0
            handle_event(run, now)
            totals.flows[point, records.RETRIES] -= system["orbit_size"] - waiting
            if system["left_as"]:
                record_age(totals, point, system["left_as"] - 1, system["left_age"])
            watch(plan, totals, system["orbit_size"] + system["wasted"], now)
            steps, now = steps - 1, next_time(run)
        if not is_supplied(run):
            return
        pass_time(run, end)
        _record(run, plan, totals, moment, plan.timetable.buffer[row])
        if plan.row[moment] >= 0:
            row = plan.row[moment]
            _change(run, plan, row, end)
        pass_moment(plan, totals, system["orbit_size"] + system["wasted"])
        steps -= steps > 0
