"""The errors of the decomposition by attempts, by the rule of `decomposition/trust.py`.

That rule knows only nodes that block when their whole buffer is full. So it is applied to a
stand-in network with the same flows. There, a node whose customers abandon, or whose queues have
limits, has as many places as make it block as often as the true node's attempts fail.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import FlatNetwork, Floats, with_array
from fastqn.kernels.by_attempts.equations import (
    LATER,
    TINY,
    AttemptFlows,
    kinds_of_attempt,
)
from fastqn.kernels.by_attempts.fast_retrials import (
    LATER_LINES,
    Gaps,
    add_futile,
    add_gaps,
    errors_of_futile,
    errors_of_gap,
    new_gaps,
    share_too_soon,
    start_gaps,
)
from fastqn.kernels.by_attempts.measures import Times, class_outcomes
from fastqn.kernels.decomposition import measures as rows
from fastqn.kernels.decomposition.bursts import hogging, marginal_blocking
from fastqn.kernels.decomposition.error_terms import (
    BLOCKED_FLOW,
    EXTRA_FAILURES,
    GAIN,
    ErrorTerms,
    Shapes,
    new_error_terms,
    persisting_share,
)
from fastqn.kernels.decomposition.immediate import SlowNode
from fastqn.kernels.decomposition.measures import Measures, new_measures
from fastqn.kernels.decomposition.trust import (
    Diagnosis,
    RelativeErrors,
    diagnose,
    estimate_errors,
    is_unimportant,
)
from fastqn.kernels.jit import kernel, routine, step
from fastqn.kernels.linear_algebra.flow_balance import factor, solve_flows
from fastqn.kernels.linear_algebra.vectors import set_scaled
from fastqn.kernels.outcomes import (
    NUMBER,
    pooled,
    steady_outcomes,
)
from fastqn.kernels.product_form.any_node import is_plain
from fastqn.kernels.product_form.convolution import ADMITS
from fastqn.kernels.product_form.node import occupancy
from fastqn.kernels.product_form.node_ratios import ratios_of
from fastqn.kernels.product_form.relaxation import still_full


class StandIn(NamedTuple):
    """The stand-in's arrays, which are the network's but for its buffers and its retrial rate."""

    network: FlatNetwork
    out: Measures
    terms: ErrorTerms
    gaps: Gaps


class _Pool(NamedTuple):
    """A pool with a node's mean service time, and as heavily loaded as its busiest queue."""

    service_rate: float
    capacity: float
    served: float
    failed: float


def new_stand_in(network: FlatNetwork, out: Measures, shapes: Shapes) -> StandIn:
    """`out` is where the true network's measures will be."""
    own = with_array(network, "nodes.buffer", network.nodes.buffer.copy())
    own = with_array(own, "retries.rate", np.empty(1))
    terms = new_error_terms(network, np.zeros(network.routing.exit.size), shapes)
    measures = new_measures(network)._replace(class_nodes=out.class_nodes)
    return StandIn(own, measures, terms, new_gaps(network))


@step
def _pool_of(network: FlatNetwork, flows: AttemptFlows, node: int) -> _Pool:
    nodes = network.nodes
    busy = served = failed = utilization = 0.0
    for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
        state = flows.solvers.work.queues[queue]
        busy, served = busy + state["busy"], served + state["busy"] * nodes.service_rate[queue]
        failed += state["offered"] * (state["blocked"] + state["admitted"] * state["abandons"])
        servers = min(nodes.servers[queue], network.sharing.limit[queue], nodes.buffer[node])
        utilization = max(utilization, state["busy"] / servers)
    return _Pool(served / (busy + TINY), served / (utilization + TINY), served, failed)


@step
def _fill_ratios(pool: _Pool, abandonment_rate: float, ratios: Floats) -> None:
    for level in range(ratios.size):
        waiting = max(level + 1 - pool.capacity / pool.service_rate, 0.0)
        serving = min((level + 1) * pool.service_rate, pool.capacity)
        ratios[level] = 1.0 / (serving + waiting * abandonment_rate)


