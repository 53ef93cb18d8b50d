"""The chain of several groups of sources, applied to a vector without storing its matrix.

A state gives the number of each group's sources in service and in orbit; the others are "free" to
make a request. A "slab" is the set of states with the same numbers in service, stored as a
row-major array with one axis for each group's number in orbit. A slab is "full" if every server is
busy, and "open" otherwise.

A request or retrial in an open slab leads to a slab with one more busy server, and a request in a
full slab leads to a later state of the same slab. So one pass over the slabs in order, a "sweep",
carries probability from one service completion to the next, with no subtraction.
"""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Ints, Sources
from fastqn.kernels.jit import kernel, routine, step
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear
from fastqn.kernels.records import at

# Rows of the totals by group, which count the sources in service, those free and those in orbit in
# open slabs, and those free and those in orbit in full slabs.
IN_SERVICE, FREE_OPEN, ORBIT_OPEN, FREE_FULL, ORBIT_FULL = range(5)
# The last axes of a slab are too short for vectorised loops, so they are merged into a "block" of
# about this many states, whose transitions are listed in a table.
_BLOCK = 16


class Slabs(NamedTuple):
    """The layout of the slabs, in order of the number of busy servers.

    `busy[s, g]` is the number of group g in service in slab s, and `below[s, g]` is the slab with
    one fewer. Slab s has `size[s]` states, the first at index `start[s]`. The slabs from
    `first_full` on are full.
    """

    sources: Sources
    busy: Ints
    below: Ints
    start: Ints
    size: Ints
    first_full: int


class SlabScratch(NamedTuple):
    """Work arrays for `sweep_slabs`.

    `rest` holds part of one slab's inflow. For each state of a block, the two rows of `block` hold
    the request rate of the block's own groups and the mean holding time. `edges` (origins, targets)
    and `edge_rate` list the transitions within a block. For the axes outside the block, `free`
    counts the free sources and `requests` holds partial sums of the rate of leaving.
    """

    rest: Floats
    block: Floats
    edges: Ints
    edge_rate: Floats
    free: Ints
    requests: Floats


def new_slab_scratch(slabs: Slabs) -> SlabScratch:
    sizes = slabs.sources.size
    block = _BLOCK * (int(sizes.max()) + 1)
    return SlabScratch(
        np.empty(slabs.size[1:].max()),
        np.empty((2, block)),
        np.empty((2, 5 * block), np.int64),
        np.empty(5 * block),
        np.empty(sizes.size, np.int64),
        np.empty(sizes.size + 1),
    )


@step
def _length(slabs: Slabs, slab: int, group: int) -> int:
    """The length of a group's axis in a slab: the number of values that its orbit can take."""
    length: int = slabs.sources.size[group] - slabs.busy[slab, group] + 1
    return length


@step
def _stride(slabs: Slabs, slab: int, group: int) -> int:
    stride = 1
    for later in range(group + 1, slabs.sources.size.size):
        stride *= _length(slabs, slab, later)
    return stride


@routine
def _start_services(
    slabs: Slabs, slab: int, group: int, lower: Floats, fresh: Floats, rest: Floats
) -> None:
    """Add the flow into a slab from `lower`, the slab with one fewer of the group in service.

    The flow by new requests is added to `fresh`, and the flow by retrials to `rest`.
    """
    length, stride = _length(slabs, slab, group), _stride(slabs, slab, group)
    request, retrial = slabs.sources.request_rate[group], slabs.sources.retrial_rate[group]
    here = there = 0
    while here < fresh.size:
        for orbit in range(length):
            requests, retrials = request * (length - orbit), retrial * (orbit + 1)
            if stride == 1:
                fresh[at(here)] += requests * lower[at(there)]
                rest[at(here)] += retrials * lower[at(there + 1)]
            else:
                for offset in range(stride):
                    fresh[at(here + offset)] += requests * lower[at(there + offset)]
                    rest[at(here + offset)] += retrials * lower[at(there + stride + offset)]
            here, there = here + stride, there + stride
        there += stride


