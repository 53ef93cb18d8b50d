"""The nodes of a retrial network, given the orbit's size and the total of customers in them.

Their state is taken from the product form that they would have if the orbit stayed at that size.
The rates of five kinds of event then follow.
"""

from typing import NamedTuple

from fastqn.kernels.arrays import FlatNetwork, Floats, Ints
from fastqn.kernels.decomposition.fixed_point import (
    CONVERGED,
    GIVEN_INFLOW,
    MOST_ITERATIONS,
    Flows,
    newton,
    restart,
)
from fastqn.kernels.jit import kernel, routine, variable
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear, set_scaled
from fastqn.kernels.product_form.convolution import convolve
from fastqn.kernels.product_form.node import distribution
from fastqn.kernels.product_form.node_ratios import NodeRatios, ratios_of, unit_loads

# An arrival is admitted, or blocked; a served customer exits, or is blocked; a retrial is admitted.
ENTERS, REFUSED, EXITS, SPILLS, RETURNS = range(5)
# What is known of each node given the total.
FULL, OUTPUT, MEAN_HELD, SPILLED = range(4)
_NOTHING = 1e-280


@routine
def drift_and_variance(rates: Floats, work: Floats) -> tuple[float, float]:
    """Of the orbit's growth per unit time, if the total moved at these rates for ever.

    The variance is that of the martingale of the Poisson equation's solution, whose steps come
    from whichever end of the chain is nearer.
    """
    size, chance, jump = rates.shape[1], work[0], work[1]
    chance[0], peak, total, drift = 1.0, 0, 0.0, 0.0
    for held in range(size - 1):
        rise = rates[ENTERS, held] + rates[RETURNS, held]
        chance[held + 1] = chance[held] * rise / (rates[EXITS, held + 1] + rates[SPILLS, held + 1])
        if chance[held + 1] > 1e100:
            scale = 1.0 / chance[held + 1]
            for earlier in range(held + 2):
                chance[earlier] *= scale
    for held in range(size):
        total += chance[held]
        drift += chance[held] * (rates[REFUSED, held] + rates[SPILLS, held] - rates[RETURNS, held])
        peak = held if chance[held] > chance[peak] else peak
    drift /= total
    below = above = 0.0
    for turn in range(size - 1):
        held = turn if turn < peak else size - 1 - (turn - peak)
        excess = rates[REFUSED, held] + rates[SPILLS, held] - rates[RETURNS, held] - drift
        if chance[held] <= 1e-200 * total:
            jump[held if turn < peak else held - 1] = below = above = 0.0
        elif turn < peak:
            below = (excess + below * (rates[EXITS, held] + rates[SPILLS, held])) / (
                rates[ENTERS, held] + rates[RETURNS, held]
            )
            jump[held] = -below
        else:
            above = (excess + above * (rates[ENTERS, held] + rates[RETURNS, held])) / (
                rates[EXITS, held] + rates[SPILLS, held]
            )
            jump[held - 1] = above
    variance = 0.0
    for held in range(size):
        if chance[held] > 1e-30 * total:
            up, down = jump[held] if held < size - 1 else 0.0, jump[held - 1] if held else 0.0
            spread = rates[ENTERS, held] * up**2 + rates[RETURNS, held] * (up - 1.0) ** 2
            spread += rates[EXITS, held] * down**2 + rates[SPILLS, held] * (1.0 - down) ** 2
            variance += chance[held] * (spread + rates[REFUSED, held])
    return drift, variance / total


@kernel
def drifts_and_variances(rates: Floats, work: Floats, out: Floats) -> None:
    for level in range(rates.shape[0]):
        out[0, level], out[1, level] = drift_and_variance(rates[level], work)


@routine
def _multiply(left: Floats, right: Floats, product: Floats) -> None:
    clear(product)
    for power in range(left.size):
        add_scaled(product[power : power + right.size], left[power], right)