@step
def _fit_node(pool: _Pool, node: int, ratios: Floats, out: Measures) -> int:
    """Make a node in `out` a pool that blocks all who fail there. Returns its number of places."""
    own, (service_rate, capacity, served, failed) = out.nodes[:, node], pool
    if not served > 0.0:
        ratios[0], out.capacity[node] = own[rows.NODE_TIME], 1.0 / own[rows.NODE_TIME]
        return 1
    offered = served + failed
    # Erlang's recursion, on the reciprocal of the blocking, until that is rare enough.
    places, inverse = 1, 1.0
    while places < ratios.size:
        ratios[places - 1] = 1.0 / min(places * service_rate, capacity)
        following = 1.0 + inverse / (offered * ratios[places - 1])
        if following * failed >= offered:
            break
        places, inverse = places + 1, following
    # The last place is set so that the blocking is exactly right.
    ratios[places - 1] = min(inverse * failed / served, 1e100) / offered
    own[rows.BLOCKING], own[rows.CARRIED], out.capacity[node] = failed / offered, served, capacity
    return places


@kernel
def build_stand_in(
    network: FlatNetwork, flows: AttemptFlows, measured: Measures, stand_in: StandIn
) -> None:
    """Call straight after `measure`. It overwrites the flows' shares by node."""
    (own, out, terms, gaps), convolved = stand_in, flows.solvers.convolved
    set_scaled(out.values, 1.0, measured.values)
    start_gaps(network, flows, measured.system, gaps)
    persisting, admits = persisting_share(measured), convolved.scratch.places[ADMITS]
    own.retries.rate[0] = max(network.retries.rate[0], 1.0 / network.retries.max_delay[0])
    for node in range(network.nodes.buffer.size):
        ratios, pool = ratios_of(network.nodes, convolved, node), _pool_of(network, flows, node)
        abandonment_rate = network.patience.abandonment_rate[node]
        compared = 0.0 < persisting < 1.0 and pool.failed > TINY and pool.served > TINY
        # Each customer counts once, whether it is served here or finally gives up here.
        customers = pool.served + pool.failed * (1.0 - persisting)
        out.capacity[node] = pool.capacity
        slowness = hogging(network, out, node)[0] if compared else 1.0
        if compared and abandonment_rate > 0.0:
            # A customer who abandons and retries at once has only moved to the end of the queue.
            _fill_ratios(pool, abandonment_rate, ratios)
            number = occupancy(ratios, pool.served + pool.failed, admits).mean
            _fill_ratios(pool, abandonment_rate * (1.0 - persisting), ratios)
            add_gaps(
                gaps,
                (0, LATER_LINES),
                ratios,
                SlowNode(customers, pool.served, number, slowness),
                admits,
            )
        if is_plain(network, node):
            places, out.capacity[node] = ratios.size, 1.0 / ratios[ratios.size - 1]
        else:
            places = _fit_node(pool, node, ratios, out)
        offered = out.nodes[rows.OFFERED, node]
        found = occupancy(ratios[:places], offered, admits)
        own.nodes.buffer[node], out.variance[node] = places, found.variance
        out.nodes[rows.NODE_NUMBER, node] = found.mean
        spill = marginal_blocking(out.nodes[rows.BLOCKING, node], places - found.mean)
        flows.served_share[node] = 1.0 - spill
        if compared:
            lines = LATER_LINES * (abandonment_rate > 0.0), len(gaps.lines)
            slow = SlowNode(customers, pool.served, found.mean, slowness)
            add_gaps(gaps, lines, ratios[:places], slow, admits)
            returning = 0.0
            for kind in range(flows.rates.shape[0]):
                returning = max(returning, min(flows.visits[kind, LATER, node], 1.0))
            too_soon = still_full(ratios[:places], offered, own.retries.rate[0])
            alone = occupancy(ratios[:places], customers, admits)
            add_futile(gaps, offered, found, customers, alone, returning * too_soon)
    size, visits = flows.served_share.size, terms.retrial_visits
    for kind in range(flows.rates.shape[0]):
        set_scaled(visits[kind * size : (kind + 1) * size], 1.0, flows.visits[kind, LATER])
    if flows.rates.shape[0] == 1 and kinds_of_attempt(network) > 1:
        # One class displaces only its own customers, so the net effect of a retrial is known.
        factor(network.routing, flows.served_share, flows.solver.matrix)
        entry = network.traffic.retrial_entry
        if not solve_flows(network.routing, flows.served_share, flows.solver, entry, visits, 1e-3):
            set_scaled(visits, 1.0, flows.visits[0, LATER])
    set_scaled(visits, persisting, visits)


