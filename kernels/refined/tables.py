"""Tables of the aggregated chain's rates at a few fixed rates of retrials.

At each, the decomposition gives the nodes a product-form distribution, and the chain's rates are
means conditioned on the total.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import FlatNetwork, Floats, Routing
from fastqn.kernels.decomposition.fixed_point import (
    CONVERGED,
    GIVEN_INFLOW,
    MOST_ITERATIONS,
    Flows,
    newton,
    restart,
)
from fastqn.kernels.jit import kernel, routine, step, variable
from fastqn.kernels.linear_algebra.flow_balance import balance_flows
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear, dot, set_scaled
from fastqn.kernels.product_form.derivatives import transpose_routing
from fastqn.kernels.product_form.node_ratios import NodeRatios
from fastqn.kernels.refined.conditional_rates import (
    ARRIVAL_ADMITTED,
    ARRIVAL_BLOCKED,
    EXITS,
    FULL,
    OUTPUT,
    RETRIAL_ADMITTED,
    SPILLED,
    TRANSFER_BLOCKED,
    ConditioningScratch,
    condition,
    drift_and_variance,
    imbalance_variance,
    new_conditioning_scratch,
)

# The rows of `Tables.moments`. DRIFT and VARIANCE are the mean and variance, per unit time, of the
# orbit's growth in the chain. The true variance has two more terms. MISSED arises because the chain
# does not track how the total is divided among the nodes, and IMBALANCE because it does not track
# how a node's customers are divided among its queues. MEMORY is that imbalance's correlation time.
DRIFT, VARIANCE, MISSED, IMBALANCE, MEMORY = range(5)


class Tables(NamedTuple):
    """There is a table for each total rate of `retrials`.

    `rates[table, kind, total]` is the rate of each kind of event. `known[table, measure, node,
    total]` holds the nodes' conditional measures, and `totals[table]` the distribution of the
    total.
    `moments` has a column for each table.
    """

    retrials: Floats
    rates: Floats
    known: Floats
    totals: Floats
    moments: Floats


def new_tables(retrials: Floats, nodes: int, width: int) -> Tables:
    count = retrials.size
    rates, known = np.zeros((count, 5, width)), np.zeros((count, 4, nodes, width))
    return Tables(retrials, rates, known, np.empty((count, width)), np.empty((5, count)))


class TableScratch(NamedTuple):
    """Work arrays. `by_node` and `imbalance` run over the nodes, and `spare` over the total."""

    conditioning: ConditioningScratch
    backwards: Routing
    by_node: Floats
    imbalance: Floats
    spare: Floats


def new_table_scratch(network: FlatNetwork) -> TableScratch:
    conditioning = new_conditioning_scratch(network)
    backwards = Routing._make(map(np.empty_like, network.routing))
    by_node, imbalance = np.empty((2, 2, network.nodes.buffer.size))
    return TableScratch(
        conditioning, backwards, by_node, imbalance, np.empty(conditioning.work.shape[1])
    )


@step
def _event_rates(
    network: FlatNetwork, arrivals: float, retrials: float, known: Floats, rates: Floats
) -> None:
    """Add up the rate of each kind of event at each total, from the nodes' conditional measures."""
    traffic, width = network.traffic, rates.shape[1]
    for node in range(traffic.entry.size):
        fresh, retried = arrivals * traffic.entry[node], retrials * traffic.retrial_entry[node]
        for held in range(width):
            full = min(max(known[FULL, node, held], 0.0), 1.0)
            rates[ARRIVAL_BLOCKED, held] += fresh * full
            rates[ARRIVAL_ADMITTED, held] += fresh * (1.0 - full)
            rates[RETRIAL_ADMITTED, held] += retried * (1.0 - full)
        add_scaled(rates[EXITS], network.routing.exit[node], known[OUTPUT, node])
        add_scaled(rates[TRANSFER_BLOCKED], 1.0, known[SPILLED, node])
    rates[ARRIVAL_ADMITTED, width - 1] = rates[RETRIAL_ADMITTED, width - 1] = 0.0


@routine
def _try_detailed_balance(
    rates: Floats,
    totals: Floats,
    scratch: TableScratch,
    true_drift: float,
    found: tuple[float, float],
) -> tuple[float, float]:
    """Set the admitted retrials by detailed balance, if that makes the drift truer.

    They are then such that the total's birth-and-death process has the product form's distribution,
    `totals`. Conditioning on the total alone can attribute a place freed in a saturated node to a
    node that retrials never enter, so that the chain fails to refill it. Each of the two estimates
    is poor for some networks. Returns the drift and the variance, which are `found` so far.
    """
    admitted = rates[RETRIAL_ADMITTED]
    set_scaled(scratch.spare, 1.0, admitted)
    for held in range(totals.size - 1):
        down = rates[EXITS, held + 1] + rates[TRANSFER_BLOCKED, held + 1]
        needed = down * totals[held + 1] / totals[held] - rates[ARRIVAL_ADMITTED, held]
        if math.isfinite(needed) and totals[held] > 1e-250:
            admitted[held] = max(needed, 0.01 * admitted[held])
    other = drift_and_variance(rates, scratch.conditioning.work)
    if abs(other[0] - true_drift) < abs(found[0] - true_drift):
        return other
    set_scaled(admitted, 1.0, scratch.spare)
    return found


