"""Simulation of a finite-source queue, at a cost in the logarithm of its groups for each event.

Sum trees hold the groups' rates of retrial, service and request. A retrial that finds every server
busy changes nothing and is never drawn, so fast retrials cost no more than slow ones.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Sources
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import Record, Records, at, record
from fastqn.kernels.simd import one_if
from fastqn.kernels.simulation.histogram import DELIVERED_TIMES, ORBIT_SIZES, bin_of
from fastqn.kernels.simulation.random_bits import Words, next_bits

RETRIAL_TREE, SERVICE_TREE, REQUEST_TREE = range(3)
# `admitted` counts services begun; `waited` and `squares` sum the waits before them.
TOTALS = "orbit_area busy_area requests blocked admitted waited squares"
GROUP = record(f"changed {TOTALS}", "first", "orbit busy")
WHOLE = record("clock", "orbit busy")


class Population(NamedTuple):
    """A row of `trees` has the sum of nodes 2k and 2k + 1 in node k, and the groups as leaves.

    `since` has a place for each source. From a group's `first` come the times at which those in
    orbit made their requests; from its end backwards, the same of those in service.
    """

    random: Words
    whole: Records
    groups: Records
    trees: Floats
    since: Floats
    histograms: Floats
    per_unit: float


@step
def _uniform(random: Words) -> float:
    """Strictly between 0 and 1."""
    return (float(np.int64(next_bits(random) >> np.uint64(12))) + 0.5) * 2.0**-52


@step
def _set_leaf(tree: Floats, group: int, rate: float) -> None:
    node = tree.size // 2 + group
    while node > 1:
        tree[at(node)] = rate
        rate += tree[at(node ^ 1)]
        node >>= 1
    tree[1] = rate


@step
def _draw_leaf(tree: Floats, share: float) -> int:
    node, rest = 1, share * tree[1]
    while 2 * node < tree.size:
        left = tree[at(2 * node)]
        right = one_if(rest >= left) & one_if(tree[at(2 * node + 1)] > 0.0)
        node, rest = 2 * node + right, rest - right * left
    return node - tree.size // 2


@step
def _take(since: Floats, place: int, last: int) -> float:
    taken: float = since[at(place)]
    since[at(place)] = since[at(last)]
    return taken


@step
def _move(sources: Sources, population: Population, kind: int, index: int, now: float) -> None:
    whole, since = population.whole[0], population.since
    group: Record = population.groups[at(index)]
    first, end = group["first"], group["first"] + sources.size[index] - 1
    group["orbit_area"] += (now - group["changed"]) * group["orbit"]
    group["busy_area"] += (now - group["changed"]) * group["busy"]
    group["changed"], born, orbit, busy = now, now, 0, 0
    if kind == SERVICE_TREE:
        member = int(_uniform(population.random) * group["busy"])
        born, busy = _take(since, end - member, end - group["busy"] + 1), -1
        if population.histograms.size:
            population.histograms[DELIVERED_TIMES, bin_of((now - born) * population.per_unit)] += (
                1.0
            )
    elif kind == RETRIAL_TREE:
        member = int(_uniform(population.random) * group["orbit"])
        born, orbit, busy = _take(since, first + member, first + group["orbit"] - 1), -1, 1
    else:
        group["requests"] += 1.0
        orbit = one_if(whole["busy"] == sources.servers)
        group["blocked"] += orbit
        busy = 1 - orbit
    if busy > 0:
        since[at(end - group["busy"])] = born
        group["admitted"] += 1.0
        group["waited"] += now - born
        group["squares"] += (now - born) ** 2
    elif orbit > 0:
        since[at(first + group["orbit"])] = now
    group["orbit"] += orbit
    group["busy"] += busy
    whole["orbit"] += orbit
    whole["busy"] += busy
    if orbit:
        _set_leaf(
            population.trees[RETRIAL_TREE], index, sources.retrial_rate[index] * group["orbit"]
        )
    if busy:
        _set_leaf(
            population.trees[SERVICE_TREE], index, sources.service_rate[index] * group["busy"]
        )
    if kind != RETRIAL_TREE:
        free = sources.size[index] - group["orbit"] - group["busy"]
        _set_leaf(population.trees[REQUEST_TREE], index, sources.request_rate[index] * free)


@kernel
def advance_sources(sources: Sources, population: Population, steps: int) -> None:
    whole, trees = population.whole[0], population.trees
    for _ in range(steps):
        retrials = trees[RETRIAL_TREE, 1] if whole["busy"] < sources.servers else 0.0
        others = retrials + trees[SERVICE_TREE, 1]
        total = others + trees[REQUEST_TREE, 1]
        stay = -math.log(_uniform(population.random)) / total
        if population.histograms.size:
            population.histograms[ORBIT_SIZES, bin_of(float(whole["orbit"]))] += stay
        whole["clock"] += stay
        draw = _uniform(population.random) * total
        kind = one_if(draw >= retrials) + one_if(draw >= others)
        index = _draw_leaf(trees[at(kind)], _uniform(population.random))
        _move(sources, population, kind, index, whole["clock"])
