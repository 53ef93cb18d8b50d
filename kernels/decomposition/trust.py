"""The decomposition's estimated errors, and whether they are small enough for it to be trusted."""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import CLASSICAL, CONSTANT, LOST, FlatNetwork
from fastqn.kernels.decomposition.error_terms import (
    BLOCKED_FLOW,
    DETOUR,
    FEEDBACK,
    FEEDBACK_NUMBER,
    GAIN,
    LATER_NUMBER,
    ORBIT_NUMBER,
    RETRIAL_NUMBER,
    SAME_NODE,
    TERMS,
    TOGETHER,
    ErrorTerms,
    add_node,
    finish_terms,
    matters,
    scale_added,
    start_terms,
)
from fastqn.kernels.decomposition.measures import BLOCKING, NODE_NUMBER, OFFERED, Measures
from fastqn.kernels.jit import kernel, step, variable
from fastqn.kernels.outcomes import (
    BLOCKING_BOUND,
    LOSS,
    NUMBER,
    ORBIT,
    RETRIALS,
    THROUGHPUT,
    TIME_BOUND,
    UNIMPORTANT,
)
from fastqn.kernels.product_form.node_ratios import NodeRatios, ratios_of

# A safety factor for each term. The next three are for the effects of wrong blocking on the number
# in orbit, on a loss network's throughput, and through that on its number. All were chosen on the
# accuracy study's tuning seeds.
_FACTORS = (1.5, 1.0, 1.0, 1.0, 1.0, 1.2, 1.0, 2.0, 1.2, 1.5, 1.3, 2.0)
_THROUGH_ORBIT, _OF_THROUGHPUT, _THROUGH_LOSSES = 1.15, 1.5, 1 / 3
# Retrials and feedback have opposite effects. This share of the smaller is taken to cancel, up to a
# relative error of _MOST_CANCELLED.
_CANCELLED, _MOST_CANCELLED = 0.7, 0.25
# Where no node blocks more than _LIGHT, the terms are accurate enough for more of their effects on
# the sojourn time to be cancelled.
_LIGHT, _CANCELLED_IF_LIGHT = 0.1, 0.8
# A constant-rate orbit retries in long runs, which fill a node more than single retrials do.
_IN_RUNS = 2.5
# Once there is a warning, it names every measure whose error is above this share of its bound.
_NAMED_FROM = 0.5
# The size of a sample of nodes, and the factor by which its errors must clear their bounds.
_SAMPLE, _MARGIN = 1500, 3.0


class RelativeErrors(NamedTuple):
    """`blocking` is the error of the loss probability, or of the retrials per customer."""

    time: float
    throughput: float
    blocking: float


@step
def _blocks_lightly(out: Measures) -> bool:
    light = True
    for blocking in out.nodes[BLOCKING]:
        light &= blocking <= _LIGHT
    return light


@step
def relative_errors(network: FlatNetwork, out: Measures, errors: ErrorTerms) -> RelativeErrors:
    """Call once every node is added. The terms are left multiplied by their safety factors."""
    finish_terms(network, out, errors)
    terms, blocked = errors.terms, errors.totals[BLOCKED_FLOW]
    if blocked == 0.0:
        return RelativeErrors(0.0, 0.0, 0.0)
    gain, constant = errors.totals[GAIN] / blocked, network.retries.policy == CONSTANT
    opposed = min(
        gain * (terms[SAME_NODE] + terms[TOGETHER]), gain * terms[FEEDBACK], _MOST_CANCELLED
    )
    terms[RETRIAL_NUMBER] *= _IN_RUNS if constant else 1.0
    more = less = -_CANCELLED * opposed
    for term in range(TERMS):
        terms[term] *= _FACTORS[term]
        if term < FEEDBACK:
            more += gain * terms[term]
        elif term < FEEDBACK_NUMBER:
            less += gain * terms[term]
    if math.isnan(more + less):
        return RelativeErrors(math.inf, math.inf, math.inf)
    change, returning, retrying = max(more, less), terms[FEEDBACK_NUMBER], terms[RETRIAL_NUMBER]
    number = max(returning, retrying) + terms[LATER_NUMBER] + terms[ORBIT_NUMBER]
    if network.retries.policy == CLASSICAL and _blocks_lightly(out):
        cancelled = _CANCELLED * opposed
        change = min(
            change, change + cancelled - _CANCELLED_IF_LIGHT * (min(more, less) + cancelled)
        )
        number -= _CANCELLED_IF_LIGHT * min(returning, retrying)
    if network.retries.policy == LOST:
        throughput = _OF_THROUGHPUT * change * blocked / out.system[THROUGHPUT]
    else:
        throughput, number = 0.0, number + change * abs(errors.totals[DETOUR])
    busy = blocked / network.retries.rate[0] if constant else 0.0
    number += _THROUGH_ORBIT * out.system[ORBIT] * change / (1.0 - busy)
    time = number / out.system[NUMBER] + _THROUGH_LOSSES * throughput
    if (out.system[LOSS] + out.system[RETRIALS]) * (1.0 + more) < 0.3 * UNIMPORTANT:
        return RelativeErrors(time, throughput, 0.0)
    return RelativeErrors(time, throughput, max(more / (1.0 + more), less))


