"""The transition rates of the refined method's aggregated chain.

That chain keeps only the orbit's size and the "total", the number of customers in all nodes. Given
those two, the nodes are assumed to have the product-form distribution that they would have if the
orbit stayed at that size, conditioned on the total. The rates of five kinds of event follow.
"""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import FlatNetwork, Floats, Ints, starts_of
from fastqn.kernels.jit import routine
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear
from fastqn.kernels.product_form.convolution import convolve
from fastqn.kernels.product_form.node import distribution
from fastqn.kernels.product_form.node_ratios import NodeRatios, ratios_of, unit_loads

# The kinds of event. A transfer is a served customer's move to its next node.
ARRIVAL_ADMITTED, ARRIVAL_BLOCKED, EXITS, TRANSFER_BLOCKED, RETRIAL_ADMITTED = range(5)
# A node's measures given the total: the probability that it is full, its service completion rate,
# its mean number of customers, and the rate at which it blocks customers from other nodes.
FULL, OUTPUT, MEAN_HELD, SPILLED = range(4)
_NOTHING = 1e-280


@routine
def drift_and_variance(rates: Floats, work: Floats) -> tuple[float, float]:
    """The long-run mean and variance, per unit time, of the orbit's growth at fixed rates.

    With `rates[kind, total]` fixed, the total is a birth-and-death process. The orbit gains a
    customer at each ARRIVAL_BLOCKED or TRANSFER_BLOCKED event, and loses one at each
    RETRIAL_ADMITTED event.

    Let h solve the Poisson equation for that growth. Then growth + h(total) − drift × time is a
    martingale, and the variance is the mean rate of its squared jumps. `jump[n]` is
    h(n + 1) − h(n). For numerical stability, its recursion runs from each end of the chain towards
    the mode.
    """
    size, chance, jump = rates.shape[1], work[0], work[1]
    chance[0], peak, total, drift = 1.0, 0, 0.0, 0.0
    for held in range(size - 1):
        rise = rates[ARRIVAL_ADMITTED, held] + rates[RETRIAL_ADMITTED, held]
        chance[held + 1] = (
            chance[held] * rise / (rates[EXITS, held + 1] + rates[TRANSFER_BLOCKED, held + 1])
        )
        if chance[held + 1] > 1e100:
            scale = 1.0 / chance[held + 1]
            for earlier in range(held + 2):
                chance[earlier] *= scale
    for held in range(size):
        total += chance[held]
        drift += chance[held] * (
            rates[ARRIVAL_BLOCKED, held]
            + rates[TRANSFER_BLOCKED, held]
            - rates[RETRIAL_ADMITTED, held]
        )
        peak = held if chance[held] > chance[peak] else peak
    drift /= total
    below = above = 0.0
    for turn in range(size - 1):
        held = turn if turn < peak else size - 1 - (turn - peak)
        excess = (
            rates[ARRIVAL_BLOCKED, held]
            + rates[TRANSFER_BLOCKED, held]
            - rates[RETRIAL_ADMITTED, held]
            - drift
        )
        if chance[held] <= 1e-200 * total:
            jump[held if turn < peak else held - 1] = below = above = 0.0
        elif turn < peak:
            below = (excess + below * (rates[EXITS, held] + rates[TRANSFER_BLOCKED, held])) / (
                rates[ARRIVAL_ADMITTED, held] + rates[RETRIAL_ADMITTED, held]
            )
            jump[held] = -below
        else:
            above = (
                excess + above * (rates[ARRIVAL_ADMITTED, held] + rates[RETRIAL_ADMITTED, held])
            ) / (rates[EXITS, held] + rates[TRANSFER_BLOCKED, held])
            jump[held - 1] = above
    variance = 0.0
    for held in range(size):
        if chance[held] > 1e-30 * total:
            up, down = jump[held] if held < size - 1 else 0.0, jump[held - 1] if held else 0.0
            spread = (
                rates[ARRIVAL_ADMITTED, held] * up**2
                + rates[RETRIAL_ADMITTED, held] * (up - 1.0) ** 2
            )
            spread += (
                rates[EXITS, held] * down**2 + rates[TRANSFER_BLOCKED, held] * (1.0 - down) ** 2
            )
            variance += chance[held] * (spread + rates[ARRIVAL_BLOCKED, held])
    return drift, variance / total


