"""The load limit of a `FlatNetwork` by decomposition, and its other steady states.

The "load curve" gives, for each total rate of retrials, the arrival rate that sustains it. It only
rises if there is one class and no reserved place, because each node then carries more the more it
is offered (Efron 1965). Otherwise that is not proven, and the curve is searched.
"""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import CLASSICAL, ENDLESS, STALE_LIMIT, FlatNetwork, Floats
from fastqn.kernels.decomposition.limits import limit_is_exact
from fastqn.kernels.failures.fixed_point import (
    RETRIALS_MADE,
    AttemptFlows,
    excess_demand,
    flood_rate,
    settle,
    start_empty,
)
from fastqn.kernels.jit import kernel, routine, step, variable
from fastqn.kernels.linear_algebra.vectors import set_scaled
from fastqn.kernels.multiclass.load_curve import total_rate
from fastqn.kernels.multiclass.newton import GOLDEN
from fastqn.kernels.writes import Writes, apply_point

_GOAL, _MOST_STEPS = 1e-12, 200
# A classical orbit's limit is found at this multiple of `flood_rate`.
_DEEPER = 1e5


class AttemptLimits(NamedTuple):
    """As `LoadLimits`."""

    peak: float
    recovery: float
    safe: float


@routine
def _sustaining_rate(network: FlatNetwork, flows: AttemptFlows, log_retrials: float) -> float:
    """The load curve at one point, or NaN. The arrival rates are scaled to it, if it is finite."""
    rates = network.traffic.arrival_rate
    far, at_far = 0.0, excess_demand(network, flows, log_retrials, variable(_GOAL))
    near, at_near, reach = math.nan, math.nan, 0.5
    for _ in range(_MOST_STEPS):
        # The demand grows at least in proportion to the arrival rate.
        move, bracketed = -min(max(at_far, -reach), reach), at_near * at_far < 0.0
        if bracketed:
            move = at_far * (far - near) / (at_near - at_far)
        if not (abs(at_far) > 10 * _GOAL and abs(far - near) != 0.0):
            return total_rate(network) if abs(at_far) < 1e-6 else math.nan
        if not 1e-60 < total_rate(network) < 1e60:
            return math.inf if at_far < 0.0 else 0.0
        set_scaled(rates, math.exp(move), rates)
        found = excess_demand(network, flows, log_retrials, variable(_GOAL))
        if found * at_far < 0.0 or not bracketed:
            near, at_near = far, at_far
        else:
            at_near *= 1.0 - found / at_far if found / at_far < 1.0 else 0.5
        far, at_far, reach = far + move, found, min(2.0 * reach, 16.0)
    return math.nan


@routine
def _find_peak(network: FlatNetwork, flows: AttemptFlows, top: float) -> tuple[float, float]:
    """The highest point of the load curve up to `top`: its arrival rate and its position."""
    slowest = math.inf
    for rate in network.nodes.service_rate:
        slowest = min(slowest, rate)
    place = best = min(math.log(0.01 * slowest), top)
    peak, low, high, before = 0.0, place - 1.0, place, place - 1.0
    while before < top:
        rate = _sustaining_rate(network, flows, place)
        if math.isnan(rate):
            return rate, rate
        high = place if best == before else high
        if rate > peak * (1.0 + 1e-10):
            peak, low, best, high = rate, before, place, place
        before, place = place, min(place + (0.7 if math.exp(place) < 30.0 * peak else 2.5), top)
    while high - low > 1e-5 and math.exp(best) < 1e6 * peak:
        trial = best + GOLDEN * ((high if high - best > best - low else low) - best)
        rate = _sustaining_rate(network, flows, trial)
        if rate > peak:
            trial, best, peak = best, trial, rate
        low, high = (trial, high) if trial < best else (low, trial)
    return peak, best


@step
def sends_bursts(network: FlatNetwork) -> bool:
    """Whether one class's true limit may be below the decomposition's, as `storms.py` explains."""
    found, start, first = False, network.routing.start, network.nodes.first_queue
    for node in range(network.nodes.buffer.size):
        found |= start[node + 1] > start[node] and first[node + 1] > first[node] + 1
    return found and network.traffic.arrival_rate.size == 1 and not limit_is_exact(network)


