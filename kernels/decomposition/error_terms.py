"""First-order estimates of what the decomposition leaves out.

Suppose that a blocked customer skipped the node and went on. The network would then have a product
form, and the decomposition would be exact. In truth the customer is taken out just when that node
is full, and a retrial comes back while the effects last; the decomposition takes it out, and sends
it back, at a random time. Each term here is the flow of blocking, or the number present, that one
such difference in timing adds or removes. None grows small merely because blocking is rare.
"""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CONSTANT, FlatNetwork, Floats
from fastqn.kernels.decomposition.bursts import (
    Burst,
    describe,
    extra_spill,
    extra_time,
    hogging,
    new_node_states,
)
from fastqn.kernels.decomposition.influence import (
    HOPS,
    PASSES,
    RETURNS,
    STAYS,
    Influence,
    find_row,
    new_influence,
)
from fastqn.kernels.decomposition.measures import BLOCKING, CARRIED, NODE_TIME, OFFERED, Measures
from fastqn.kernels.jit import step
from fastqn.kernels.linear_algebra.vectors import clear, set_scaled
from fastqn.kernels.outcomes import LOSS, ORBIT, RETRIALS
from fastqn.kernels.product_form.relaxation import recovery
from fastqn.kernels.records import Records

# Terms that add blocking: a retrial finds the same node still full; retrials come back together; a
# slow queue that holds a shared buffer makes the output bursty; retrials repeat while every node
# that they enter is full; a large orbit's size wanders.
SAME_NODE, TOGETHER, HOGGING, ALL_FULL, WANDERING = range(5)
# Terms that remove blocking: the customer would have come back to the full node; it would have
# joined the burst that the full node sends on. The last can do either.
FEEDBACK, SMOOTHING, GENERAL_TIMES = range(5, 8)
# Terms in the number present: at the blocking node, added by feedback and removed by retrials; at
# later nodes; in a constant-rate orbit.
FEEDBACK_NUMBER, RETRIAL_NUMBER, LATER_NUMBER, ORBIT_NUMBER = range(8, 12)
TERMS = 12
# The entries of `ErrorTerms.totals`. BLOCKED_FLOW is the blocked flow, and the next three are its
# products with the size and the rate of its bursts and with its nodes' slowness. GAIN is the factor
# by which the orbit multiplies extra blocking. DETOUR is the number present that the blocked flow
# adds by starting again, less the number that it would have added by going on. EXTRA_FAILURES is
# the most by which the true blocked flow is estimated to be higher, as a share of it.
BLOCKED_FLOW, _BURST_SIZE, _BURST_RATE, _SLOWNESS, GAIN, DETOUR, EXTRA_FAILURES = range(7)
# A node is left out if it has less than this share of an average node's blocking.
_MINOR = 1e-4


class Shapes(NamedTuple):
    """Allowances for times that are not exponential.

    Attributes:
        general_service: Whether some service time is not exponential.
        longer_full: The most by which that multiplies the time for which a node stays full.
        sooner_retrials: The factor on the retrial rate when judging whether a node has recovered.
            It is large if short delays are more likely than in an exponential distribution.
    """

    general_service: bool = False
    longer_full: float = 1.0
    sooner_retrials: float = 1.0


class ErrorTerms(NamedTuple):
    """The `terms` and `totals`, and what they are found from.

    `retrial_visits` has the extra offers to each node that one more blocking of each class leads
    to, by the retrial that may follow it.
    """

    terms: Floats
    totals: Floats
    states: Records
    retrial_visits: Floats
    influence: Influence
    shapes: Shapes


class _Aftermath(NamedTuple):
    """What follows when a node blocks a customer.

    `at_retrial` and `at_return` are the shares of the node's excess congestion that last until the
    customer retries, and until it would have come round a loop. The node sends on the burst `sent`
    as it drains. If a slow queue holds its buffer, the flow `hogged_flow` leaves in bursts
    `hogged`.
    """

    at_retrial: float
    at_return: float
    sent: Burst
    hogged: Burst
    hogged_flow: float


def new_error_terms(network: FlatNetwork, retrial_visits: Floats, shapes: Shapes) -> ErrorTerms:
    states, influence = new_node_states(network), new_influence(network)
    return ErrorTerms(np.empty(TERMS), np.empty(7), states, retrial_visits, influence, shapes)


