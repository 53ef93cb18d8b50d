"""Sample paths of finite sources, by the steps of their simulator."""

from fastqn.kernels.arrays import Ints, Sources
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.paths import records
from fastqn.kernels.paths.records import MOMENT, PATH, PLACED, PathPlan, PathTotals
from fastqn.kernels.simulation.random_bits import next_uniform
from fastqn.kernels.simulation.sources import (
    NO_EVENT,
    REQUEST_TREE,
    RETRIAL_TREE,
    SERVICE_TREE,
    Population,
    move_source,
    next_event,
    set_rates,
)


@step
def _sources(plan: PathPlan, size: Ints, row: int, servers: int) -> Sources:
    table = plan.timetable
    return Sources(
        table.arrival_rate[row], table.service_rate[row], table.retrial_rate[row], size, servers
    )


@step
def _begin(population: Population, plan: PathPlan, size: Ints) -> None:
    """Let sources chosen at random make requests, of which only the first find a server."""
    whole, idle, busy = population.whole[0], 0, plan.start[0]
    whole["clock"], whole["orbit"], whole["busy"] = 0.0, 0, 0
    for index in range(size.size):
        population.groups[index]["orbit"] = population.groups[index]["busy"] = 0
        idle += size[index]
    for placed in range(busy + plan.start[records.ORBITING_NOW]):
        chosen, index = int(next_uniform(population.random) * (idle - placed)), -1
        while chosen >= 0:
            group, index = population.groups[index + 1], index + 1
            chosen -= size[index] - group["orbit"] - group["busy"]
        move_source(_sources(plan, size, 0, busy), population, REQUEST_TREE, index, 0.0)


@step
def _follow(
    sources: Sources, population: Population, plan: PathPlan, totals: PathTotals, steps: int
) -> int:
    """Go on to the next moment. Returns the steps left, which are 0 unless it was reached."""
    whole, moment = population.whole[0], totals.progress[MOMENT]
    point = records.next_point(plan, moment)
    flows = totals.flows[point]
    for left in range(steps, 0, -1):
        doomed = population.trees[RETRIAL_TREE, 1] * (whole["busy"] >= sources.servers)
        before = whole["clock"]
        tree, age = next_event(sources, population, plan.time[moment])
        flows[records.RETRIES] += doomed * (whole["clock"] - before) + (tree == RETRIAL_TREE)
        if tree == NO_EVENT:
            return left
        flows[records.NEW_CUSTOMERS] += tree == REQUEST_TREE
        if tree == SERVICE_TREE:
            flows[records.DELIVERIES] += 1.0
            flows[records.DELIVERED_AGES] += age
            records.record_age(totals, point, 0, age)
        records.watch(plan, totals, whole["orbit"], whole["clock"])
    return 0


@kernel
def follow_source_paths(
    population: Population, size: Ints, plan: PathPlan, totals: PathTotals, steps: int
) -> None:
    """Take up to `steps` steps, or until every path has ended."""
    progress, whole = totals.progress, population.whole[0]
    row = records.row_in_force(plan, progress[MOMENT])
    while steps > 0 and progress[PATH] < totals.recovery.size:
        moment, begins = progress[MOMENT], progress[PLACED] < 0
        if begins:
            _begin(population, plan, size)
            progress[PLACED], row = 0, 0
        sources = _sources(plan, size, row, plan.timetable.servers[row, 0])
        if begins or plan.row[moment - 1] >= 0:
            for leaf in range(3 * size.size):
                set_rates(sources, population, leaf % 3, leaf // 3)
            steps = max(steps - size.size, 1)
        steps = _follow(sources, population, plan, totals, steps) - 1
        if steps < 0:
            return
        for place in range(4 * (plan.point[moment] >= 0)):
            number = whole["busy"] if place < 2 else whole["orbit"]
            records.record_number(plan, totals, progress[PATH], plan.point[moment], place, number)
        row = max(plan.row[moment], row)
        records.pass_moment(plan, totals, whole["orbit"])
