"""The errors of the decomposition by attempts, by the rule of `decomposition/trust.py`.

That rule knows only nodes that block when their whole buffer is full. So it is applied to a
stand-in network with the same flows. There, a node whose customers abandon, or whose queues have
limits, has as many places as make it block as often as the true node's attempts fail.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import FlatNetwork, Floats, with_array
from fastqn.kernels.by_attempts.equations import FIRST, LATER, TINY, AttemptFlows, kinds_of_attempt
from fastqn.kernels.by_attempts.measures import Times, class_outcomes
from fastqn.kernels.decomposition import measures as rows
from fastqn.kernels.decomposition.bursts import marginal_blocking
from fastqn.kernels.decomposition.error_terms import (
    EXTRA_FAILURES,
    GAIN,
    ErrorTerms,
    Shapes,
    new_error_terms,
    persisting_share,
)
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
from fastqn.kernels.outcomes import LOSS, NUMBER, ORBIT, THROUGHPUT, pooled, steady_outcomes
from fastqn.kernels.product_form.any_node import is_plain
from fastqn.kernels.product_form.convolution import ADMITS
from fastqn.kernels.product_form.node import Occupancy, occupancy
from fastqn.kernels.product_form.node_ratios import ratios_of

# The entries of `StandIn.lull`, and the safety factor on them, fitted on lone overloaded nodes.
_NUMBER, _FAILURES, _LULL_SAFETY = 0, 1, 1.5


class StandIn(NamedTuple):
    """The stand-in's arrays, which are the network's but for its buffers and its retrial rate.

    `lull` has the changes in the nodes' number and in their flow of failures if retrials stopped,
    beyond the changes of first order that the `terms` allow for.
    """

    network: FlatNetwork
    out: Measures
    terms: ErrorTerms
    lull: Floats


def new_stand_in(network: FlatNetwork, out: Measures, shapes: Shapes) -> StandIn:
    """`out` is where the true network's measures will be."""
    own = with_array(network, "nodes.buffer", network.nodes.buffer.copy())
    own = with_array(own, "retries.rate", np.empty(1))
    terms = new_error_terms(network, np.zeros(network.routing.exit.size), shapes)
    measures = new_measures(network)._replace(class_nodes=out.class_nodes)
    return StandIn(own, measures, terms, np.empty(2))


@step
def _fit_node(
    network: FlatNetwork, flows: AttemptFlows, node: int, ratios: Floats, out: Measures
) -> int:
    """Make a node in `out` a pool that blocks all who fail there. Returns its number of places.

    The pool has the node's mean service time, and is as heavily loaded as its busiest queue.
    """
    nodes, own = network.nodes, out.nodes[:, node]
    busy = served = failed = utilization = 0.0
    for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
        state = flows.solvers.work.queues[queue]
        busy, served = busy + state["busy"], served + state["busy"] * nodes.service_rate[queue]
        failed += state["offered"] * (state["blocked"] + state["admitted"] * state["abandons"])
        servers = min(nodes.servers[queue], network.sharing.limit[queue], ratios.size)
        utilization = max(utilization, state["busy"] / servers)
    if not served > 0.0:
        ratios[0], out.capacity[node] = own[rows.NODE_TIME], 1.0 / own[rows.NODE_TIME]
        return 1
    offered, capacity = served + failed, served / utilization
    # Erlang's recursion, on the reciprocal of the blocking, until that is rare enough.
    places, inverse = 1, 1.0
    while places < ratios.size:
        ratios[places - 1] = 1.0 / min(places * served / busy, capacity)
        following = 1.0 + inverse / (offered * ratios[places - 1])
        if following * failed >= offered:
            break
        places, inverse = places + 1, following
    # The last place is set so that the blocking is exactly right.
    ratios[places - 1] = min(inverse * failed / served, 1e100) / offered
    own[rows.BLOCKING], own[rows.CARRIED], out.capacity[node] = failed / offered, served, capacity
    return places


@step
def _add_lull(
    flows: AttemptFlows, node: int, ratios: Floats, usual: Occupancy, stand_in: StandIn
) -> None:
    """Compare a node that gets only first attempts with the tangent at its `usual` state."""
    offered, fresh = stand_in.out.nodes[rows.OFFERED, node], 0.0
    for kind in range(flows.rates.shape[0]):
        fresh += flows.rates[kind, FIRST] * flows.visits[kind, FIRST, node]
    calm = occupancy(ratios, fresh, flows.solvers.convolved.scratch.places[ADMITS])
    retried, spill = offered - fresh, marginal_blocking(usual.blocked, ratios.size - usual.mean)
    number = usual.mean - retried * usual.variance / (offered + TINY)
    stand_in.lull[_NUMBER] += abs(calm.mean - number)
    stand_in.lull[_FAILURES] += abs(
        fresh * calm.blocked - offered * usual.blocked + retried * spill
    )