@routine
def _end_services(slabs: Slabs, slab: int, group: int, state: Floats, lower: Floats) -> None:
    """Add the flow of a group's service completions in this slab to `lower`, the slab below."""
    stride = _stride(slabs, slab, group)
    run = stride * _length(slabs, slab, group)
    rate = slabs.sources.service_rate[group] * slabs.busy[slab, group]
    here = there = 0
    while here < state.size:
        for offset in range(run):
            lower[at(there + offset)] += rate * state[at(here + offset)]
        here, there = here + run, there + run + stride


@step
def _tabulate_block(slabs: Slabs, slab: int, scratch: SlabScratch) -> tuple[int, int, int]:
    """List the transitions within a block of a full slab, which are requests that join the orbit.

    Returns the number of states in a block, of transitions, and of axes outside the block.
    """
    outer, size = slabs.sources.size.size, 1
    while outer > 0 and size < _BLOCK:
        outer -= 1
        size *= _length(slabs, slab, outer)
    edges = 0
    for state in range(size):
        requests, stride = 0.0, 1
        for group in range(slabs.sources.size.size - 1, outer - 1, -1):
            length = _length(slabs, slab, group)
            free = length - 1 - state // stride % length
            if free:
                scratch.edges[0, edges], scratch.edges[1, edges] = state, state + stride
                scratch.edge_rate[edges] = slabs.sources.request_rate[group] * free
                requests += scratch.edge_rate[edges]
                edges += 1
            stride *= length
        scratch.block[0, state] = requests
    return size, edges, outer


@step
def _fill_cube(rate: Floats, stay: Floats, state: Floats, rest: Floats) -> None:
    """Add the flows within a 2 × 2 × 2 × 2 block to `rest`, unrolled so as to need no table.

    Each axis is a single source. Their request rates are the first four entries of `rate`.
    """
    first, second, third, fourth = rate[0], rate[1], rate[2], rate[3]
    for low in range(0, 16, 4):
        a = (state[low] + rest[low]) * stay[low]
        rest[low + 1] += first * a
        rest[low + 2] += second * a
        b = (state[low + 1] + rest[low + 1]) * stay[low + 1]
        c = (state[low + 2] + rest[low + 2]) * stay[low + 2]
        rest[low + 3] += second * b + first * c
        d = (state[low + 3] + rest[low + 3]) * stay[low + 3]
        for stride, joining in ((4, third), (8, fourth)):
            if not low & stride:
                rest[low + stride] += joining * a
                rest[low + stride + 1] += joining * b
                rest[low + stride + 2] += joining * c
                rest[low + stride + 3] += joining * d


@routine
def _fill_orbit(
    slabs: Slabs, slab: int, leaving: float, state: Floats, rest: Floats, scratch: SlabScratch
) -> None:
    """Solve the balance equations of a full slab whose inflow is `state` + `rest`.

    On entry, `state` is the inflow by new requests from the slabs below, and `leaving` is the rate
    of service completions and absorption. On return, `state` holds the probabilities, and `rest`
    the part of them that is not due directly to that inflow by new requests.
    """
    size, edges, outer = _tabulate_block(slabs, slab, scratch)
    inside = scratch.block[0]
    stay = scratch.block[1]
    free = scratch.free
    requests = scratch.requests
    origin, target, rate = scratch.edges[0], scratch.edges[1], slabs.sources.request_rate
    for group in range(outer):
        free[group] = _length(slabs, slab, group) - 1
    requests[0], changed, base = leaving, 0, 0
    while changed >= 0:
        for group in range(changed, outer):
            requests[group + 1] = requests[group] + rate[group] * free[group]
        outside = requests[outer]
        for offset in range(size):
            stay[offset] = 1.0 / (inside[offset] + outside)
        if size == 16 and edges == 32:
            _fill_cube(scratch.edge_rate, stay, state[base:], rest[base:])
        else:
            for edge in range(edges):
                here = at(base + origin[edge])
                share = scratch.edge_rate[edge] * stay[at(origin[edge])]
                rest[at(base + target[edge])] += share * (state[here] + rest[here])
        for offset in range(size):
            here = at(base + offset)
            state[here] = (state[here] + rest[here]) * stay[offset]
            rest[here] *= stay[offset]
        # Step to the next block in row-major order. The `span` states just finished send their
        # requests of group `changed` to the next `span` states, which have one more of it in orbit.
        base, span, changed = base + size, size, outer - 1
        while changed >= 0 and free[changed] == 0:
            free[changed] = _length(slabs, slab, changed) - 1
            span *= free[changed] + 1
            changed -= 1
        if changed >= 0:
            joining = rate[changed] * free[changed]
            done, following = state[base - span :], rest[base:]
            if span == 16:
                # A constant length avoids the run-time checks that precede a vectorised loop.
                for offset in range(16):
                    following[offset] += joining * done[offset]
            else:
                add_scaled(following[:span], joining, done)
            free[changed] -= 1


