"""The search along the load curve, for a network's load limit and for its own load.

The "load curve" is the arrival rate as a function of the attempt rate, at a fixed mix of classes.
It only rises if there is one class and no reserved place, because each node then carries more the
more it is offered (Efron 1965). Otherwise it can peak and then fall, as when one class's retrials
crowd out another's customers on their way between nodes. Its peak is the load limit, and its far
end is the load that the network still carries when flooded with retrials.

The loops here are routines rather than kernels. A single solve runs them as Python, so that Ctrl-C
can interrupt it, and a sweep compiles them into its own loop.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CONSTANT, FlatNetwork, Floats, Ints, Nodes
from fastqn.kernels.by_attempts.equations import (
    ATTEMPTS,
    RESIDUAL,
    RETRIALS_IF_ALL_FAIL,
    TINY,
    TOTAL_ARRIVALS,
    TOTAL_RETRIALS,
)
from fastqn.kernels.by_attempts.fixed_point import (
    FULL_PRECISION,
    Iteration,
    new_iteration,
    settle,
    start_empty,
)
from fastqn.kernels.decomposition.limits import limit_is_exact
from fastqn.kernels.decomposition.storms import output_variance
from fastqn.kernels.jit import kernel, routine, step, variable
from fastqn.kernels.linear_algebra.roots import Bracket, narrowed, next_point
from fastqn.kernels.records import Records

LIMIT_TOLERANCE = 1e-13
GOLDEN = (3 - math.sqrt(5)) / 2
# Attempts that come this many times faster than the arrivals have flooded the network.
FLOOD = 1e13
_MOST_STEPS = 200


class Curve(NamedTuple):
    """The iteration, and the last two points that it solved, the latest first.

    `past_offered` has their offered rates, and `past_attempts` their attempt rates, or NaN where
    there is no such point yet. `other` is scratch for another solution's offered rates.
    """

    iteration: Iteration
    state: Floats
    queues: Records
    past_attempts: Floats
    past_offered: Floats
    other: Floats


class CurveLimits(NamedTuple):
    """The arrival rates at the curve's peak and at its end, and the attempt rates there.

    The curve may fall to any arrival rate from `dip` up. `safe` is as for `LoadLimits`.
    """

    peak: float
    peak_attempts: float
    end: float
    end_attempts: float
    dip: float
    safe: float


# The limits of an orbit that cannot grow without bound, and those that the search failed to find.
NO_LIMITS = CurveLimits(math.inf, math.inf, math.inf, math.inf, 0.0, math.inf)
_NOT_FOUND = CurveLimits(math.nan, math.nan, math.nan, math.nan, math.nan, math.nan)


def new_curve(network: FlatNetwork, abandons: bool, history_rows: int = 0) -> Curve:
    """`abandons` is as for `new_node_solvers`."""
    iteration = new_iteration(network, abandons, history_rows)
    flows, rows = iteration.flows, np.zeros((3, network.nodes.servers.size))
    queues = flows.solvers.work.queues
    return Curve(iteration, flows.state, queues, np.full(2, np.nan), rows[:2], rows[2])


@step
def may_fall(network: FlatNetwork) -> bool:
    """Whether the curve is not proven to rise, nor the equations to have only one solution."""
    return network.traffic.arrival_rate.size > 1 or _reserves_places(network.sharing.reserved)


@kernel
def _reserves_places(reserved: Ints) -> bool:
    found = False
    for places in reserved:
        found |= places > 0
    return found


@step
def is_bounded(curve: Curve) -> bool:
    """Whether every customer leaves in the end. Call after `restart`."""
    return bool(curve.state[RETRIALS_IF_ALL_FAIL] < 1e50)


@routine
def restart(network: FlatNetwork, curve: Curve, attempts: float) -> None:
    """Discard the points solved so far, and start from an empty network."""
    curve.past_attempts[0] = curve.past_attempts[1] = math.nan
    start_empty(network, curve.iteration, attempts)


@kernel
def _predict(queues: Records, past_attempts: Floats, past_offered: Floats, attempts: float) -> None:
    """Guess the offered rates by extrapolating each as a power of the attempt rate.

    With only one earlier point, or over a long distance, that power is 1.
    """
    growth = attempts / past_attempts[0]
    distance = math.log(growth) / (math.log(past_attempts[0] / past_attempts[1]) + TINY)
    for queue in range(queues.size):
        last, before = past_offered[0, queue], past_offered[1, queue]
        known = abs(distance) <= 4.001 and last > TINY and before > TINY
        power = min(max(last / before, 1e-3), 1e3) ** distance if known else growth
        queues[queue]["offered"] = last * power


@routine
def arrival_rate_at(network: FlatNetwork, curve: Curve, attempts: float, goal: float) -> float:
    """Solve at this attempt rate, and return the arrival rate there, or NaN on failure.

    If the iteration fails, the attempt rate is approached in shorter steps from the last point.
    """
    past, wanted = curve.past_attempts, attempts
    for _ in range(60):
        curve.state[ATTEMPTS] = attempts
        if not math.isnan(past[0]):
            _predict(curve.queues, past, curve.past_offered, attempts)
        if settle(network, curve.iteration, goal):
            _remember(curve.queues, past, curve.past_offered, attempts)
            if attempts == wanted:
                return float(curve.state[TOTAL_ARRIVALS])
            attempts = min(max(wanted, 0.25 * attempts), 4.0 * attempts)
        elif math.isnan(past[0]) or abs(math.log(attempts / past[0])) < 1e-3:
            break
        else:
            attempts = math.sqrt(attempts) * math.sqrt(past[0])
    return math.nan


@kernel
def _remember(
    queues: Records, past_attempts: Floats, past_offered: Floats, attempts: float
) -> None:
    past_attempts[1], past_attempts[0] = past_attempts[0], attempts
    for queue in range(queues.size):
        past_offered[1, queue] = past_offered[0, queue]
        past_offered[0, queue] = queues[queue]["offered"]


@step
def _growth(attempts: float, arrivals: float) -> float:
    """The factor between neighbouring attempt rates of a search. Far out, the curve is smooth."""
    return 2.0 if attempts < 32.0 * arrivals else 16.0


@routine
def find_crossing(
    network: FlatNetwork,
    curve: Curve,
    which: int,
    target: float,
    span: tuple[float, float],
    tolerance: float,
) -> float:
    """Find the attempt rate at which `state[which]` equals `target`.

    `span` has the attempt rate to start from, and the highest to try. The search steps just past
    where a straight line would cross, until it has a bracket for false position to narrow. Leaves
    the solution in `curve`, and returns the estimated relative error, or infinity on failure.
    """
    (start, most), state = span, curve.state
    place, top, slope, goal = 0.0, math.log(most / start), 1.0, 1e-3 * tolerance
    ends = Bracket(math.nan, math.nan, math.nan, math.nan)
    for _ in range(_MOST_STEPS):
        if math.isnan(arrival_rate_at(network, curve, start * math.exp(place), goal)):
            break
        gap, noise = math.log(state[which] / target + TINY), FULL_PRECISION + float(state[RESIDUAL])
        rise, run = gap - ends.at_last, place - ends.last
        if abs(run) > 0.0:
            # A rise that is lost in the noise gives only a bound on the slope.
            slope = rise / run if abs(rise) > 1e3 * noise else min(slope, 1e3 * noise / abs(run))
        error = (abs(gap) + noise) / abs(slope)
        only_noise = abs(gap) <= noise or abs(run) <= 4 * FULL_PRECISION
        if error <= 1e-2 * tolerance or (only_noise and goal <= FULL_PRECISION):
            return error
        goal = 0.0 if only_noise else min(goal, 1e-3 * tolerance * abs(slope))
        if only_noise:
            continue
        bracketed = ends.at_kept * ends.at_last < 0.0 or gap * ends.at_last < 0.0
        if bracketed:
            ends = narrowed(ends, place, gap)
            place = next_point(ends)
        elif place < top or gap > 0.0:
            ends = Bracket(math.nan, math.nan, place, gap)
            stride = math.log(_growth(state[ATTEMPTS], state[TOTAL_ARRIVALS]))
            stride = min(stride, 1.05 * abs(gap) / slope) if slope > 0.0 else stride
            place = min(place - math.copysign(stride, gap), top)
        else:
            break
    return math.inf


@kernel
def _highest_load(nodes: Nodes, offered: Floats) -> float:
    busiest = TINY
    for node in range(nodes.buffer.size):
        for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
            servers = min(nodes.servers[queue], nodes.buffer[node])
            busiest = max(busiest, offered[queue] / (servers * nodes.service_rate[queue]))
    return busiest


@routine
def _find_peak(
    network: FlatNetwork, curve: Curve, around: tuple[float, float, float], tolerance: float
) -> tuple[float, float]:
    """Golden-section search for the curve's peak. Returns the arrival and attempt rates there.

    `around` has an attempt rate below the peak, that of the highest point known, and one above.
    """
    low, best, high = around
    top = arrival_rate_at(network, curve, best, tolerance)
    low_value = high_value = 0.0
    while top - min(low_value, high_value) > 10 * tolerance * top and high > low * (1 + 1e-12):
        far = high if high / best > best / low else low
        trial = best * (far / best) ** GOLDEN
        value = arrival_rate_at(network, curve, trial, tolerance)
        if math.isnan(value):
            return math.nan, math.nan
        if value > top:
            trial, best, value, top = best, trial, top, value
        if trial < best:
            low, low_value = trial, value
        else:
            high, high_value = trial, value
    return top, best


@routine
def find_limits(network: FlatNetwork, curve: Curve, tolerance: float) -> CurveLimits:
    """Follow the curve from light traffic to its end, and locate its peak. NaNs on failure.

    With a classical orbit, the end is the limit as the attempt rate grows without bound. With a
    constant-rate orbit, the curve ends where the retrial rate reaches the orbit's rate.
    """
    restart(network, curve, 1.0)
    state, constant, falls = curve.state, network.retries.policy == CONSTANT, may_fall(network)
    if state[RETRIALS_IF_ALL_FAIL] == 0.0 or (is_bounded(curve) and not constant):
        return NO_LIMITS
    most = float(network.retries.rate[0]) if constant else math.inf
    attempts = half_loaded = 0.5 / _highest_load(network.nodes, curve.iteration.flows.next_offered)
    restart(network, curve, attempts)
    while True:
        rate = arrival_rate_at(network, curve, attempts, tolerance)
        # A class that reserved places shut out retries at any load, however light.
        few = 0.05 * rate if attempts > 1e-9 * half_loaded else math.inf
        if not state[TOTAL_RETRIALS] > min(few, most):
            break
        attempts *= 0.25
    peak, low, best, high, end, dip = rate, 0.5 * attempts, attempts, attempts, math.inf, math.inf
    while not math.isnan(rate):
        growth = _growth(attempts, peak if falls else 0.0)
        before, earlier, attempts = attempts, rate, growth * attempts
        rate, previous_end = arrival_rate_at(network, curve, attempts, tolerance), end
        # Near saturation the distance to the end falls as 1 / attempts, so extrapolate to it.
        end = max(rate + (rate - earlier) / (growth - 1.0), 0.0)
        ended = attempts > 1e3 * peak and abs(end - previous_end) <= 10 * tolerance * peak
        if state[TOTAL_RETRIALS] >= most:
            span = before, attempts
            error = find_crossing(network, curve, variable(TOTAL_RETRIALS), most, span, tolerance)
            attempts, ended = float(state[ATTEMPTS]), True
            rate = end = float(state[TOTAL_ARRIVALS]) if error < math.inf else math.nan
        if rate > peak:
            peak, low, best = rate, before, attempts
        elif rate < peak * (1.0 - 100 * tolerance):
            # The curve's lowest point may lie between two of those tried.
            dip = min(dip, 0.8 * rate)
        if best >= before:
            high = attempts
        if (ended or attempts > FLOOD * peak) and not math.isnan(rate):
            end = end if end > 1e-200 else 0.0
            safe = end
            if network.traffic.arrival_rate.size == 1 and sends_bursts(network):
                safe /= 1.0 + _burstiness(network.nodes, network.routing.start, curve.queues)
            if falls and peak > 1e-200 and (constant or end < peak * (1.0 - 100 * tolerance)):
                peak, best = _find_peak(network, curve, (low, best, high), tolerance)
            if end >= peak * (1.0 - 100 * tolerance) or peak < 1e-200:
                # A classical orbit's end was extrapolated, and is reached only much further on.
                peak, best = end, attempts if constant else max(attempts, 1e-3 * FLOOD * end)
            return CurveLimits(peak, best, end, attempts, dip, safe)
    return _NOT_FOUND


@kernel
def sends_bursts(network: FlatNetwork) -> bool:
    """Whether one class's true limit may be below the decomposition's, as `storms.py` explains."""
    found, start, first = False, network.routing.start, network.nodes.first_queue
    for node in range(network.nodes.buffer.size):
        found |= start[node + 1] > start[node] and first[node + 1] > first[node] + 1
    return found and not limit_is_exact(network)


@routine
def _burstiness(nodes: Nodes, first_route: Ints, queues: Records) -> float:
    """The largest weighted variation of a node's output, as in `safe_load`. Call at the limit."""
    worst = 0.0
    for node in range(nodes.buffer.size):
        output = variance = offered = blocked = 0.0
        for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
            state = queues[queue]
            flow = state["offered"] * state["admitted"] * state["serves"]
            variance += output_variance(nodes, queue, flow)
            output, offered = output + flow, offered + state["offered"]
            blocked += state["offered"] * state["blocked"]
        sends = first_route[node + 1] > first_route[node]
        if sends and output > 0.0 and nodes.first_queue[node + 1] > nodes.first_queue[node] + 1:
            weight = min(10.0 * (1.0 + nodes.buffer[node]) * blocked / offered, 1.0)
            worst = max(worst, weight * variance / output**2)
    return worst