@kernel
def build_stand_in(
    network: FlatNetwork, flows: AttemptFlows, measured: Measures, stand_in: StandIn
) -> None:
    """Call straight after `measure`. It overwrites the flows' shares by node."""
    (own, out, terms, lull), convolved = stand_in, flows.solvers.convolved
    set_scaled(out.values, 1.0, measured.values)
    lull[_NUMBER] = lull[_FAILURES] = 0.0
    persisting = persisting_share(measured)
    own.retries.rate[0] = max(network.retries.rate[0], 1.0 / network.retries.max_delay[0])
    for node in range(network.nodes.buffer.size):
        ratios = ratios_of(network.nodes, convolved, node)
        if is_plain(network, node):
            places, out.capacity[node] = ratios.size, 1.0 / ratios[ratios.size - 1]
        else:
            places = _fit_node(network, flows, node, ratios, out)
        offered, admits = out.nodes[rows.OFFERED, node], convolved.scratch.places[ADMITS]
        found = occupancy(ratios[:places], offered, admits)
        own.nodes.buffer[node], out.variance[node] = places, found.variance
        out.nodes[rows.NODE_NUMBER, node] = found.mean
        spill = marginal_blocking(out.nodes[rows.BLOCKING, node], places - found.mean)
        flows.served_share[node] = 1.0 - spill
        if 0.0 < persisting < 1.0:
            _add_lull(flows, node, ratios[:places], found, stand_in)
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
def _errors_of_lulls(stand_in: StandIn) -> RelativeErrors:
    """The errors that come from the times when the orbit is empty.

    If customers give up after many fast retrials, a few of them keep a node full. It drains when
    the last one leaves, which the mean rate of retrials hides. The orbit's variance is about its
    mean over the loss probability, and its distribution is taken as negative binomial.
    """
    system, lull = stand_in.out.system, stand_in.lull
    lost = min(max(system[LOSS], TINY), 1.0 - 1e-9)
    empty = math.pow(lost, system[ORBIT] * lost / (1.0 - lost))
    # Only the extra failures that end in a loss are not made up for by later retrials.
    lasting = (1.0 - persisting_share(stand_in.out)) * stand_in.terms.totals[GAIN]
    weight = _LULL_SAFETY * empty * lasting
    throughput = weight * lull[_FAILURES] / system[THROUGHPUT]
    loss = throughput * (1.0 - lost) / lost
    time = max(weight * lull[_NUMBER], system[ORBIT] * loss) / system[NUMBER]
    return RelativeErrors(time, throughput, 0.0 if is_unimportant(lost * (1.0 + loss)) else loss)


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
    those of `_errors_of_lulls`.
    """
    out, totals = stand_in.out, stand_in.terms.totals
    persisting, extra = persisting_share(out), max(totals[EXTRA_FAILURES], 0.0)
    direct = extra / totals[GAIN]
    own = changed = steady_outcomes(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for kind in range(flows.rates.shape[0]):
        # The failures that the extra ones cause in turn fall on every attempt alike.
        odds = flows.failure[kind, LATER] * (extra - direct)
        later_odds = odds + direct / persisting
        spoiled = odds / (1.0 + odds), later_odds / (1.0 + later_odds)
        own = pooled(own, class_outcomes(network, flows, times, kind, 0.0, (0.0, 0.0)))
        changed = pooled(changed, class_outcomes(network, flows, times, kind, 0.0, spoiled))
    time = abs(changed.orbit_area - own.orbit_area) / out.system[NUMBER]
    throughput = abs(changed.delivered / own.delivered - 1.0)
    loss = 0.0 if is_unimportant(changed.lost / own.arrived) else 1.0 - own.lost / changed.lost
    lulls = _errors_of_lulls(stand_in)
    if math.isnan(time + throughput + loss + lulls.time + lulls.throughput + lulls.blocking):
        return RelativeErrors(math.inf, math.inf, math.inf)
    return RelativeErrors(
        max(found.time, time, lulls.time),
        max(found.throughput, throughput, lulls.throughput),
        max(found.blocking, loss, lulls.blocking),
    )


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