@step
def persisting_share(out: Measures) -> float:
    """The share of failed attempts that are followed by a retrial."""
    failures = out.system[RETRIALS] + out.system[LOSS]
    return float(out.system[RETRIALS] / failures) if failures > 0.0 else 0.0


@step
def _class_blocked(out: Measures, kind: int, node: int) -> float:
    offered = (
        out.class_nodes[kind, OFFERED, node] if len(out.class_nodes) else out.nodes[OFFERED, node]
    )
    return float(offered * out.nodes[BLOCKING, node])


@step
def start_terms(network: FlatNetwork, out: Measures, errors: ErrorTerms) -> None:
    clear(errors.terms)
    clear(errors.totals)
    for node in range(errors.states.size):
        describe(network, out, node, errors.states[node])
        errors.totals[BLOCKED_FLOW] += errors.states[node]["blocked"]


@step
def matters(out: Measures, errors: ErrorTerms, node: int) -> bool:
    """Whether the node blocks enough for `add_node` to be called on it."""
    enough: bool = (
        errors.states[node]["blocked"] * errors.states.size > _MINOR * errors.totals[BLOCKED_FLOW]
    )
    return enough and out.nodes[BLOCKING, node] > 1e-99


@step
def scale_added(errors: ErrorTerms, factor: float) -> None:
    """Multiply all that `add_node` has added so far."""
    if factor != 1.0:
        set_scaled(errors.terms, factor, errors.terms)
        for total in range(BLOCKED_FLOW + 1, errors.totals.size):
            errors.totals[total] *= factor


@step
def _loops(
    network: FlatNetwork, out: Measures, errors: ErrorTerms, node: int
) -> tuple[float, float]:
    """The mean visits to the node of a customer there, and the rate of its way round a loop."""
    influence, visits, speed = errors.influence, 0.0, 0.0
    for kind in range(network.traffic.arrival_rate.size):
        row, blocked = kind * errors.states.size + node, _class_blocked(out, kind, node)
        if blocked > 0.0:
            if not influence.known[row]:
                find_row(network.routing, influence, row)
            visits += blocked * influence.loops[row, PASSES]
            if influence.loops[row, RETURNS] > 0.0:
                total = rates = 0.0
                for slot in range(influence.visits.shape[1]):
                    total += influence.visits[row, slot]
                    rates += (
                        influence.visits[row, slot]
                        * errors.states[influence.target[row, slot]]["speed"]
                    )
                speed = max(speed, rates / (total * influence.loops[row, HOPS]))
    return visits / errors.states[node]["blocked"], speed


@step
def _add_returns(
    network: FlatNetwork, out: Measures, errors: ErrorTerms, kind: int, node: int, after: _Aftermath
) -> None:
    """The terms of one class's blocked customers at the node that blocked them."""
    terms, row, state = errors.terms, kind * errors.states.size + node, errors.states[node]
    loops, blocked = errors.influence.loops[row], _class_blocked(out, kind, node)
    spill = state["spill"]
    # A customer who comes at a random time causes `effect` less blocking than one who finds the
    # node full, and adds `time` more.
    effect, time = 1.0 - spill, state["time"]
    if len(out.class_nodes):
        # A class that stays longer than the others also displaces more customers.
        unlike = abs(out.class_nodes[kind, NODE_TIME, node] * state["speed"] - 1.0)
        effect += (spill - out.nodes[BLOCKING, node]) * unlike
    back = blocked * loops[PASSES] * (loops[STAYS] + loops[RETURNS] * after.at_return)
    terms[FEEDBACK] += back * effect
    terms[FEEDBACK_NUMBER] += back * time
    persisting = persisting_share(out)
    if persisting > 0.0:
        entering = persisting * network.traffic.retrial_entry[row]
        reach = min(max(errors.retrial_visits[row] / loops[PASSES], entering), 1.0)
        steady = 1.0 - reach * spill
        repeats = max(steady / max(steady - reach * after.at_retrial * (1.0 - spill), 1e-12), 1.0)
        terms[SAME_NODE] += blocked * reach * after.at_retrial * effect * repeats
        errors.totals[DETOUR] -= blocked * loops[PASSES] * time
        terms[RETRIAL_NUMBER] += blocked * reach * after.at_retrial * loops[PASSES] * time


