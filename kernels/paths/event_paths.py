"""Sample paths of any network, by the customer core.

When a rate changes, what is left of each time that it governs is stretched in proportion.
"""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.customers.draws import draw_position, draw_share
from fastqn.kernels.customers.lists import free_record
from fastqn.kernels.customers.nodes import admit, choose_queue, route, serve_next
from fastqn.kernels.customers.orbit import end_stall, join_orbit, retrial_source, schedule_orbit
from fastqn.kernels.customers.pending import pending_time
from fastqn.kernels.customers.state import (
    ARRIVALS,
    FIRST_ARRIVALS,
    LEFT_DELIVERED,
    LEFT_LOST,
    NOBODY,
    TIE_BREAKS,
    Replication,
    cancel_event,
    change_queue,
    is_supplied,
    next_time,
    pass_time,
    set_event,
)
from fastqn.kernels.customers.steps import handle_event, new_customer
from fastqn.kernels.customers.timeouts import start_deadline
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.paths import records
from fastqn.kernels.paths.records import MOMENT, PATH, PLACED, PathPlan, PathTotals

_SHORTFALL, _ONSET = range(2)
# A path is in a storm while its shortfall is above this many customers.
STORM_SHORTFALL = 30
# An event that precedes a moment only by rounding comes after it, as one at that moment does.
_ROUNDING = float(TIE_BREAKS[-1])


class PathStart(NamedTuple):
    """What the customer core needs for a path, besides the plan.

    Attributes:
        nodes: The node of each customer who is present at the start, or −1 for the orbit.
        weights: Their cumulative chances of each class, by node.
        shared_room: The places of each node that are not reserved, at the start.
        means: For each row of the timetable, the mean time of each source in `Draws`.
        first_gaps: By class, a sample of the time to its first arrival, in mean interarrival times.
        tokens: The budget at the start.
        storm: The present path's shortfall (see `_follow_storm`), and when it was last 0.
    """

    nodes: Ints
    weights: Floats
    shared_room: Ints
    means: Floats
    first_gaps: Floats
    tokens: float
    storm: Floats


@step
def _empty(run: Replication, plan: PathPlan, start: PathStart) -> None:
    """Start a path, with nobody present and the model's own values."""
    table, system = plan.timetable, run.system[0]
    system["clock"], system["tokens"], system["first_free"] = 0.0, start.tokens, NOBODY
    system["rounding"] = start.storm[_SHORTFALL] = start.storm[_ONSET] = 0.0
    system["orbit_size"] = system["wasted"] = run.stall.state[0]["stalled"] = 0
    for who in range(run.customers.size - 1, -1, -1):
        owner = run.customers[who]
        cancel_event(run.events, owner, who)
        owner["rounding"] = 0.0
        if who >= run.events.first_customer:
            free_record(run.customers, system, who)
            continue
        owner["later"], owner["earlier"] = who, who
        if owner["state"] == ARRIVALS:
            run.stall.orbiting[owner["kind"]] = 0
            kind = owner["kind"]
            gap = start.first_gaps[kind, draw_position(run.draws, start.first_gaps.shape[1])]
            if not run.draws.law[run.queues.size + kind]:
                gap = -math.log(draw_share(run.draws))
            owner["target"] = route(run, kind, run.room.size)
            set_event(run.events, owner, who, gap * start.means[0, run.queues.size + kind], 0.0)
    for node in range(run.room.size):
        run.room[node], run.shared_room[node] = table.buffer[0, node], start.shared_room[node]
    for index in range(run.queues.size):
        queue = run.queues[index]
        queue["servers"] = queue["wanted"] = table.servers[0, index]
        queue["number"] = 0
    for source in range(run.draws.mean.size):
        run.draws.mean[source] = start.means[0, source]


@step
def _place(run: Replication, weights: Floats, node: int) -> None:
    """At time 0, add a customer who begins an attempt at a node, or for −1 has failed once."""
    kind, drawn = 0, draw_share(run.draws) * weights[-1]
    while kind < weights.size - 1 and drawn >= weights[kind]:
        kind += 1
    who = new_customer(run, kind, 0.0)
    if node < 0:
        join_orbit(run, who, 0.0)
    else:
        start_deadline(run, run.timeouts, who, 0.0)
        admit(run, who, choose_queue(run, kind, node), 0.0)


@step
def _change(run: Replication, plan: PathPlan, means: Floats, row: int, now: float) -> None:
    """Apply a row of the timetable. `_staff` then gives any new servers their customers."""
    table = plan.timetable
    for who in range(run.customers.size):
        owner = run.customers[who]
        if owner["due"] < math.inf:
            old = pending_time(run, owner, run.draws.mean)[1]
            new = pending_time(run, owner, means)[1]
            if new != old:
                due = now + max(owner["due"] - now, 0.0) * (new / old)
                set_event(run.events, owner, who, due, now)
    for source in range(means.size):
        run.draws.mean[source] = means[source]
    for node in range(run.room.size):
        added = table.buffer[row, node] - table.buffer[row - 1, node]
        run.room[node] += added
        run.shared_room[node] += added
    for index in range(run.queues.size):
        queue = run.queues[index]
        change_queue(queue, now, 0)
        queue["wanted"] = table.servers[row, index]
        queue["servers"] = min(queue["number"], queue["servers"])
    if run.stall.state[0]["stalled"]:
        end_stall(run)