class ConditioningScratch(NamedTuple):
    """Dense routing, the distributions of the totals before and after each node, and scratch."""

    routing: Floats
    ends: Ints
    before: Floats
    after: Floats
    own: Floats
    work: Floats
    rates: Floats


@routine
def _add_spills(
    network: FlatNetwork, offered: Floats, scratch: ConditioningScratch, node: int, spilled: Floats
) -> None:
    """The flow that other nodes send to this one while it is full, by the total.

    A node's output weights its states as those with one customer fewer, times its offered rate.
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
def _condition(
    network: FlatNetwork,
    convolved: NodeRatios,
    offered: Floats,
    scratch: ConditioningScratch,
    known: Floats,
    spill: Floats,
) -> None:
    """Fill `known` by kind, node and total, and each node's variance of overflow in `spill`."""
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
        rates[REFUSED, ratios.size] = offered[node]
        for held in range(1, own.size):
            add_scaled(
                known[OUTPUT, node][held : held + rest.size], own[held] / ratios[held - 1], rest
            )
            add_scaled(known[MEAN_HELD, node][held : held + rest.size], own[held] * held, rest)
            rates[ENTERS, held - 1], rates[EXITS, held] = offered[node], 1.0 / ratios[held - 1]
        spill[node] = drift_and_variance(rates, scratch.work)[1]
    for node in range(size):
        _add_spills(network, offered, scratch, node, known[SPILLED, node])
    for node in range(size):
        buffer = nodes.buffer[node]
        for held in range(top + 1):
            if scratch.after[0, held] > _NOTHING:
                for kind in range(4):
                    known[kind, node, held] /= scratch.after[0, held]
            else:
                # A total too rare to represent is never met; any sound rates will do.
                known[FULL, node, held] = held == top
                known[MEAN_HELD, node, held] = buffer * held / top
                known[SPILLED, node, held] = 0.0
                known[OUTPUT, node, held] = (held > 0) / ratios_of(nodes, convolved, node)[
                    buffer - 1
                ]


class FixedRetrialFlows(NamedTuple):
    """A row for each rate at which retrials are held: the nodes' flows, each one's variance of
    overflow, what is known of them by kind, node and total, and the total's distribution.
    """

    offered: Floats
    carried: Floats
    gain: Floats
    overflow: Floats
    known: Floats
    totals: Floats


@kernel
def hold_retrials(
    network: FlatNetwork,
    convolved: NodeRatios,
    flows: Flows,
    scratch: ConditioningScratch,
    inflows: Floats,
    out: FixedRetrialFlows,
) -> bool:
    """For each row of `inflows`, a rate of arrivals and one of retrials, as if those came whatever
    was blocked. Each starts from the flows before it. False if one does not converge.
    """
    for row in range(inflows.shape[0]):
        restart(flows, inflows[row, 0], inflows[row, 1])
        goal, budget = variable(GIVEN_INFLOW), variable(MOST_ITERATIONS)
        if newton(network, convolved, flows, goal, variable(1e-6), budget) != CONVERGED:
            return False
        set_scaled(out.offered[row], 1.0, flows.offered)
        set_scaled(out.carried[row], 1.0, flows.carried)
        set_scaled(out.gain[row], 1.0, flows.gain)
        _condition(network, convolved, flows.offered, scratch, out.known[row], out.overflow[row])
        set_scaled(out.totals[row], 1.0, scratch.after[0])
    return True


@kernel
def imbalance_variance(
    network: FlatNetwork, convolved: NodeRatios, scratch: ConditioningScratch, out: Floats
) -> None:
    """How much each node's output, when always full, varies beyond a Poisson stream's.

    Customers pile up in one queue and leave the others idle. Each queue against the rest is a
    reversible birth-and-death process, whose variance has a closed form. The second row of `out`
    gets the time for which the imbalance lasts.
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
                # Rates are in the flow through the whole node that each side could sustain.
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
        out[1, node] = out[0, node] / (2.0 * out[1, node]) if used > 1 else 0.0
        out[0, node] *= (used - 1.0) / max(used, 1)