@step
def _add_later_nodes(
    network: FlatNetwork, out: Measures, errors: ErrorTerms, kind: int, node: int, after: _Aftermath
) -> None:
    """The terms of one class's blocked customers at the nodes that they would have gone on to."""
    terms, influence, first = errors.terms, errors.influence, kind * errors.states.size
    row, blocked, sent = first + node, _class_blocked(out, kind, node), after.sent
    own_share = blocked / errors.states[node]["blocked"]
    retrials = network.retries.rate[0] * sent.size
    smoothed = met = hogged = number = onward = 0.0
    for slot in range(influence.visits.shape[1]):
        there, visits = influence.target[row, slot], influence.visits[row, slot]
        if visits == 0.0:
            break
        state, share = errors.states[there], visits * own_share
        flow = blocked * visits * influence.loops[row, PASSES]
        rise = extra_spill(state, sent, share)
        smoothed += flow * rise
        onward += flow * state["time"]
        met += errors.retrial_visits[first + there] * rise
        number += flow * extra_time(state, sent, share)
        if after.hogged.size > 0.01:
            hogged += after.hogged_flow * share * extra_spill(state, after.hogged, share)
            number += after.hogged_flow * share * extra_time(state, after.hogged, share)
    terms[SMOOTHING] += smoothed
    terms[HOGGING] += hogged
    errors.totals[DETOUR] -= onward * (1.0 - errors.states[node]["spill"])
    terms[LATER_NUMBER] += number
    # A retrial that is soon enough meets the burst there.
    terms[TOGETHER] += blocked * met * retrials / (retrials + sent.rate + 1e-300)


@step
def add_node(
    network: FlatNetwork, out: Measures, errors: ErrorTerms, node: int, ratios: Floats
) -> None:
    """Add the terms that come from the customers whom this node blocks."""
    state, shapes, retrial = errors.states[node], errors.shapes, network.retries.rate[0]
    offered, carried, blocked = out.nodes[OFFERED, node], out.nodes[CARRIED, node], state["blocked"]
    visits, loop_rate = _loops(network, out, errors, node)
    slowness, fastest = hogging(network, out, node)
    slowness, fastest = slowness * shapes.longer_full, fastest * shapes.longer_full
    # Customers who come back keep the node full for longer, as a slow queue does.
    clock = slowness * visits
    found = recovery(ratios, offered, retrial * clock * shapes.sooner_retrials, loop_rate * clock)
    together, sent = slowness * found.companions, max(state["free"] - found.companions, 0.0)
    displaced, per_excess = blocked * (1.0 + together), 1.0 / max(1.0 - state["spill"], 1e-9)
    after = _Aftermath(
        min(max(found.first - state["spill"], 0.0) * per_excess, 1.0),
        min(max(found.second - state["spill"], 0.0) * per_excess, 1.0),
        Burst(sent, state["spare"]),
        Burst((slowness - 1.0) * (1.0 + sent), min(max(fastest - carried, 0.0), displaced)),
        min(displaced, carried),
    )
    errors.totals[_SLOWNESS] += blocked * slowness
    errors.totals[_BURST_SIZE] += blocked * together
    errors.totals[_BURST_RATE] += (
        blocked * together * retrial * offered / (together * retrial + offered)
    )
    if network.retries.policy == CONSTANT:
        errors.terms[ORBIT_NUMBER] += blocked * together * min(offered / retrial, 1.0)
    for kind in range(network.traffic.arrival_rate.size):
        if _class_blocked(out, kind, node) > 0.0:
            _add_returns(network, out, errors, kind, node, after)
            _add_later_nodes(network, out, errors, kind, node, after)


@step
def _gain(out: Measures, errors: ErrorTerms, kind: int) -> float:
    """The retrials that one more retrial of this class leads to, itself included."""
    size, spills, odds = errors.states.size, 0.0, 0.0
    for node in range(size):
        spill = errors.states[node]["spill"]
        spills += errors.retrial_visits[kind * size + node] * spill
        if len(out.class_nodes):
            odds += errors.retrial_visits[kind * size + node] * spill / max(1.0 - spill, 1e-12)
    # With one class, 1 − `spills` is the chance that the retrial gets through. With several the
    # visits are overstated, so it is only a lower bound, and the odds give another.
    persisting = persisting_share(out)
    by_odds = 1.0 - persisting + persisting / (1.0 + odds / persisting)
    return 1.0 / max(1.0 - spills, by_odds if len(out.class_nodes) else 1e-12)


