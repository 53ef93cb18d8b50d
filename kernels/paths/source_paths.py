"""Sample paths of finite sources, by drawing each next event from the present rates."""

import math
from typing import NamedTuple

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
from fastqn.kernels.simulation.random_bits import Words, next_uniform

# What a source is doing.
_THINKING, _RETRYING, _SERVED = range(3)


class SourcePaths(NamedTuple):
    """The state of one path.

    `number` has the sources in each state, by group. A group's requests are in `born` from `first`
    of that group on: those in the orbit in row 0, and those in service in row 1. `clock` has the
    time, and the row of the timetable.
    """

    size: Ints
    first: Ints
    number: Ints
    born: Floats
    clock: Floats
    random: Words


@step
def _move(state: SourcePaths, group: int, source: int, target: int, now: float) -> float:
    """Move one of a group's sources, chosen at random. Returns the time of its request."""
    born, first = now, state.first[group]
    state.number[source, group] -= 1
    if source != _THINKING:
        own, last = state.born[source - 1], first + state.number[source, group]
        chosen = first + int(next_uniform(state.random) * (state.number[source, group] + 1))
        born, own[chosen] = own[chosen], own[last]
    if target != _THINKING:
        state.born[target - 1, first + state.number[target, group]] = born
    state.number[target, group] += 1
    return born


@step
def _total(numbers: Ints) -> int:
    total = 0
    for number in numbers:
        total += number
    return total


@step
def _begin(state: SourcePaths, plan: PathPlan) -> None:
    state.clock[0] = state.clock[1] = 0.0
    for group in range(state.size.size):
        state.number[_THINKING, group] = state.size[group]
        state.number[_RETRYING, group] = state.number[_SERVED, group] = 0
    for placed in range(plan.start[0] + plan.start[records.ORBITING_NOW]):
        chosen, group = int(next_uniform(state.random) * _total(state.number[_THINKING])), 0
        while chosen >= state.number[_THINKING, group]:
            chosen, group = chosen - state.number[_THINKING, group], group + 1
        _move(state, group, _THINKING, _SERVED if placed < plan.start[0] else _RETRYING, 0.0)


@step
def _rate(state: SourcePaths, plan: PathPlan, doing: int, group: int) -> float:
    table, row = plan.timetable, int(state.clock[1])
    rates = table.arrival_rate if doing == _THINKING else table.retrial_rate
    return float(
        state.number[doing, group] * (table.service_rate if doing == _SERVED else rates)[row, group]
    )


@step
def _step(state: SourcePaths, plan: PathPlan, totals: PathTotals, point: int, end: float) -> bool:
    """Do the next event, or go to `end` and return False. Doomed retrials are only counted."""
    groups, flows, total, doomed = state.size.size, totals.flows[point], 0.0, 0.0
    full = _total(state.number[_SERVED]) >= plan.timetable.servers[int(state.clock[1]), 0]
    for event in range(3 * groups):
        rate = _rate(state, plan, event // groups, event % groups)
        skipped = full and event // groups == _RETRYING
        total, doomed = total + rate * (not skipped), doomed + rate * skipped
    now = min(state.clock[0] - math.log(next_uniform(state.random)) / total, end) if total else end
    flows[records.RETRIES] += doomed * (now - state.clock[0])
    state.clock[0], left, chosen = now, next_uniform(state.random) * total, 0
    if now == end:
        return False
    for event in range(3 * groups):
        rate = _rate(state, plan, event // groups, event % groups)
        if left >= 0.0 and rate > 0.0 and not (full and event // groups == _RETRYING):
            chosen, left = event, left - rate
    doing = chosen // groups
    target = _THINKING if doing == _SERVED else _RETRYING if full else _SERVED
    age = now - _move(state, chosen % groups, doing, target, now)
    flows[records.DELIVERIES if doing == _SERVED else records.NEW_CUSTOMERS + doing] += 1.0
    if doing == _SERVED:
        flows[records.DELIVERED_AGES] += age
        record_age(totals, point, 0, age)
    watch(plan, totals, _total(state.number[_RETRYING]), now)
    return True


@kernel
def follow_source_paths(state: SourcePaths, plan: PathPlan, totals: PathTotals, steps: int) -> None:
    """Take up to `steps` steps, or until every path has ended."""
    progress = totals.progress
    while steps > 0 and progress[PATH] < totals.recovery.size:
        moment, steps = progress[MOMENT], steps - 1
        if progress[PLACED] < 0:
            _begin(state, plan)
            progress[PLACED] = 0
        if _step(state, plan, totals, next_point(plan, moment), plan.time[moment]):
            continue
        busy, waiting = _total(state.number[_SERVED]), _total(state.number[_RETRYING])
        for row in range(4 * (plan.point[moment] >= 0)):
            record_number(
                plan, totals, progress[PATH], plan.point[moment], row, busy if row < 2 else waiting
            )
        state.clock[1] = max(plan.row[moment], state.clock[1])
        pass_moment(plan, totals, waiting)