@routine
def _multiply(left: Floats, right: Floats, product: Floats) -> None:
    """Multiply two polynomials, which convolves two distributions."""
    clear(product)
    for power in range(left.size):
        add_scaled(product[power : power + right.size], left[power], right)


class ConditioningScratch(NamedTuple):
    """Work arrays for conditioning on the total.

    `routing` is the dense routing matrix, and `ends[i]` the sum of the buffers of the nodes before
    node i. `own[i]` is the distribution of the number in node i, `before[i]` that of the number in
    the nodes before it, and `after[i]` that of the number in node i and all later nodes.
    """

    routing: Floats
    ends: Ints
    before: Floats
    after: Floats
    own: Floats
    work: Floats
    rates: Floats


def new_conditioning_scratch(network: FlatNetwork) -> ConditioningScratch:
    ends = starts_of(network.nodes.buffer)
    size, longest, width = ends.size - 1, int(network.nodes.buffer.max()) + 1, int(ends[-1]) + 1
    before, after = np.empty((2, ends.size, width))
    own, work, rates = np.empty((size, longest)), np.empty((3, width)), np.empty((5, longest))
    return ConditioningScratch(np.empty((size, size)), ends, before, after, own, work, rates)


@routine
def _add_spills(
    network: FlatNetwork, offered: Floats, scratch: ConditioningScratch, node: int, spilled: Floats
) -> None:
    """Add to `spilled[n]` the rate at which `node` blocks other nodes' output while the total is n.

    The rate is not yet divided by the probability of n. In a product form, a node's output rate
    with k customers, times p(k), equals its offered rate times p(k − 1). The other nodes are
    convolved in one at a time: `plain` is the probability that `node` is full and that those so far
    hold each number of customers, and `sending` is the same weighted by their flow to `node`.
    """
    buffer, routing, length = network.nodes.buffer, scratch.routing, 1
    plain, sending, spare = scratch.work[0], scratch.work[1], scratch.work[2]
    plain[0], sending[0], senders = scratch.own[node, buffer[node]], 0.0, 0
    for other in range(offered.size):
        senders += routing[other, node] > 0.0
    for other in range(offered.size if senders else 0):
        if other != node:
            own, longer = scratch.own[other, : buffer[other] + 1], length + buffer[other]
            _multiply(own, sending[:length], spare[:longer])
            flow = routing[other, node] * offered[other]
            for held in range(buffer[other] if flow else 0):
                add_scaled(spare[held + 1 : held + 1 + length], flow * own[held], plain)
            _multiply(own, plain[:length], sending[:longer])
            plain, sending, spare, length = sending, spare, plain, longer
    add_scaled(spilled[buffer[node] : buffer[node] + length], 1.0, sending)


