"""Simulation of a finite-source retrial queue. An event costs O(log G) for G groups of sources.

Three binary sum trees hold the groups' total rates of retrials, services and new requests. A
retrial that finds every server busy changes nothing and is never drawn, so fast retrials cost no
more than slow ones.
"""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Sources
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import Record, Records, at, record
from fastqn.kernels.simd import one_if
from fastqn.kernels.simulation.histogram import DELIVERED_TIMES, ORBIT_SIZES, bin_of
from fastqn.kernels.simulation.random_bits import Words, next_uniform

RETRIAL_TREE, SERVICE_TREE, REQUEST_TREE, NO_EVENT = range(4)
# A group's totals. The areas are time integrals up to the time `changed`. `admitted` counts
# services begun; `waited` and `squares` sum the waits before them and the squares of those waits.
TOTALS = "orbit_area busy_area requests blocked admitted waited squares"
GROUP = record(f"changed {TOTALS}", "first", "orbit busy")
WHOLE = record("clock", "orbit busy")


class Population(NamedTuple):
    """The state and totals of one replication.

    Each row of `trees` is a sum tree: entry k is the sum of entries 2k and 2k + 1, the leaves are
    the groups' rates, and entry 1 is their total.

    `since` holds the times at which unfinished requests were made. Each group owns one entry for
    each of its sources, starting at its `first`. Requests in orbit fill that range from the front,
    and requests in service from the back.

    `histograms` and `per_unit` are as in the customer core's `Replication`.
    """

    random: Words
    whole: Records
    groups: Records
    trees: Floats
    since: Floats
    histograms: Floats
    per_unit: float


@step
def _set_leaf(tree: Floats, group: int, rate: float) -> None:
    """Set a group's rate, and update the sums above it."""
    node = tree.size // 2 + group
    while node > 1:
        tree[at(node)] = rate
        rate += tree[at(node ^ 1)]
        node >>= 1
    tree[1] = rate


@step
def _draw_leaf(tree: Floats, uniform: float) -> int:
    """Draw a group in proportion to its rate, given a uniform random number."""
    node, rest = 1, uniform * tree[1]
    while 2 * node < tree.size:
        left = tree[at(2 * node)]
        right = one_if(rest >= left) & one_if(tree[at(2 * node + 1)] > 0.0)
        node, rest = 2 * node + right, rest - right * left
    return node - tree.size // 2


@step
def _take(since: Floats, place: int, last: int) -> float:
    """Remove and return the entry at `place`, filling the gap with the entry at `last`."""
    taken: float = since[at(place)]
    since[at(place)] = since[at(last)]
    return taken


@step
def set_rates(sources: Sources, population: Population, tree: int, index: int) -> None:
    """Bring a group's leaf in one tree up to date."""
    group = population.groups[at(index)]
    if tree == RETRIAL_TREE:
        rate = sources.retrial_rate[index] * group["orbit"]
    elif tree == SERVICE_TREE:
        rate = sources.service_rate[index] * group["busy"]
    else:
        rate = sources.request_rate[index] * (sources.size[index] - group["orbit"] - group["busy"])
    _set_leaf(population.trees[at(tree)], index, rate)


@step
def move_source(
    sources: Sources, population: Population, tree: int, index: int, now: float
) -> float:
    """Apply a retrial, service completion or request to a group. Returns the request's age."""
    whole, since = population.whole[0], population.since
    group: Record = population.groups[at(index)]
    first, end = group["first"], group["first"] + sources.size[index] - 1
    group["orbit_area"] += (now - group["changed"]) * group["orbit"]
    group["busy_area"] += (now - group["changed"]) * group["busy"]
    group["changed"], born, orbit_change, busy_change = now, now, 0, 0
    if tree == SERVICE_TREE:
        member = int(next_uniform(population.random) * group["busy"])
        born, busy_change = _take(since, end - member, end - group["busy"] + 1), -1
    elif tree == RETRIAL_TREE:
        member = int(next_uniform(population.random) * group["orbit"])
        born = _take(since, first + member, first + group["orbit"] - 1)
        orbit_change = -1
        busy_change = 1
    else:
        group["requests"] += 1.0
        orbit_change = one_if(whole["busy"] >= sources.servers)
        group["blocked"] += orbit_change
        busy_change = 1 - orbit_change
    if busy_change > 0:
        since[at(end - group["busy"])] = born
        group["admitted"] += 1.0
        group["waited"] += now - born
        group["squares"] += (now - born) ** 2
    elif orbit_change > 0:
        since[at(first + group["orbit"])] = now
    group["orbit"] += orbit_change
    group["busy"] += busy_change
    whole["orbit"] += orbit_change
    whole["busy"] += busy_change
    if orbit_change:
        set_rates(sources, population, RETRIAL_TREE, index)
    if busy_change:
        set_rates(sources, population, SERVICE_TREE, index)
    if tree != RETRIAL_TREE:
        set_rates(sources, population, REQUEST_TREE, index)
    return now - born


@step
def next_event(sources: Sources, population: Population, end: float) -> tuple[int, float]:
    """Carry out the next event, and return its tree and its request's age, or stop at `end`."""
    whole, trees = population.whole[0], population.trees
    retrials = trees[RETRIAL_TREE, 1] if whole["busy"] < sources.servers else 0.0
    others = retrials + trees[SERVICE_TREE, 1]
    total = others + trees[REQUEST_TREE, 1]
    stay = -math.log(next_uniform(population.random)) / total if total else math.inf
    if population.histograms.size:
        population.histograms[ORBIT_SIZES, bin_of(float(whole["orbit"]))] += stay
    whole["clock"] = min(whole["clock"] + stay, end)
    if whole["clock"] == end:
        return NO_EVENT, 0.0
    draw = next_uniform(population.random) * total
    tree = one_if(draw >= retrials) + one_if(draw >= others)
    index = _draw_leaf(trees[at(tree)], next_uniform(population.random))
    return tree, move_source(sources, population, tree, index, whole["clock"])


@kernel
def advance_sources(sources: Sources, population: Population, steps: int) -> None:
    """Simulate `steps` events."""
    for _ in range(steps):
        tree, age = next_event(sources, population, math.inf)
        if population.histograms.size and tree == SERVICE_TREE:
            population.histograms[DELIVERED_TIMES, bin_of(age * population.per_unit)] += 1.0
