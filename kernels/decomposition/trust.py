"""The decomposition's estimated errors, and whether they are small enough for it to be trusted.

This is the one rule of trust, for one class and for the decomposition by attempts alike.
`relative_errors` is the only place where constants that were fitted enter.
"""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import CLASSICAL, CONSTANT, FlatNetwork
from fastqn.kernels.decomposition.error_terms import (
    BLOCKED_FLOW,
    DETOUR,
    EXTRA_FAILURES,
    FEEDBACK,
    FEEDBACK_NUMBER,
    GAIN,
    GENERAL_TIMES,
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
    persisting_share,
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

# The terms are of first order, and these are the safety factors of those that fell short on the
# accuracy study's tuning seeds.
_SAFETY = {
    SAME_NODE: 1.5,  # A retrial that fails keeps the node full for the next one.
    FEEDBACK: 1.2,  # Only the likeliest loops are followed.
    GENERAL_TIMES: 2.0,  # This is only an order of magnitude.
    FEEDBACK_NUMBER: 1.2,  # As for FEEDBACK.
    RETRIAL_NUMBER: 1.5,  # As for SAME_NODE.
    LATER_NUMBER: 1.3,  # Only the nodes that are visited most are counted.
    ORBIT_NUMBER: 2.0,  # A queue's length is sensitive to the tail of its bursts.
}
_SAFETY_BY_TERM = tuple(_SAFETY.get(term, 1.0) for term in range(TERMS))
# From the same seeds, the factors on the effects of wrong blocking: on the number in orbit, on the
# throughput where customers are lost, and through that on the number present.
_THROUGH_ORBIT, _ON_THROUGHPUT, _THROUGH_LOSSES = 1.15, 1.5, 1 / 3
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


class Diagnosis(NamedTuple):
    """What is wrong with an answer: a `cause`, the `node` most to blame, and the `doubts`.

    A cause is an error term, or one of those below. `doubts` is a sum of the flags below.
    """

    cause: int
    node: int
    doubts: int


# The equations have another solution; the load limit is set by the nodes; or by the orbit too.
NO_CAUSE, (NOT_UNIQUE, SLOW_NODES, SLOW_ORBIT) = -1, range(TERMS, TERMS + 3)
OF_TIME, OF_THROUGHPUT, OF_LOSSES, OF_RETRIALS = 1, 2, 4, 8
TRUSTED, SECOND_SOLUTION = Diagnosis(NO_CAUSE, 0, 0), Diagnosis(NOT_UNIQUE, 0, 0)


@step
def is_unimportant(share: float) -> bool:
    """Whether a loss probability or a number of retrials may safely have any error."""
    return share < 0.3 * UNIMPORTANT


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
        terms[term] *= _SAFETY_BY_TERM[term]
        if term < FEEDBACK:
            more += gain * terms[term]
        elif term < FEEDBACK_NUMBER:
            less += gain * terms[term]
    errors.totals[EXTRA_FAILURES] = more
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
    persisting = persisting_share(out)
    throughput = _ON_THROUGHPUT * change * blocked * (1.0 - persisting) / out.system[THROUGHPUT]
    number += persisting * change * abs(errors.totals[DETOUR])
    busy = persisting * blocked / network.retries.rate[0] if constant else 0.0
    number += _THROUGH_ORBIT * out.system[ORBIT] * change / (1.0 - busy)
    time = number / out.system[NUMBER] + _THROUGH_LOSSES * throughput
    if is_unimportant((out.system[LOSS] + out.system[RETRIALS]) * (1.0 + more)):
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
    """The errors of the system's measures.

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
def diagnose(out: Measures, errors: ErrorTerms, found: RelativeErrors) -> Diagnosis:
    """Why the measures are not trusted, or TRUSTED if they are."""
    if trusted(found):
        return TRUSTED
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
    of_failures = OF_LOSSES * (out.system[LOSS] > 0.0) + OF_RETRIALS * (out.system[RETRIALS] > 0.0)
    doubts = (
        OF_TIME * (not found.time <= _NAMED_FROM * TIME_BOUND)
        + OF_THROUGHPUT * (not found.throughput <= _NAMED_FROM * TIME_BOUND)
        + of_failures * (not found.blocking <= _NAMED_FROM * BLOCKING_BOUND)
    )
    return Diagnosis(cause, worst, doubts)