@kernel
def sweep_slabs(
    slabs: Slabs,
    scratch: SlabScratch,
    stay: Floats,
    shift: float,
    inflow: Floats,
    state: Floats,
    outflow: Floats,
    begin: int,
    end: int,
) -> None:
    """Sweep the slabs from `begin` up to `end`, following `inflow` to its next service completion.

    Writes the expected time in each state to `state`, and adds the flow of completions to
    `outflow`. `stay` is the mean holding time of each open state. `outflow` covers only the open
    states, and `inflow` either those or all. `shift` is a rate of absorption in full slabs; in open
    ones, `stay` must include it.

    With one server, a request that is served before anything else happens returns the chain to the
    state that it left. That loop is left out of `outflow`, so `stay` must not count it as leaving.
    """
    sources = slabs.sources
    for slab in range(begin, end):
        first, size = slabs.start[slab], slabs.size[slab]
        own = state[first : first + size]
        if slab == 0:
            for index in range(size):
                own[index] = inflow[index] * stay[index]
            continue
        rest, leaving = scratch.rest[:size], shift
        clear(own)
        clear(rest)
        if first < inflow.size:
            add_scaled(rest, 1.0, inflow[first:])
        for group in range(sources.size.size):
            if slabs.busy[slab, group]:
                leaving += sources.service_rate[group] * slabs.busy[slab, group]
                lower = state[slabs.start[slabs.below[slab, group]] :]
                _start_services(slabs, slab, group, lower, own, rest)
        if slab < slabs.first_full:
            for index in range(size):
                own[index] = (own[index] + rest[index]) * stay[at(first + index)]
        else:
            _fill_orbit(slabs, slab, leaving, own, rest, scratch)
        for group in range(sources.size.size):
            if slabs.busy[slab, group]:
                lower = outflow[slabs.start[slabs.below[slab, group]] :]
                _end_services(slabs, slab, group, rest if sources.servers == 1 else own, lower)


@kernel
def add_totals(
    slabs: Slabs, state: Floats, folded: Floats, totals: Floats, begin: int, end: int
) -> float:
    """Add the slabs from `begin` up to `end` to the totals by group, and return their probability.

    The axes are summed out one at a time, with `folded` as scratch, to give each group's marginal.
    """
    mass = 0.0
    for slab in range(begin, end):
        size, row = slabs.size[slab], FREE_OPEN if slab < slabs.first_full else FREE_FULL
        current, total = state[slabs.start[slab] :], 0.0
        for group in range(slabs.sources.size.size):
            length = _length(slabs, slab, group)
            size, total = size // length, 0.0
            for orbit in range(length):
                part = 0.0
                for index in range(size):
                    value = current[at(orbit * size + index)]
                    folded[index] = folded[index] + value if orbit else value
                    part += value
                totals[row, group] += part * (length - 1 - orbit)
                totals[row + 1, group] += part * orbit
                total += part
            totals[IN_SERVICE, group] += total * slabs.busy[slab, group]
            current = folded
        mass += total
    return mass