@step
def trusted(found: RelativeErrors) -> bool:
    """False if an error is beyond its bound, or could not be estimated."""
    return (
        found.time <= TIME_BOUND
        and found.throughput <= TIME_BOUND
        and found.blocking <= BLOCKING_BOUND
    )


@step
def _trusted_times(found: RelativeErrors, factor: float) -> bool:
    return trusted(RelativeErrors(factor * found[0], factor * found[1], factor * found[2]))


@step
def _sampling_chance(network: FlatNetwork, out: Measures, errors: ErrorTerms, node: int) -> float:
    """It grows with the node's share of all blocking, and of the customers at or just after it."""
    routing, held = network.routing, out.nodes[NODE_NUMBER, node]
    for route in range(routing.start[node], routing.start[node + 1]):
        held += routing.probability[route] * out.nodes[NODE_NUMBER, routing.target[route]]
    share = errors.states[node]["blocked"] / errors.totals[BLOCKED_FLOW] + held / out.system[NUMBER]
    return float(min(_SAMPLE * share, 1.0))


@kernel
def estimate_errors(
    network: FlatNetwork, convolved: NodeRatios, out: Measures, errors: ErrorTerms
) -> RelativeErrors:
    """The errors of a single-class network's measures.

    In a large network a sample of the nodes is tried first, and decides if the errors that it gives
    are far from their bounds.
    """
    sampling = network.nodes.buffer.size > 6 * _SAMPLE
    while True:
        start_terms(network, out, errors)
        passed = 0.0
        for node in range(network.nodes.buffer.size):
            if not matters(out, errors, node):
                continue
            chance = _sampling_chance(network, out, errors, node) if sampling else 1.0
            passed += chance
            if passed >= 1.0:
                passed -= 1.0
                scale_added(errors, chance)
                add_node(network, out, errors, node, ratios_of(network.nodes, convolved, node))
                scale_added(errors, 1.0 / chance)
        found = relative_errors(network, out, errors)
        if not sampling or _trusted_times(found, _MARGIN) or not _trusted_times(found, 1 / _MARGIN):
            return found
        sampling = False


@step
def _largest_term(errors: ErrorTerms, begin: int, end: int) -> tuple[int, float]:
    """The largest of these terms, and their sum. A term that is NaN counts as infinite."""
    worst, largest, total = begin, -math.inf, 0.0
    for term in range(begin, end):
        value = math.inf if math.isnan(errors.terms[term]) else errors.terms[term]
        total += value
        if value > largest:
            worst, largest = term, value
    return worst, total


@kernel
def diagnose(out: Measures, errors: ErrorTerms, found: RelativeErrors) -> int:
    """Why the measures are not trusted, as a code for `read_diagnosis`; or −1 if they are."""
    if trusted(found):
        return -1
    # The cause is the largest term of the kind, flow or number, that does the most harm.
    cause, numbers = _largest_term(errors, variable(FEEDBACK_NUMBER), variable(TERMS))
    direct = numbers / out.system[NUMBER]
    blocking = max(found.throughput / TIME_BOUND, found.blocking / BLOCKING_BOUND)
    if not (direct / TIME_BOUND > blocking and 2 * direct > found.time):
        cause, _ = _largest_term(errors, variable(0), variable(FEEDBACK_NUMBER))
    worst, most = 0, 0.0
    for node in range(out.variance.size):
        # Like nodes differ by rounding, which is not to decide among them.
        blocked = out.nodes[OFFERED, node] * out.nodes[BLOCKING, node]
        if blocked > most * (1.0 + 1e-6):
            worst, most = node, blocked
    doubts = (
        (not found.time <= _NAMED_FROM * TIME_BOUND)
        + 2 * (not found.throughput <= _NAMED_FROM * TIME_BOUND)
        + 4 * (not found.blocking <= _NAMED_FROM * BLOCKING_BOUND)
    )
    return (worst * TERMS + cause) * 8 + doubts


def read_diagnosis(code: int) -> tuple[int, int, list[bool]]:
    """The node that blocks most, the term to blame, and which `RelativeErrors` are large."""
    return *divmod(code // 8, TERMS), [bool(code >> bit & 1) for bit in range(3)]