@step
def _worse(first: RelativeErrors, second: RelativeErrors) -> RelativeErrors:
    if math.isnan(second.time + second.throughput + second.blocking):
        return RelativeErrors(math.inf, math.inf, math.inf)
    return RelativeErrors(
        max(first[0], second[0]), max(first[1], second[1]), max(first[2], second[2])
    )


@kernel
def _with_giving_up(
    network: FlatNetwork,
    flows: AttemptFlows,
    times: Times,
    stand_in: StandIn,
    found: RelativeErrors,
) -> RelativeErrors:
    """The errors, raised to what the retry policy makes of the estimated extra failures.

    Those fall mostly on retrials. So they count for more where the loss or the delay depends on how
    many times one customer fails, as with a retry limit or backoff. The errors are also at least
    those of `fast_retrials.py`.
    """
    out, totals = stand_in.out, stand_in.terms.totals
    persisting, extra = persisting_share(out), max(totals[EXTRA_FAILURES], 0.0)
    direct = extra / totals[GAIN]
    too_soon = share_too_soon(stand_in.gaps)
    own = changed = hasty = steady_outcomes(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for kind in range(flows.rates.shape[0]):
        # The failures that the extra ones cause in turn fall on every attempt alike.
        odds = flows.failure[kind, LATER] * (extra - direct)
        later_odds = odds + direct / persisting
        spoiled = odds / (1.0 + odds), later_odds / (1.0 + later_odds)
        own = pooled(own, class_outcomes(network, flows, times, kind, 0.0, (0.0, 0.0)))
        changed = pooled(changed, class_outcomes(network, flows, times, kind, 0.0, spoiled))
        hasty = pooled(hasty, class_outcomes(network, flows, times, kind, 0.0, (0.0, too_soon)))
    # The retrials that come too soon also cause further failures, by the same gain.
    caused = (hasty.retried - own.retried) * (totals[GAIN] - 1.0) / (totals[BLOCKED_FLOW] + TINY)
    retried = 0.0
    for kind in range(flows.rates.shape[0]):
        odds = flows.failure[kind, LATER] * max(caused, 0.0)
        spoiled = odds / (1.0 + odds), (odds + too_soon) / (1.0 + odds)
        retried += class_outcomes(network, flows, times, kind, 0.0, spoiled).retried
    time = abs(changed.orbit_area - own.orbit_area) / out.system[NUMBER]
    throughput = abs(changed.delivered / own.delivered - 1.0)
    loss = 0.0 if is_unimportant(changed.lost / own.arrived) else 1.0 - own.lost / changed.lost
    retried = max(changed.retried, retried)
    retrials = 0.0 if is_unimportant(retried / own.arrived) else 1.0 - own.retried / retried
    found = _worse(found, RelativeErrors(time, throughput, max(loss, retrials)))
    found = _worse(found, errors_of_futile(out.system, stand_in.gaps))
    for failures in range(len(stand_in.gaps.lines)):
        found = _worse(found, errors_of_gap(network, out.system, stand_in.gaps, failures))
    return found


@routine
def diagnose_attempts(
    network: FlatNetwork, flows: AttemptFlows, times: Times, out: Measures, stand_in: StandIn
) -> Diagnosis:
    """Whether the measures in `out` are trusted. Call straight after `measure`."""
    build_stand_in(network, flows, out, stand_in)
    found = estimate_errors(stand_in.network, flows.solvers.convolved, stand_in.out, stand_in.terms)
    persisting = persisting_share(out)
    if persisting > 0.0 and (persisting < 1.0 or network.retries.backoff[0] > 1.0):
        found = _with_giving_up(network, flows, times, stand_in, found)
    return diagnose(stand_in.out, stand_in.terms, found)