@routine
def condition(
    network: FlatNetwork,
    convolved: NodeRatios,
    offered: Floats,
    scratch: ConditioningScratch,
    known: Floats,
    overflow: Floats,
) -> None:
    """Fill `known[measure, node, total]`, which must come in as zeros, with the nodes' measures.

    Also sets `overflow` to the long-run variance, per unit time, of the number of customers that
    each node blocks when it is taken alone with Poisson input.
    """
    nodes, ends, size = network.nodes, scratch.ends, offered.size
    top, others = ends[size], scratch.work[2]
    scratch.before[0, 0] = scratch.after[size, 0] = 1.0
    for node in range(size):
        own = scratch.own[node, : nodes.buffer[node] + 1]
        distribution(ratios_of(nodes, convolved, node), offered[node], own)
        _multiply(
            own,
            scratch.before[node, : ends[node] + 1],
            scratch.before[node + 1, : ends[node + 1] + 1],
        )
    for node in range(size - 1, -1, -1):
        own, ratios = scratch.own[node, : nodes.buffer[node] + 1], ratios_of(nodes, convolved, node)
        later = scratch.after[node + 1, : top - ends[node + 1] + 1]
        _multiply(own, later, scratch.after[node, : top - ends[node] + 1])
        rest = others[: top - ratios.size + 1]
        _multiply(scratch.before[node, : ends[node] + 1], later, rest)
        add_scaled(known[FULL, node][ratios.size :], own[ratios.size], rest)
        rates = scratch.rates[:, : own.size]
        for kind in range(5):
            clear(scratch.rates[kind])
        rates[ARRIVAL_BLOCKED, ratios.size] = offered[node]
        for held in range(1, own.size):
            add_scaled(
                known[OUTPUT, node][held : held + rest.size], own[held] / ratios[held - 1], rest
            )
            add_scaled(known[MEAN_HELD, node][held : held + rest.size], own[held] * held, rest)
            rates[ARRIVAL_ADMITTED, held - 1] = offered[node]
            rates[EXITS, held] = 1.0 / ratios[held - 1]
        overflow[node] = drift_and_variance(rates, scratch.work)[1]
    for node in range(size):
        _add_spills(network, offered, scratch, node, known[SPILLED, node])
    for node in range(size):
        buffer = nodes.buffer[node]
        for held in range(top + 1):
            if scratch.after[0, held] > _NOTHING:
                for kind in range(4):
                    known[kind, node, held] /= scratch.after[0, held]
            else:
                # This total's probability underflows, so the chain never reaches it in practice.
                # Any values that give valid rates will do.
                known[FULL, node, held] = held == top
                known[MEAN_HELD, node, held] = buffer * held / top
                known[SPILLED, node, held] = 0.0
                known[OUTPUT, node, held] = (held > 0) / ratios_of(nodes, convolved, node)[
                    buffer - 1
                ]


@routine
def imbalance_variance(
    network: FlatNetwork, convolved: NodeRatios, scratch: ConditioningScratch, out: Floats
) -> None:
    """The variance that imbalance between its queues adds to the output of a saturated node.

    Customers can pile up in one queue and leave the others idle, so the output varies more than a
    Poisson stream. The number in one queue, with the other queues aggregated, is a reversible
    birth-and-death process, for which the long-run variance has a closed form. These variances are
    summed over the m queues in use and multiplied by (m − 1) / m; with two queues, for example, the
    sum counts the same process twice.

    `out` must come in as zeros. `out[0]` gets each node's extra variance per unit time, and
    `out[1]` the correlation time of its output rate, which is how long an imbalance lasts.
    """
    nodes = network.nodes
    for node in range(out.shape[1]):
        load, first = unit_loads(network, node, convolved.scratch), nodes.first_queue[node]
        size, used = nodes.buffer[node], 0
        rest, chance, output = scratch.work[2, :size], scratch.work[0], scratch.work[1]
        capacity = 1.0 / ratios_of(nodes, convolved, node)[size - 1]
        for queue in range(load.size):
            share, own = network.traffic.split[first + queue], load[queue]
            if not 0.0 < share < 1.0:
                continue
            used, load[queue] = used + 1, 0.0
            convolve(load, nodes.servers[first:], convolved.scratch, rest)
            load[queue] = own
            for held in range(size):
                output[held] = (
                    own / min(held + 1, nodes.servers[first + queue]) / rest[size - 1 - held]
                )
            distribution(output[:size], 1.0, chance)
            excess = 0.0
            for held in range(size):
                # The output rates of this queue and of the others, each divided by its share of the
                # traffic. `surplus` is then the node's output rate in this state minus its mean.
                mine = min(held, nodes.servers[first + queue]) / own
                theirs = 1.0 / rest[size - 1 - held]
                surplus = share * mine + (1.0 - share) * theirs - capacity
                excess += chance[held] * surplus
                out[1, node] += chance[held] * surplus**2
                if chance[held] > 1e-9:
                    out[0, node] += (
                        2.0 * excess**2 / (chance[held] * theirs * share * (1.0 - share))
                    )
            mine = min(size, nodes.servers[first + queue]) / own
            out[1, node] += chance[size] * (share * mine - capacity) ** 2
        out[1, node] = (
            out[0, node] / (2.0 * out[1, node]) if out[0, node] > 0.0 and used > 1 else 0.0
        )
        out[0, node] *= (used - 1.0) / max(used, 1)
