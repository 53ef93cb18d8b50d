"""One node under Poisson input whose queues have limits and reserved places.

The product form holds on the states that the policy allows (Kamoun and Kleinrock 1980). A queue
with n customers and r reserved places uses s = max(n − r, 0) of the node's S shared places, and the
queues' factors are convolved over s.

The weights span far more than the range of floating point. So each is multiplied by θ^s, where the
tilt θ ≤ 1 is such that independent queues would use about S places in all, and each factor is
scaled to sum to 1. Every value is then a probability. Nothing is subtracted, so a result is
accurate relative to its own size, down to about 1e-270.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Nodes, Sharing
from fastqn.kernels.jit import kernel, routine, step, variable, view
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear, dot, set_scaled
from fastqn.kernels.on_demand import on_demand
from fastqn.kernels.product_form.impatient_node import (
    NodeWork,
    describe_queue,
    new_node_work,
    set_numbers,
)
from fastqn.kernels.product_form.tilting import count_shared, find_tilt, weigh_queues
from fastqn.kernels.product_form.window_sums import add_shifted, combine_shifted, window_sums
from fastqn.kernels.records import at

# How much is wanted: the chances of admission; the mean numbers too; or whole distributions.
ADMISSIONS, MEANS, MARGINALS = range(3)
# Rows of `NodeWork.places`, after the four that `window_sums` uses. _LATER and the row after it
# take turns to hold the convolution of the later queues. _WHEN_FULL and _WITH_ROOM have the weight
# of the earlier queues filling the places that the others leave, and of their not doing so.
_WHEN_FULL, _WITH_ROOM, _LATER = range(4, 7)


class _Factor(NamedTuple):
    """A queue's tilted weights by its number n, and how they are convolved.

    `unshared` is the weight of using no shared place. The weights of the numbers from `first` up to
    `tail` are taken one by one. Those from `tail` up to `end` are geometric with this `ratio`.
    """

    weights: Floats
    reserved: int
    unshared: float
    first: int
    tail: int
    end: int
    ratio: float


@step
def is_limited(nodes: Nodes, sharing: Sharing, node: int) -> bool:
    found = False
    for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
        found |= sharing.limit[queue] < nodes.buffer[node] or sharing.reserved[queue] > 0
    return found


@view
def _factor(
    nodes: Nodes, sharing: Sharing, work: NodeWork, node: int, queue: int, tilt: float, whole: bool
) -> _Factor:
    """With `whole`, no part of it is taken as geometric."""
    reserved, servers = sharing.reserved[queue], nodes.servers[queue]
    most = min(sharing.limit[queue], reserved + count_shared(nodes, sharing, node))
    weights = work.marginals[queue - nodes.first_queue[node]][: most + 1]
    unshared, first, end = 0.0, reserved + 1, most + 1
    for number in range(reserved + 1):
        unshared += weights[number]
    while end > first and weights[end - 1] == 0.0:
        end -= 1
    while first < end and weights[first] == 0.0:
        first += 1
    tail = end if whole else min(max(first, servers), end)
    ratio = tilt * work.queues[queue]["offered"] / (servers * nodes.service_rate[queue])
    return _Factor(weights, reserved, unshared, first, tail, end, ratio)


@routine
def _convolve(
    own: _Factor, unshared: float, values: Floats, out: Floats, rows: Floats, moments: bool
) -> tuple[int, float]:
    """Convolve `values` with a factor, whose weight of using no shared place is `unshared`.

    Returns the row of `window_sums` for the geometric part, and that part's largest weight.
    """
    row, peak = 0, 0.0
    if own.end > own.tail:
        row = window_sums(values, own.ratio, own.end - own.tail, rows, moments)
        peak = max(own.weights[own.tail], own.weights[own.end - 1])
    combine_shifted(
        out, unshared, values, peak, rows[row], own.tail - own.reserved if peak else out.size
    )
    for number in range(own.first, own.tail):
        add_shifted(out, own.weights[number], values, number - own.reserved)
    return row, peak


@step
def _overlap(later: Floats, earlier: Floats, used: int) -> float:
    """The weight of the other queues, if this one uses this many shared places."""
    return dot(later[: later.size - used], earlier[used:])


@step
def _describe(
    nodes: Nodes,
    work: NodeWork,
    queue: int,
    own: _Factor,
    later: Floats,
    geometric: tuple[int, float],
    wanted: tuple[float, bool],
) -> None:
    """Fill in a queue's state. Its weights before the geometric part become probabilities.

    `wanted` has the abandonment rate, and whether the geometric part's mean was found.
    """
    rows, weights, state, (row, peak) = work.places, own.weights, work.queues[queue], geometric
    when_full, with_room = rows[_WHEN_FULL][: later.size], rows[_WITH_ROOM][: later.size]
    blocked = weights[-1] * _overlap(later, with_room, weights.size - 1 - own.reserved)
    full = _overlap(later, when_full, 0)
    blocked, others = blocked + weights[own.reserved] * full, full + _overlap(later, with_room, 0)
    set_scaled(weights[: own.reserved + 1], others, weights)
    total = own.unshared * others
    for number in range(own.first, own.tail):
        full = _overlap(later, when_full, number - own.reserved)
        blocked += weights[number] * full
        weights[number] *= full + _overlap(later, with_room, number - own.reserved)
        total += weights[number]
    beyond = further = 0.0
    if peak:
        sums = rows[row][: later.size]
        weighted = rows[row + 2][: later.size]
        used = own.tail - own.reserved
        full = peak * _overlap(sums, when_full, used)
        blocked, beyond = blocked + full, full + peak * _overlap(sums, with_room, used)
        if wanted[1]:
            further = _overlap(weighted, when_full, used) + _overlap(weighted, with_room, used)
    scale, servers = 1.0 / (total + beyond), nodes.servers[queue]
    set_scaled(weights[: own.tail], scale, weights)
    describe_queue(nodes, work, queue, wanted[0], weights[: own.tail])
    if peak:
        waiting = scale * (beyond * (own.tail - servers) + peak * further)
        busy = state["busy"] + scale * beyond * servers
        set_numbers(state, busy, state["waiting"] + waiting)
    carried = state["busy"] * nodes.service_rate[queue] + state["waiting"] * wanted[0]
    state["blocked"] = blocked = min(scale * blocked, 1.0)
    state["admitted"] = carried / state["offered"] if blocked > 0.5 and carried else 1.0 - blocked


@kernel
def solve_limited(
    nodes: Nodes, sharing: Sharing, work: NodeWork, node: int, patience: float, detail: int
) -> bool:
    """Fill in the states of a node's queues, and its `log_normalization`, from their inputs.

    Returns whether `work.marginals` has their distributions.
    """
    first, count = nodes.first_queue[node], nodes.first_queue[node + 1] - nodes.first_queue[node]
    size, rows = count_shared(nodes, sharing, node) + 1, work.places
    whole = detail == MARGINALS or patience > 0.0
    tilt = find_tilt(nodes, sharing, work, node, patience)
    logarithm = weigh_queues(nodes, sharing, work, node, patience, tilt)
    # Row q of the stages is the convolution of the queues before q.
    clear(work.stages[0][:size])
    clear(rows[_LATER][:size])
    work.stages[0, 0] = rows[_LATER, 0] = 1.0
    for position in range(count - 1):
        own = _factor(nodes, sharing, work, node, first + position, tilt, patience > 0.0)
        before, after = work.stages[position][:size], work.stages[position + 1][:size]
        _convolve(own, own.unshared, before, after, rows, variable(False))
    turn, unshared = 0, 0.0
    for position in range(count - 1, -1, -1):
        own, below = _factor(nodes, sharing, work, node, first + position, tilt, whole), 0.0
        before, when_full, with_room = work.stages[position], rows[_WHEN_FULL], rows[_WITH_ROOM]
        for used in range(size):
            weight, left = before[at(used)], at(size - 1 - used)
            when_full[left], with_room[left] = weight, below
            below = tilt * (below + weight) if tilt < 1.0 else below + weight
        spare = 0.0
        for number in range(1, own.reserved + 1):
            spare += own.weights[number]
        unshared += math.log1p(spare / own.weights[0]) if own.weights[0] else math.inf
        later, out = rows[_LATER + turn][:size], rows[_LATER + 1 - turn][:size]
        geometric = _convolve(own, own.unshared, later, out, rows, detail > ADMISSIONS)
        _describe(
            nodes, work, first + position, own, later, geometric, (patience, detail > ADMISSIONS)
        )
        turn = 1 - turn
    total, every = 0.0, rows[_LATER + turn]
    for used in range(1, size):
        total = tilt * total + every[used]
    logarithm += math.log(total + every[0] * tilt ** float(size - 1)) - (size - 1) * math.log(tilt)
    if logarithm < 0.1 and tilt == 1.0:
        # This form keeps its digits when the constant is close to 1.
        logarithm = unshared + math.log1p(total / every[0])
    work.nodes[node]["log_normalization"] = logarithm
    return whole


@kernel
def limited_totals(
    nodes: Nodes, sharing: Sharing, work: NodeWork, node: int, patience: float, tables: Floats
) -> None:
    """Fill `tables[0]` with the weights of each number of reserved and of shared places in use.

    `tables` must come in as zeros. `tables[1]` is scratch.
    """
    tilt = find_tilt(nodes, sharing, work, node, patience)
    weigh_queues(nodes, sharing, work, node, patience, tilt)
    table, before, reach = tables[0], tables[1], 0
    table[0, 0] = 1.0
    for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
        own = _factor(nodes, sharing, work, node, queue, tilt, patience > 0.0)
        for held in range(reach + 1):
            set_scaled(before[held], 1.0, table[held])
            clear(table[held])
        for held in range(reach + 1):
            last, out = own.weights[own.reserved], table[held + own.reserved]
            _convolve(own, last, before[held], out, work.places, variable(False))
        for held in range(reach + 1):
            for number in range(own.reserved):
                add_scaled(table[held + number], own.weights[number], before[held])
        reach += own.reserved
    for used in range(table.shape[1]):
        weight = tilt ** float(table.shape[1] - 1 - used)
        for held in range(reach + 1):
            table[held, used] *= weight


def _examples() -> tuple[Any, ...]:
    whole = np.ones(1, np.int64)
    nodes = Nodes(whole, np.arange(2), np.ones(1), whole)
    return nodes, Sharing(whole, whole, np.ones(1)), new_node_work(nodes), 0, 0.0, 0


limited_address, call_limited = on_demand(solve_limited, _examples)
