"""The search along the load curve of a network with several classes.

The "load curve" is the arrival rate as a function of the attempt rate (arrivals plus retrials), at
a fixed mix of classes. With one class it only rises. With several it can peak and then fall, when
one class's retrials crowd out another's customers on their way between nodes. Its peak is the load
limit, and its far end is the load that the network still carries when flooded with retrials.
"""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import CONSTANT, LOST, FlatNetwork, Floats
from fastqn.kernels.jit import kernel, routine, step
from fastqn.kernels.multiclass.equations import (
    RESIDUAL,
    TOTAL_ARRIVALS,
    TOTAL_ATTEMPTS,
    TOTAL_RETRIALS,
    evaluate,
)
from fastqn.kernels.multiclass.newton import (
    FULL_PRECISION,
    GOLDEN,
    Continuation,
    relax,
    solve_at_attempts,
    solve_with_losses,
    start_at,
)

LIMIT_TOLERANCE = 1e-13
_MOST_STEPS = 200


class CurveLimits(NamedTuple):
    """The arrival rates at the curve's peak and at its end, and the attempt rates there."""

    peak: float
    peak_attempts: float
    end: float
    end_attempts: float


@kernel
def _predict(curve: Continuation, attempts: float) -> None:
    """Set the attempt rate, and guess y by extrapolating linearly in the logarithm of that rate.

    With only one earlier point, or over a long distance, the guess is y at the last point.
    """
    curve.flows.state[TOTAL_ATTEMPTS] = attempts
    if math.isnan(curve.log_attempts[0]):
        return
    distance = (math.log(attempts) - curve.log_attempts[0]) / (
        curve.log_attempts[0] - curve.log_attempts[1]
    )
    distance = distance if abs(distance) <= 4.0 else 0.0
    for node in range(curve.saved.size):
        guess = curve.past_solutions[0, node] + distance * (
            curve.past_solutions[0, node] - curve.past_solutions[1, node]
        )
        curve.flows.nodes.neg_log_admission[node] = max(guess, 0.0)


@kernel
def _remember(curve: Continuation) -> None:
    """Store the present solution as the latest point on the curve."""
    curve.log_attempts[1], curve.log_attempts[0] = (
        curve.log_attempts[0],
        math.log(curve.flows.state[TOTAL_ATTEMPTS]),
    )
    for node in range(curve.saved.size):
        curve.past_solutions[1, node], curve.past_solutions[0, node] = (
            curve.past_solutions[0, node],
            curve.flows.nodes.neg_log_admission[node],
        )


@routine
def arrival_rate_at(
    network: FlatNetwork, curve: Continuation, attempts: float, tolerance: float
) -> float:
    """Solve at this attempt rate, and return the arrival rate there, or NaN on failure.

    If Newton's method fails, the attempt rate is approached in shorter steps from the last point.
    """
    goal = attempts
    for _ in range(60):
        _predict(curve, attempts)
        if solve_at_attempts(network, curve, tolerance):
            _remember(curve)
            if attempts == goal:
                return float(curve.flows.state[TOTAL_ARRIVALS])
            attempts = min(max(goal, 0.25 * attempts), 4.0 * attempts)
        elif (
            math.isnan(curve.log_attempts[0])
            or abs(math.log(attempts) - curve.log_attempts[0]) < 1e-3
        ):
            break
        else:
            attempts = math.sqrt(attempts * math.exp(curve.log_attempts[0]))
    return math.nan


@routine
def find_crossing(
    network: FlatNetwork,
    curve: Continuation,
    which: int,
    target: float,
    attempts: float,
    most: float,
) -> float:
    """Starting from `attempts`, find the attempt rate at which `state[which]` equals `target`.

    The attempt rate is doubled, up to `most`, while that value is below the target, or halved while
    it is above. Regula falsi then narrows the first bracket found. Leaves the solution in `curve`,
    and returns an estimate of the relative error in the attempt rate, or infinity on failure.
    """
    state = curve.flows.state
    low = high = low_gap = high_gap = slope = math.nan
    side = 0
    for _ in range(_MOST_STEPS):
        if math.isnan(arrival_rate_at(network, curve, attempts, FULL_PRECISION)):
            break
        gap = float(state[which]) / target - 1.0
        # The Illinois rule: if the same end of the bracket is kept twice running, halve its gap.
        if gap < 0.0:
            low, low_gap, high_gap, side = attempts, gap, high_gap * (0.5 if side < 0 else 1.0), -1
        else:
            high, high_gap, low_gap, side = attempts, gap, low_gap * (0.5 if side > 0 else 1.0), 1
        if math.isnan(slope) and high > low:
            slope = (high_gap - low_gap) / math.log(high / low)
        noise = FULL_PRECISION + float(state[RESIDUAL])
        if abs(gap) <= noise or high - low <= 4 * FULL_PRECISION * high:
            return (abs(gap) + noise) / (slope if slope > 0.0 else 1.0)
        if math.isnan(high):
            if attempts >= most:
                break
            attempts = min(2.0 * attempts, most)
        elif math.isnan(low):
            attempts *= 0.5
        else:
            attempts = low + (high - low) * low_gap / (low_gap - high_gap)
    return math.inf


