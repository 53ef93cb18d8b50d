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

RETRIAL_TREE, SERVICE_TREE, REQUEST_TREE = range(3)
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
def _move(sources: Sources, population: Population, tree: int, index: int, now: float) -> None:
    """Apply an event to group `index`: a retrial, service completion or request, by its tree."""
    whole, since = population.whole[0], population.since
    group: Record = population.groups[at(index)]
    first, end = group["first"], group["first"] + sources.size[index] - 1
    group["orbit_area"] += (now - group["changed"]) * group["orbit"]
    group["busy_area"] += (now - group["changed"]) * group["busy"]
    group["changed"], born, orbit_change, busy_change = now, now, 0, 0
    if tree == SERVICE_TREE:
        member = int(next_uniform(population.random) * group["busy"])
        born, busy_change = _take(since, end - member, end - group["busy"] + 1), -1
        if population.histograms.size:
            population.histograms[DELIVERED_TIMES, bin_of((now - born) * population.per_unit)] += (
                1.0
            )
    elif tree == RETRIAL_TREE:
        member = int(next_uniform(population.random) * group["orbit"])
        born, orbit_change, busy_change = (
            _take(since, first + member, first + group["orbit"] - 1),
            -1,
            1,
        )
    else:
        group["requests"] += 1.0
        orbit_change = one_if(whole["busy"] == sources.servers)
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
        _set_leaf(
            population.trees[RETRIAL_TREE], index, sources.retrial_rate[index] * group["orbit"]
        )
    if busy_change:
        _set_leaf(
            population.trees[SERVICE_TREE], index, sources.service_rate[index] * group["busy"]
        )
    if tree != RETRIAL_TREE:
        free = sources.size[index] - group["orbit"] - group["busy"]
        _set_leaf(population.trees[REQUEST_TREE], index, sources.request_rate[index] * free)


@kernel
def advance_sources(sources: Sources, population: Population, steps: int) -> None:
    """Simulate `steps` events."""
    whole, trees = population.whole[0], population.trees
    for _ in range(steps):
        retrials = trees[RETRIAL_TREE, 1] if whole["busy"] < sources.servers else 0.0
        others = retrials + trees[SERVICE_TREE, 1]
        total = others + trees[REQUEST_TREE, 1]
        stay = -math.log(next_uniform(population.random)) / total
        if population.histograms.size:
            population.histograms[ORBIT_SIZES, bin_of(float(whole["orbit"]))] += stay
        whole["clock"] += stay
        draw = next_uniform(population.random) * total
        tree = one_if(draw >= retrials) + one_if(draw >= others)
        index = _draw_leaf(trees[at(tree)], next_uniform(population.random))
        _move(sources, population, tree, index, whole["clock"])
