"""The steady state at a network's own load, and the search for a second one."""

import math

from fastqn.kernels.arrays import CONSTANT, FlatNetwork, Floats, Nodes
from fastqn.kernels.by_attempts.equations import (
    ATTEMPTS,
    RETRIALS_IF_ALL_FAIL,
    STEPS,
    TINY,
    TOTAL_ARRIVALS,
    TOTAL_RETRIALS,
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

# A queue starts as full when it is offered this multiple of its capacity.
FULL_LOAD = 1e3
# Damped steps stop at the residual _NEAR if they get there in _FEW_STEPS. Otherwise they may be
# passing an unstable solution, and go on to _SETTLED.
_NEAR, _SETTLED, _FEW_STEPS, _MOST_STEPS = 1e-2, 1e-6, 12, 1000
# Two starts that come within _ALIKE are taken to lead to the same solution, and two solutions that
# differ by less than _SAME are the same.
_ALIKE, _SAME = 0.1, 1e-4


@step
def needs_limits(network: FlatNetwork) -> bool:
    """Whether a load that has a steady state may still be one at which a storm would not drain."""
    if kinds_of_attempt(network) == 1:
        return False
    return may_fall(network) or (network.routing.target.size > 0 and sends_bursts(network))


@step
def has_fixed_inputs(network: FlatNetwork) -> bool:
    """Whether the queues get only new arrivals. The answer is then exact, with no iteration."""
    return kinds_of_attempt(network) == 1 and network.routing.target.size == 0


@step
def most_attempts(network: FlatNetwork, curve: Curve) -> float:
    """The highest attempt rate that a steady state at the network's load can have."""
    rate, each = total_rate(network), float(curve.state[RETRIALS_IF_ALL_FAIL])
    retrials = rate * (each if is_bounded(curve) else FLOOD)
    if network.retries.policy == CONSTANT:
        retrials = min(retrials, float(network.retries.rate[0]))
    return (rate + retrials) * (1.0 + 1e-9)


@kernel
def _flood(nodes: Nodes, queues: Records) -> None:
    for queue in range(queues.size):
        queues[queue]["offered"] = FULL_LOAD * nodes.servers[queue] * nodes.service_rate[queue]


@kernel
def _disturb(queues: Records, most: float) -> None:
    """Raise the offered rates by irregular shares up to `most`, so that like queues differ."""
    for queue in range(queues.size):
        queues[queue]["offered"] *= 1.0 + most * ((queue + 1) ** 2 * GOLDEN % 1.0)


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
def relax(network: FlatNetwork, curve: Curve, near: float) -> None:
    """Follow the present offered rates to near a stable solution, and forget the curve's past."""
    curve.past_attempts[0] = curve.past_attempts[1] = math.nan
    if not iterate(network, curve.iteration, variable(DAMPED), near, variable(_FEW_STEPS)):
        iterate(network, curve.iteration, variable(DAMPED), _SETTLED, variable(_MOST_STEPS))


@routine
def find_flows(
    network: FlatNetwork, curve: Curve, limits: CurveLimits, tolerance: float
) -> tuple[float, bool]:
    """Find the steady state that an empty network reaches at its own arrival rates.

    Returns the relative error, or infinity, and whether a full network reaches another. That is
    tried only if nobody retries, and `has_second_regime` is its counterpart for an orbit.
    """
    rate, queues, several = total_rate(network), curve.queues, False
    # Acceleration can leap to any solution, so where there may be several it only finishes.
    competing = network.routing.target.size > 0 and may_fall(network)
    tries_full = competing and kinds_of_attempt(network) == 1
    if tries_full:
        restart(network, curve, rate)
        _flood(network.nodes, queues)
        _disturb(queues, 1.0)
        relax(network, curve, _NEAR)
        _swap_offered(queues, curve.other)
    restart(network, curve, rate)
    curve.state[STEPS] = 0
    if has_fixed_inputs(network):
        return FULL_PRECISION, False
    if competing:
        relax(network, curve, _NEAR)
    span = rate, min(limits.peak_attempts, most_attempts(network, curve))
    error = find_crossing(network, curve, variable(TOTAL_ARRIVALS), rate, span, tolerance)
    if tries_full and _swap_offered(queues, curve.other) > _ALIKE:
        settled = settle(network, curve.iteration, _SETTLED)
        _swap_offered(queues, curve.other)
        # A symmetric network can stay on the unstable solution between two stable ones.
        _disturb(queues, _NEAR)
        relax(network, curve, _SETTLED)
        error = find_crossing(network, curve, variable(TOTAL_ARRIVALS), rate, span, tolerance)
        several = _swap_offered(queues, curve.other) > _SAME or not settled
    if tries_full:
        _swap_offered(queues, curve.other)
    overloads_orbit = curve.state[TOTAL_RETRIALS] >= network.retries.rate[0] > 0.0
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