@routine
def _light_traffic(network: FlatNetwork, curve: Continuation) -> float:
    """The attempt rate at which, with no blocking, the busiest queue would be half loaded."""
    start_at(curve, 0.0)
    curve.flows.state[TOTAL_ATTEMPTS] = 1.0
    evaluate(network, curve.flows, 1e-3)
    busiest = _highest_load(network, curve.flows.classes.offered)
    return 0.5 / busiest if busiest > 0.0 else math.nan


@kernel
def _highest_load(network: FlatNetwork, offered: Floats) -> float:
    nodes, busiest = network.nodes, 0.0
    for node in range(nodes.buffer.size):
        for queue in range(nodes.first_queue[node], nodes.first_queue[node + 1]):
            flow = 0.0
            for kind in range(network.traffic.arrival_rate.size):
                share = network.traffic.split[kind * nodes.servers.size + queue]
                flow += share * offered[kind, node]
            servers = min(nodes.servers[queue], nodes.buffer[node])
            busiest = max(busiest, flow / (servers * nodes.service_rate[queue]))
    return busiest


@routine
def _find_peak(
    network: FlatNetwork,
    curve: Continuation,
    low: float,
    best: float,
    high: float,
    tolerance: float,
) -> tuple[float, float]:
    """Golden-section search for the curve's peak between the attempt rates `low` and `high`.

    `best` is the highest point known. Returns the arrival rate and the attempt rate at the peak.
    """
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
def find_limit(network: FlatNetwork, curve: Continuation, tolerance: float) -> CurveLimits:
    """Follow the curve from light traffic to its end, and locate its peak. NaNs on failure.

    With a classical orbit, the end is the limit as the attempt rate grows without bound. With a
    constant-rate orbit, the curve ends where the retrial rate reaches the orbit's rate.
    """
    state, attempts = curve.flows.state, _light_traffic(network, curve)
    most = float(network.retries.rate[0]) if network.retries.policy == CONSTANT else math.inf
    rate = arrival_rate_at(network, curve, attempts, tolerance)
    while state[TOTAL_RETRIALS] > min(0.05 * rate, most):
        attempts *= 0.25
        rate = arrival_rate_at(network, curve, attempts, tolerance)
    peak, low, best, high, end = rate, 0.5 * attempts, attempts, attempts, math.inf
    while not math.isnan(rate):
        growth = 2.0 if attempts < 32.0 * peak else 16.0
        before, earlier, attempts = attempts, rate, growth * attempts
        rate, previous_end = arrival_rate_at(network, curve, attempts, tolerance), end
        # Near saturation the distance to the end falls as 1 / attempts, so extrapolate to it.
        end = max(rate + (rate - earlier) / (growth - 1.0), 0.0)
        ended = attempts > 1e3 * peak and abs(end - previous_end) <= 10 * tolerance * peak
        if state[TOTAL_RETRIALS] >= most:
            error = find_crossing(network, curve, TOTAL_RETRIALS, most, before, attempts)
            attempts, ended = float(state[TOTAL_ATTEMPTS]), True
            rate = end = float(state[TOTAL_ARRIVALS]) if error < math.inf else math.nan
        if rate > peak:
            peak, low, best = rate, before, attempts
        if best >= before:
            high = attempts
        if (ended or attempts > 1e13 * peak) and not math.isnan(rate):
            if network.retries.policy == CONSTANT or end < peak * (1.0 - 100 * tolerance):
                peak, best = _find_peak(network, curve, low, best, high, tolerance)
            if end >= peak * (1.0 - 100 * tolerance):
                peak, best = end, attempts
            return CurveLimits(peak, best, end, attempts)
    return CurveLimits(math.nan, math.nan, math.nan, math.nan)


@step
def total_rate(network: FlatNetwork | FlatNetwork) -> float:
    total = 0.0
    for rate in network.traffic.arrival_rate:
        total += float(rate)
    return total


@routine
def find_flows(network: FlatNetwork, curve: Continuation, attempts: float, most: float) -> float:
    """Solve the network at its own arrival rates. Returns the relative error, or infinity.

    It starts from the present y. With an orbit, the search for the attempt rate starts at
    `attempts` and goes no higher than `most`.
    """
    if network.retries.policy == LOST:
        error = FULL_PRECISION if solve_with_losses(network, curve) else math.inf
    else:
        error = find_crossing(network, curve, TOTAL_ARRIVALS, total_rate(network), attempts, most)
    # Newton's method makes only the absolute error in y small. Two undamped substitutions give a
    # small relative error too where y is tiny, that is, where blocking is rare.
    evaluate(network, curve.flows, FULL_PRECISION)
    return max(error, relax(network, curve, 1.0, 2))
