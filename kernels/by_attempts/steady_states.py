"""The steady state at a network's own load, and the search for a second one."""

import math

from fastqn.kernels.arrays import CONSTANT, FlatNetwork, Floats
from fastqn.kernels.by_attempts.equations import (
    ARRIVALS,
    ATTEMPTS,
    MOST_RETRIALS,
    RETRIALS,
    STEPS,
    TINY,
    kinds_of_attempt,
    total_rate,
)
from fastqn.kernels.by_attempts.fixed_point import DAMPED, FULL_PRECISION, iterate, settle
from fastqn.kernels.by_attempts.load_curve import (
    FLOOD,
    GOLDEN,
    Curve,
    CurveLimits,
    arrival_rate_at,
    find_crossing,
    is_bounded,
    may_fall,
    restart,
    sends_bursts,
)
from fastqn.kernels.jit import kernel, routine, step, variable
from fastqn.kernels.records import Records

# A queue starts as full, or as nearly empty, when it is offered this multiple of its capacity.
FULL, NEARLY_EMPTY = 1e3, 1e-3
# Damped steps stop at this residual. Two starts that are then within _ALIKE are taken to lead to
# the same solution, and two solutions that differ by less than _SAME are the same.
_NEAR, _ALIKE, _SAME = 1e-2, 0.1, 1e-4
_DAMPED_STEPS = 300


@step
def needs_limits(network: FlatNetwork) -> bool:
    """Whether a load that has a steady state may still be one at which a storm would not drain."""
    return kinds_of_attempt(network) > 1 and (may_fall(network) or sends_bursts(network))


@step
def has_fixed_inputs(network: FlatNetwork) -> bool:
    """Whether the queues are offered only new arrivals, so that no iteration is needed."""
    return kinds_of_attempt(network) == 1 and network.routing.target.size == 0


@step
def most_attempts(network: FlatNetwork, curve: Curve) -> float:
    """The highest attempt rate that a steady state at the network's load can have."""
    rate, each = total_rate(network), float(curve.state[MOST_RETRIALS])
    retrials = rate * (each if is_bounded(curve) else FLOOD)
    if network.retries.policy == CONSTANT:
        retrials = min(retrials, float(network.retries.rate[0]))
    return (rate + retrials) * (1.0 + 1e-9)


@kernel
def _load_queues(network: FlatNetwork, queues: Records, load: float) -> None:
    """Offer each queue about this load. It varies irregularly, so that like queues differ."""
    nodes = network.nodes
    for queue in range(queues.size):
        capacity = nodes.servers[queue] * nodes.service_rate[queue]
        queues[queue]["offered"] = capacity * load ** (1.0 - 0.5 * ((queue + 1) ** 2 * GOLDEN % 1))


@kernel
def _swap_offered(queues: Records, offered: Floats) -> float:
    """Exchange the queues' offered rates with these. Returns the largest relative difference."""
    worst = 0.0
    for queue in range(queues.size):
        own, other = queues[queue]["offered"], offered[queue]
        queues[queue]["offered"], offered[queue] = other, own
        worst = max(worst, abs(own - other) / (max(own, other) + TINY))
    return worst


@routine
def relax(network: FlatNetwork, curve: Curve, goal: float) -> None:
    """Follow the present offered rates to near a stable solution, and forget the curve's past."""
    curve.past_attempts[0] = curve.past_attempts[1] = math.nan
    iterate(network, curve.iteration, variable(DAMPED), goal, variable(_DAMPED_STEPS))


@routine
def find_flows(
    network: FlatNetwork, curve: Curve, limits: CurveLimits, tolerance: float
) -> tuple[float, bool]:
    """Find the steady state that an empty network reaches at its own arrival rates.

    Returns the relative error, or infinity, and whether a full network reaches another. That is
    tried only if nobody retries, and `has_second_regime` is its counterpart for an orbit.
    """
    rate, queues, several = total_rate(network), curve.queues, False
    tries_full = kinds_of_attempt(network) == 1 and may_fall(network)
    if tries_full and not has_fixed_inputs(network):
        restart(network, curve, rate)
        _load_queues(network, queues, FULL)
        relax(network, curve, _NEAR)
        _swap_offered(queues, curve.other)
    restart(network, curve, rate)
    curve.state[STEPS] = 0
    if has_fixed_inputs(network):
        return FULL_PRECISION, False
    span = rate, min(limits.peak_attempts, most_attempts(network, curve))
    error = find_crossing(network, curve, variable(ARRIVALS), rate, span, tolerance)
    if tries_full and (_swap_offered(queues, curve.other) > _ALIKE or error == math.inf):
        # Acceleration can converge to an unstable solution between two stable ones. So the full
        # start is finished, and the empty one is repeated in damped steps.
        settled = settle(network, curve.iteration, 1e-3 * _SAME)
        _swap_offered(queues, curve.other)
        _load_queues(network, queues, NEARLY_EMPTY)
        relax(network, curve, _SAME)
        error = find_crossing(network, curve, variable(ARRIVALS), rate, span, tolerance)
        several = _swap_offered(queues, curve.other) > _SAME or not settled
    if tries_full:
        _swap_offered(queues, curve.other)
    overloads_orbit = curve.state[RETRIALS] >= network.retries.rate[0] > 0.0
    return math.inf if network.retries.policy == CONSTANT and overloads_orbit else error, several


@routine
def has_second_regime(network: FlatNetwork, curve: Curve, limits: CurveLimits) -> bool:
    """Whether more retrials would sustain themselves. Call straight after the measures are found.

    They do if the curve falls back to the network's load further on. It is searched only where
    the `limits` do not tell.
    """
    rate = total_rate(network)
    if not (
        limits.dip <= rate < limits.end and kinds_of_attempt(network) > 1 and may_fall(network)
    ):
        return rate >= limits.end
    top = min(most_attempts(network, curve), limits.end_attempts)
    retrials, stride = max(1.5 * (float(curve.state[ATTEMPTS]) - rate), 0.1 * rate), 0.3
    while rate + retrials < top:
        if not arrival_rate_at(network, curve, rate + retrials, 1e-6) > rate * (1.0 - _SAME):
            return True
        retrials, stride = retrials * math.exp(stride), 1.15 * stride
    return False