@step
def _true_variance(
    network: FlatNetwork, flows: Flows, scratch: TableScratch, arrivals: float, retrials: float
) -> tuple[float, float, float]:
    """The variance of the orbit's growth, that which imbalance adds, and the latter's memory.

    The linear noise approximation sums the noise of arrivals, blocking, routing and retrials, each
    weighted by its effect on the exits. `leaving` has the expected extra exits from one more
    customer who leaves each node, and `offering` is the same for one more offered to it.
    """
    routing = network.routing
    traffic = network.traffic
    overflow = scratch.by_node[0]
    leaving = scratch.by_node[1]
    clear(leaving)
    if not balance_flows(scratch.backwards, flows.gain, flows.solver, routing.exit, leaving, 1e-12):
        return math.nan, math.nan, math.nan
    variance = imbalance = memory = 0.0
    for node in range(leaving.size):
        gain, offered, carried = flows.gain[node], flows.offered[node], flows.carried[node]
        offering, onward = gain * leaving[node], routing.exit[node] - leaving[node] ** 2
        for route in range(routing.start[node], routing.start[node + 1]):
            there = routing.target[route]
            onward += routing.probability[route] * (flows.gain[there] * leaving[there]) ** 2
        variance += arrivals * traffic.entry[node] * (1.0 - offering) ** 2 + carried * onward
        variance += leaving[node] ** 2 * max(overflow[node] - (1.0 - gain) ** 2 * offered, 0.0)
        variance += retrials * traffic.retrial_entry[node] * offering**2
        saturation = (carried - offered * gain) / max(carried, 1e-300)
        own = (leaving[node] * saturation) ** 2 * scratch.imbalance[0, node]
        imbalance, memory = imbalance + own, memory + own * scratch.imbalance[1, node]
    return variance, imbalance, memory / (imbalance + 1e-300)


@step
def _begin(
    network: FlatNetwork, convolved: NodeRatios, flows: Flows, scratch: TableScratch
) -> bool:
    """Fill in the scratch that all tables share. True if retrials enter every node in use."""
    routing, traffic, all_fed = network.routing, network.traffic, True
    scratch.backwards.start[traffic.entry.size] = 0
    for node in range(traffic.entry.size):
        all_fed &= traffic.retrial_entry[node] > 0.0 or not traffic.reached[node]
        flows.offered[node], flows.response[node], flows.saturated[node] = 0.0, 0.0, False
        scratch.imbalance[0, node] = scratch.imbalance[1, node] = scratch.backwards.start[node] = 0
        clear(scratch.conditioning.routing[node])
        for route in range(routing.start[node], routing.start[node + 1]):
            scratch.conditioning.routing[node, routing.target[route]] = routing.probability[route]
    transpose_routing(routing, variable(0), scratch.backwards)
    imbalance_variance(network, convolved, scratch.conditioning, scratch.imbalance)
    return all_fed


@kernel
def tabulate(
    network: FlatNetwork,
    convolved: NodeRatios,
    flows: Flows,
    scratch: TableScratch,
    arrivals: float,
    out: Tables,
) -> bool:
    """Fill in new tables for a network that has no route from a node to itself.

    Arrivals and retrials are both treated as external Poisson streams that do not depend on
    blocking. Each table's iteration starts from the one before. False if one does not converge.
    """
    all_fed, moments = _begin(network, convolved, flows, scratch), out.moments
    for table in range(out.retrials.size):
        retrials, rates = out.retrials[table], out.rates[table]
        restart(flows, arrivals, retrials)
        goal, budget = variable(GIVEN_INFLOW), variable(MOST_ITERATIONS)
        if newton(network, convolved, flows, goal, variable(1e-6), budget) != CONVERGED:
            return False
        condition(
            network,
            convolved,
            flows.offered,
            scratch.conditioning,
            out.known[table],
            scratch.by_node[0],
        )
        set_scaled(out.totals[table], 1.0, scratch.conditioning.after[0])
        _event_rates(network, arrivals, retrials, out.known[table], rates)
        found = drift_and_variance(rates, scratch.conditioning.work)
        if not all_fed and retrials > 0.0:
            drift = arrivals - dot(flows.carried, network.routing.exit)
            found = _try_detailed_balance(rates, out.totals[table], scratch, drift, found)
        variance, imbalance, memory = _true_variance(network, flows, scratch, arrivals, retrials)
        if math.isnan(memory):
            return False
        moments[DRIFT, table], moments[VARIANCE, table] = found[0], found[1] + 1e-300
        moments[MISSED, table] = variance - moments[VARIANCE, table]
        moments[IMBALANCE, table], moments[MEMORY, table] = imbalance, memory
    return True