@step
def _output_variation(network: FlatNetwork, flows: AttemptFlows) -> float:
    """The largest weighted variation of a node's output, as in `safe_load`, at the limit."""
    nodes, worst = network.nodes, 0.0
    for node in range(nodes.buffer.size):
        output = variance = offered = blocked = 0.0
        for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
            state, rate = flows.work.queues[queue], nodes.service_rate[queue]
            flow = state["busy"] * rate
            variance += flow * max(min(rate, rate * nodes.servers[queue] - flow), 0.0)
            output, offered = output + flow, offered + state["offered"]
            blocked += state["offered"] * state["blocked"]
        sends = network.routing.start[node + 1] > network.routing.start[node]
        if sends and output > 0.0 and nodes.first_queue[node + 1] > nodes.first_queue[node] + 1:
            weight = min(10.0 * (1.0 + nodes.buffer[node]) * blocked / offered, 1.0)
            worst = max(worst, weight * variance / output**2)
    return worst


@routine
def find_limits(network: FlatNetwork, flows: AttemptFlows, saved: Floats) -> AttemptLimits:
    """The limits of an orbit that can grow without bound. The flows are left at the peak.

    The arrival rates are changed, kept meanwhile in `saved`, and put back.
    """
    rates = network.traffic.arrival_rate
    set_scaled(saved, 1.0, rates)
    start_empty(network, flows)
    top = math.log(flood_rate(network) * (_DEEPER if network.retries.policy == CLASSICAL else 1.0))
    peak, best = _find_peak(network, flows, top) if rates.size > 1 else (0.0, top)
    safe = end = _sustaining_rate(network, flows, top)
    if sends_bursts(network):
        safe /= 1.0 + _output_variation(network, flows)
    if end >= peak * (1.0 - 1e-9):
        peak = end
    else:
        set_scaled(rates, 1.0, saved)
        peak = _sustaining_rate(network, flows, best) + 0.0 * end if peak > 0.0 else math.nan
    set_scaled(rates, 1.0, saved)
    return AttemptLimits(peak, end, safe)


@kernel
def find_attempt_limits(
    network: FlatNetwork, flows: AttemptFlows, saved: Floats, writes: Writes, limits: Floats
) -> None:
    """Fill the two rows of `limits` with the load curve's peak and its end at each point."""
    found = AttemptLimits(math.nan, math.nan, math.nan)
    for point in range(limits.shape[1]):
        if apply_point(writes, point) & STALE_LIMIT:
            found = find_limits(network, flows, saved)
        limits[0, point], limits[1, point] = found.peak, found.recovery


@step
def may_have_several_states(network: FlatNetwork) -> bool:
    """Whether the equations are not proven to have only one solution."""
    reserves = limits = False
    for queue in range(network.nodes.servers.size):
        reserves |= network.sharing.reserved[queue] > 0
        limits |= network.sharing.limit[queue] < ENDLESS
    classes = network.traffic.arrival_rate.size > 1
    return reserves or (classes and (limits or network.routing.target.size > 0))


@routine
def has_second_regime(network: FlatNetwork, flows: AttemptFlows) -> bool:
    """Whether a higher rate of retrials sustains itself, as when one class crowds out another."""
    log_rate = math.log(max(1.5 * flows.state[RETRIALS_MADE], 0.1 * total_rate(network)))
    top, stride = math.log(flood_rate(network)), 0.3
    while excess_demand(network, flows, min(log_rate, top), variable(1e-6)) <= 1e-4:
        if log_rate >= top:
            return False
        log_rate, stride = log_rate + stride, 1.15 * stride
    return True


@routine
def differs_when_full(network: FlatNetwork, flows: AttemptFlows, offered: Floats) -> bool:
    """Whether a loss network that starts with its queues flooded settles at other offered rates."""
    queues, differs = flows.work.queues, False
    for queue in range(queues.size):
        capacity = network.nodes.servers[queue] * network.nodes.service_rate[queue]
        queues[queue]["offered"] = 1e3 * capacity * (offered[queue] > 0.0)
    if math.isnan(settle(network, flows, 0.0, variable(1e-8))):
        return True
    for queue in range(queues.size):
        differs |= abs(queues[queue]["offered"] - offered[queue]) > 1e-4 * offered[queue] + 1e-200
    return differs
