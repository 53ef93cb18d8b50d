"""Whether the decomposition of a `FlatNetwork` is within the bounds of a good answer.

It assumes that a retrial finds the network as a new arrival does, and that routed flows are
Poisson. The outcomes are found again with generous allowances for each of these being false.
"""

import math

from fastqn.kernels.arrays import FlatNetwork
from fastqn.kernels.decomposition import measures as rows
from fastqn.kernels.decomposition.measures import Measures
from fastqn.kernels.failures.fixed_point import FIRST, LATER, RETRIALS_MADE, AttemptFlows
from fastqn.kernels.failures.measures import Details, class_outcomes, first_delay
from fastqn.kernels.jit import routine, step
from fastqn.kernels.outcomes import (
    BLOCKING_BOUND,
    NUMBER,
    RETRIALS,
    TIME_BOUND,
    UNIMPORTANT,
    pooled,
)

# What `diagnose_attempts` returns, and the code for equations that have another solution.
TRUSTED, EARLY_RETRIALS, ROUTED_FLOWS, SEVERAL_STATES = range(-1, 3)
# Safety factors: on the chance that a retrial fails again, on the failures of others that clusters
# of retrials cause, and on the waiting that they cause.
_REPEATED, _CLUSTERED, _WAITING = 2.0, 4.5, 1.0
# The same on the failures and on the waiting at a node that routed flows enter.
_ROUTED, _SMOOTHED = 1.0, 2.0


@step
def _off(changed: float, own: float, bound: float) -> bool:
    return not abs(changed - own) <= bound * own


@step
def _exceeds(
    network: FlatNetwork,
    flows: AttemptFlows,
    details: Details,
    out: Measures,
    allowances: tuple[float, float, float],
) -> bool:
    """Whether the bounds are passed under these allowances.

    They are a factor on every attempt's odds of failure, the chance of failing again, and an error
    in the mean number present.
    """
    odds, repeats, number = allowances
    delay = first_delay(network, flows.state[RETRIALS_MADE])
    own = changed = class_outcomes(network, details, 0, delay, (0.0, 0.0))
    for kind in range(flows.rates.shape[0]):
        fails = details.attempts[kind, FIRST, 1] * odds, details.attempts[kind, LATER, 1] * odds
        later = 1.0 - (1.0 - min(repeats, 0.999)) / (1.0 + fails[1])
        more = class_outcomes(network, details, kind, delay, (fails[0] / (1.0 + fails[0]), later))
        plain = class_outcomes(network, details, kind, delay, (0.0, 0.0))
        own, changed = (pooled(own, plain), pooled(changed, more)) if kind else (plain, more)
    time = abs(changed.time_spent - own.time_spent) + number
    if not time <= TIME_BOUND * out.system[NUMBER] or _off(
        changed.delivered, own.delivered, TIME_BOUND
    ):
        return True
    # A measure that stays unimportant with a wide margin may have any error.
    least = 0.01 * UNIMPORTANT * own.arrived
    losses = changed.lost > least and _off(changed.lost, own.lost, BLOCKING_BOUND)
    return losses or (
        changed.retried > least and _off(changed.retried, own.retried, BLOCKING_BOUND)
    )


@routine
def diagnose_attempts(
    network: FlatNetwork, flows: AttemptFlows, details: Details, out: Measures
) -> int:
    """TRUSTED, or the assumption that may put the answer beyond the bounds."""
    nodes, traffic, size = network.nodes, network.traffic, network.nodes.buffer.size
    failed = repeats = detained = routed_failures = routed_waiting = waiting = distortion = 0.0
    for node in range(size):
        offered, direct, sends = out.nodes[rows.OFFERED, node], 0.0, False
        for kind in range(flows.rates.shape[0]):
            row = kind * size + node
            direct += flows.rates[kind, FIRST] * traffic.entry[row]
            direct += flows.rates[kind, LATER] * traffic.retrial_entry[row]
            sends |= network.routing.start[row + 1] > network.routing.start[row]
        routed = max(1.0 - direct / offered - 1e-9, 0.0) if offered > 0.0 else 0.0
        blocked, abandons = out.nodes[rows.BLOCKING, node], out.nodes[rows.ABANDONMENT, node]
        fails, slowest, queued = blocked + (1.0 - blocked) * abandons, 0.0, 0.0
        for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
            slowest = max(slowest, details.repeats[queue])
            queued += flows.work.queues[queue]["waiting"]
        failed, repeats = failed + offered * fails, repeats + offered * fails * slowest
        detained += offered * blocked * out.nodes[rows.NODE_TIME, node]
        # The rarer a failure, the more its chance depends on the shape of the input.
        routed_failures += offered * fails * routed * (1.0 - math.log(max(fails, 1e-300)))
        routed_waiting, waiting = routed_waiting + routed * queued, waiting + queued
        if sends:
            free = nodes.buffer[node] - out.nodes[rows.NODE_NUMBER, node]
            distortion = max(distortion, min(blocked * (1.0 + free) + 3.0 * abandons, 1.0))
    if failed == 0.0:
        return TRUSTED
    repeats, retried = repeats / failed, out.system[RETRIALS]
    persists = flows.state[RETRIALS_MADE] / failed
    early = _CLUSTERED * repeats * persists, _REPEATED * repeats
    number = _WAITING * waiting * repeats * retried / (1.0 + retried)
    # If nobody gives up, each blocking costs up to one stay at the node more than is assumed, as it
    # does exactly in the M/M/1/1 retrial queue.
    number += detained if persists > 0.999 else 0.0
    if repeats > 0.0 and _exceeds(network, flows, details, out, (early[0], early[1], number)):
        return EARLY_RETRIALS
    odds = early[0] + _ROUTED * routed_failures / failed
    number += _SMOOTHED * routed_waiting * distortion
    if routed_failures + routed_waiting > 0.0 and _exceeds(
        network, flows, details, out, (odds, early[1], number)
    ):
        return ROUTED_FLOWS
    return TRUSTED