@step
def _staff(run: Replication, now: float) -> bool:
    """Bring every queue up to the servers that it wants. False if the durations ran out first."""
    for queue in run.queues:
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
    system, point = run.system[0], records.next_point(plan, moment)
    flows, delay = totals.flows[point], run.draws.mean[retrial_source(run)]
    for kind in range(run.streams.size):
        stream = run.streams[kind]
        flows[records.NEW_CUSTOMERS] += stream["arrivals"]
        flows[records.RETRIES] += stream["retried"] + run.stall.area[kind] / delay
        flows[records.DELIVERIES] += stream["exits"]
        flows[records.LOSSES] += stream["losses"]
        flows[records.DELIVERED_AGES] += stream["delivered_time"]
        flows[records.LOST_AGES] += stream["lost_time"]
        stream["arrivals"] = stream["retried"] = stream["exits"] = stream["losses"] = 0.0
        stream["delivered_time"] = stream["lost_time"] = run.stall.area[kind] = 0.0
    for queue in run.queues:
        column = records.FIRST_NODE + 2 * queue["node"]
        flows[column] += queue["started"] - queue["late"]
        flows[column + 1] += queue["started"] + queue["abandoned"] + queue["cancelled"]
        queue["late"] = queue["started"] = queue["abandoned"] = queue["cancelled"] = 0.0
    if plan.point[moment] >= 0:
        path, held, size = totals.progress[PATH], 0, run.room.size
        for row in range(size + 3):
            number = buffer[row] - run.room[row] if row < size else held
            held += number * (row < size)
            if row > size:
                number = system["orbit_size"] + system["wasted"] * (row == size + 2)
            records.record_number(plan, totals, path, point, row, number)


@step
def _follow_storm(storm: Floats, orbit_growth: int, left_as: int, now: float) -> None:
    """Keep the shortfall: the customers lost or added to the orbit, less those delivered.

    It is held between 0 and twice the level of a storm (Page's cumulative sum test).
    """
    if storm[_SHORTFALL] == 0.0:
        storm[_ONSET] = now
    change = orbit_growth + int(left_as == LEFT_LOST) - int(left_as == LEFT_DELIVERED)
    storm[_SHORTFALL] = min(max(storm[_SHORTFALL] + change, 0.0), 2.0 * STORM_SHORTFALL)


@step
def _backlog(run: Replication, plan: PathPlan) -> int:
    """The backlog, or more than the level while an attempt from the last change may time out."""
    backlog: int = run.system[0]["orbit_size"] + run.system[0]["wasted"]
    for kind in range(run.streams.size if backlog <= plan.level else 0):
        oldest = run.customers[run.customers[FIRST_ARRIVALS + run.streams.size + kind]["later"]]
        last = (plan.time[plan.watched] + run.timeouts.limit[kind]) * _ROUNDING  # type: ignore[union-attr]
        if oldest["deadline"] <= last and oldest["deadline"] < math.inf:
            return plan.level + 1
    return backlog


@kernel
def follow_event_paths(
    run: Replication, plan: PathPlan, totals: PathTotals, start: PathStart, steps: int
) -> None:
    """Take up to `steps` steps, or until supplies run out or every path has ended."""
    progress, system, row = totals.progress, run.system[0], -1
    while steps > 0 and is_supplied(run) and progress[PATH] < totals.recovery.size:
        if progress[PLACED] < start.nodes.size:
            if progress[PLACED] < 0:
                _empty(run, plan, start)
            else:
                node = start.nodes[progress[PLACED]]
                _place(run, start.weights[node], node)
            progress[PLACED], steps, row = progress[PLACED] + 1, steps - 1, 0
            continue
        schedule_orbit(run, system["clock"])
        if not _staff(run, system["clock"]):
            return
        moment = progress[MOMENT]
        row = records.row_in_force(plan, moment) if row < 0 else row
        point = records.next_point(plan, moment)
        now, end = next_time(run), plan.time[moment]
        while now * _ROUNDING < end:
            if steps == 0 or not is_supplied(run):
                return
            pass_time(run, now)
            # The retrials are those who join the orbit, less its growth.
            waiting, system["left_as"] = system["orbit_size"], 0
            handle_event(run, now)
            totals.flows[point, records.RETRIES] -= system["orbit_size"] - waiting
            if system["left_as"]:
                records.record_age(totals, point, system["left_as"] - 1, system["left_age"])
            _follow_storm(start.storm, system["orbit_size"] - waiting, system["left_as"], now)
            if totals.progress[records.WATCHED]:
                records.watch(plan, totals, _backlog(run, plan), now)
            steps, now = steps - 1, next_time(run)
        if not is_supplied(run):
            return
        pass_time(run, end)
        _record(run, plan, totals, moment, plan.timetable.buffer[row])
        if plan.row[moment] >= 0:
            row = plan.row[moment]
            _change(run, plan, start.means[row], row, end)
        if moment + 1 == plan.time.size and start.storm[_SHORTFALL] > STORM_SHORTFALL:
            totals.collapse[progress[PATH]] = start.storm[_ONSET]
        records.pass_moment(plan, totals, _backlog(run, plan))
        steps -= steps > 0