@step
def _add_retrials(
    network: FlatNetwork, out: Measures, errors: ErrorTerms, kind: int, burst: Burst
) -> float:
    """Add the terms of one class's retrials. Returns its blocked flow times its gain."""
    terms, first, retrial = errors.terms, kind * errors.states.size, network.retries.rate[0]
    gain = _gain(out, errors, kind)
    blocked = rises = times = detour = curvature = spare = alone = 0.0
    # `all_full` is the chance that the nodes that retrials enter are all full, and `stuck` is the
    # blocked flow that finds the others of them full.
    all_full, stuck, entered = 1.0, 0.0, 0
    for node in range(errors.states.size):
        state, visits = errors.states[node], errors.retrial_visits[first + node]
        own = _class_blocked(out, kind, node)
        blocked, rise = blocked + own, 0.0
        if visits > 0.0:
            rise = extra_spill(state, burst, min(visits, 1.0))
            rises += visits * rise
            detour += visits * state["time"]
            times += visits * extra_time(state, burst, min(visits, 1.0))
            # The blocked flow's second derivative, as far as the node can follow the orbit's size.
            bend = out.nodes[BLOCKING, node] * max(
                state["free"] * (1.0 + state["free"]) - out.variance[node], 0.0
            )
            curvature += (
                visits**2 * bend * state["per_offer"] * gain / (gain + retrial * state["relaxing"])
            )
        if network.traffic.retrial_entry[first + node] > 0.0:
            full = state["spill"] + rise
            stuck, all_full = stuck * full + own * all_full, all_full * full
            spare, entered, alone = spare + state["spare"], entered + 1, own
        else:
            stuck += own * all_full
    terms[TOGETHER] += blocked * rises
    terms[LATER_NUMBER] += blocked * times * gain
    errors.totals[DETOUR] += blocked * detour
    # If retrials enter only one node, its own blocked customers are in SAME_NODE already.
    repeating = persisting_share(out) * max(stuck - alone * (entered == 1), 0.0)
    terms[ALL_FULL] += repeating * retrial / max(spare, 1e-300)
    slowness = errors.totals[_SLOWNESS] / errors.totals[BLOCKED_FLOW]
    noise = min(network.traffic.arrival_rate[kind] * slowness, blocked * (1.0 + burst.size))
    terms[WANDERING] += 0.5 * curvature * retrial * noise * (gain - 1.0)
    return blocked * gain


@step
def finish_terms(network: FlatNetwork, out: Measures, errors: ErrorTerms) -> None:
    """Add the terms that come from all the blocked customers together."""
    terms, totals = errors.terms, errors.totals
    totals[GAIN] = 1.0
    if errors.shapes.general_service:
        # Erlang's formula holds for any service time if the input is Poisson. It is not so after a
        # node that blocks, to an extent that is limited by the blocking there and here.
        routing, before, after = network.routing, 0.0, 0.0
        for node in range(errors.states.size):
            for there in routing.target[routing.start[node] : routing.start[node + 1]]:
                before += errors.states[node]["blocked"]
                after += errors.states[there]["blocked"]
        terms[GENERAL_TIMES] = min(before, after)
    if persisting_share(out) == 0.0 or not totals[BLOCKED_FLOW] > 0.0:
        return
    size = totals[_BURST_SIZE] / totals[BLOCKED_FLOW]
    rate = totals[_BURST_RATE] / totals[BLOCKED_FLOW]
    if network.retries.policy == CONSTANT:
        rate = min(rate, network.retries.rate[0])
    gain = 0.0
    for kind in range(network.traffic.arrival_rate.size):
        gain += _add_retrials(network, out, errors, kind, Burst(size, rate))
    totals[GAIN] = gain = gain / totals[BLOCKED_FLOW]
    if network.retries.policy == CONSTANT:
        # The orbit is taken as an M/M/1 queue, but customers join it in bursts, or as they leave.
        bursts = gain * terms[ORBIT_NUMBER] / totals[BLOCKED_FLOW]
        terms[ORBIT_NUMBER] = out.system[ORBIT] * (bursts + min(gain - 1.0, 1.0))
