"""Solves the refined method's aggregated chain, and corrects the variance of its orbit.

The chain's state is the orbit's size and the "total", the number of customers in all nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn._engines.refined.conditional_rates import ConditionalNodes, ConditionalRates
from fastqn.kernels.arrays import CLASSICAL, Floats
from fastqn.kernels.refined import aggregated_chain as kernels
from fastqn.kernels.refined.aggregated_chain import AggregatedChain, OrbitInterpolation
from fastqn.kernels.refined.conditional_rates import FULL, RETRIAL_ADMITTED

# Rates are tabulated at orbit sizes that grow by the factor _SPACING. The orbit is truncated where
# its estimated probability has fallen to _RARE times that of the mode.
_SPACING, _RARE = 2.0, 1e-4
_MOST_STATES, _MOST_WORK = 2_000_000, 1_000_000_000
_CUT_OFF = 0.03
_TOLERANCE, _ORBIT_TOLERANCE = 1e-3, 1e-2
_FIRST_SWEEPS, _SWEEPS_PER_CHECK = 12, 4
# The over-relaxation factor is 1 plus this.
_OVERSHOOT = 0.6


class ChainMeans(NamedTuple):
    """The mean orbit size, and each node's mean number of customers and blocking probability.

    `sweeps` and `error` describe the iteration. `output` is each node's service completion rate in
    the chain, and `corrected` is what the variance correction added to the mean orbit size.
    `cut_off` is the share of that mean that comes from sizes near the truncation.
    """

    orbit_size: float
    number: Floats
    blocking: Floats
    sweeps: int
    error: float
    output: Floats | None = None
    corrected: float = 0.0
    cut_off: float = 0.0


def _normalised(logs: Floats) -> Floats:
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())


def _tabulate(
    conditional: ConditionalNodes, arrival_rate: float, rate: float
) -> tuple[Floats, ConditionalRates, Floats] | None:
    """Tabulate the rates at a few orbit sizes, and estimate the distribution of the orbit's size.

    The estimate is a diffusion approximation, in which the log probability has the slope 2 × drift
    / variance. Its length sets the truncation. Returns the sizes, the rates and the estimate, or
    None if the chain would have too many states.
    """
    largest, classical = _MOST_STATES // conditional.width, conditional.network.policy == CLASSICAL
    for reach in (min(512, largest), largest):
        steps = np.arange(math.log(reach, _SPACING) + 0.99 if classical else 1)
        sizes = np.append(0, _SPACING**steps)
        tabulated = conditional.at_retrial_rates(arrival_rate, rate * sizes)
        variance = tabulated.variance + np.maximum(tabulated.missed, 0) + tabulated.imbalance
        slope = np.interp(np.arange(reach), sizes, 2 * tabulated.drift / variance)
        log_probability = np.maximum(slope, -1.0).cumsum()
        rare = np.flatnonzero(
            log_probability < np.maximum.accumulate(log_probability) + math.log(_RARE)
        )
        if rare.size:
            beyond = log_probability[rare[0]] - np.arange(1, conditional.width + 2)
            return sizes, tabulated, _normalised(np.append(log_probability[: rare[0] + 1], beyond))
    return None


def _by_orbit(chain: AggregatedChain, chances: Floats) -> tuple[Floats, Floats]:
    """The distribution of the orbit's size and the total, and the flows between orbit sizes."""
    joint, flows = np.zeros((chances.size, len(chain.fresh))), np.zeros((2, chances.size))
    kernels.by_orbit(chain, chances, joint, flows)
    return joint, flows


def _iterate(
    chain: AggregatedChain, arrival_rate: float, small_orbit: bool
) -> tuple[Floats, int, float] | None:
    """Iterate to the chain's steady state. Returns None if that does not converge.

    Otherwise returns the distribution of the number of customers in the nodes and the orbit
    together, the number of sweeps, and an estimate of the relative error in that number's mean. A
    `small_orbit` hardly shows in that mean, so the error is then that of the orbit's own.
    """
    chances, shares = np.empty(chain.moved.size), chain.states[:, kernels.SHARE]
    start = shares.copy(), chain.ratio.copy()
    most_checks = min(_MOST_WORK // (shares.size * _SWEEPS_PER_CHECK * (1 + 7 * small_orbit)), 1500)
    tolerance = _ORBIT_TOLERANCE if small_orbit else _TOLERANCE
    # Over-relaxation is several times faster but may diverge, so plain Gauss–Seidel is the
    # fallback.
    for overshoot, allowed in ((_OVERSHOOT, min(most_checks, 100)), (0.0, most_checks)):
        shares[:], chain.ratio[:] = start
        changes, previous = [math.inf] * 2, math.inf
        kernels.relax_levels(chain, arrival_rate, _FIRST_SWEEPS, overshoot)
        for check in range(1, allowed + 1):
            kernels.relax_levels(chain, arrival_rate, _SWEEPS_PER_CHECK, overshoot)
            mean, moved = kernels.level_chances(chain, chances)
            if math.isnan(mean):
                break
            if small_orbit:
                mean = float(
                    _by_orbit(chain, chances)[0].sum(axis=1) @ np.arange(chances.size) + 1e-80
                )
            changes, previous = [*changes[-2:], abs(mean - previous) / mean + 1e-300], mean
            decay = min(max(changes[2] / changes[1], changes[1] / changes[0]), 0.999)
            error = max(max(changes[1:]) * decay / (1 - decay), moved)
            if check > 3 and error < tolerance:
                return chances, _FIRST_SWEEPS + check * _SWEEPS_PER_CHECK, error
    return None


def _correct_variance(
    joint: Floats, flows: Floats, sizes: Floats, tabulated: ConditionalRates
) -> Floats:
    """Correct the distribution `joint[orbit, total]` for the variance that aggregation leaves out.

    The orbit's size is treated as a birth-and-death process, with the upward and downward
    probability `flows`. Adding the same rate in both directions, at every size but 0, raises its
    variance and keeps its drift. The rows of `joint` are rescaled to the resulting distribution.

    Imbalance between a node's queues takes time to build up. Its variance is therefore faded in
    over a boundary layer next to the empty orbit, as wide as the orbit diffuses in that time.
    """
    orbits = np.arange(len(joint))
    layer = np.interp(orbits, sizes, np.sqrt(tabulated.variance * tabulated.memory)) + 1e-9
    excess = np.interp(orbits, sizes, tabulated.imbalance / tabulated.variance) * -np.expm1(
        -orbits / layer
    )
    excess += np.interp(orbits, sizes, tabulated.missed / tabulated.variance)
    mass = joint.sum(axis=1) + 1e-300
    up, down = flows / mass + 1e-300
    extra = np.maximum(excess * (up + down) / 2, -np.minimum(up, down) / 2)
    # No correction is made near the truncation, where the chain lacks the states with full nodes
    # from which the orbit grows.
    extra *= (orbits > 0) & (orbits < len(joint) - joint.shape[1] - 1) & (mass > 1e-200)
    steps = np.log(up + extra)[:-1] - np.log(down + extra)[1:]
    steps = np.where(extra[:-1] + extra[1:] != 0, steps, np.diff(np.log(mass)))
    return np.asarray(joint * (_normalised(np.append(0.0, steps.cumsum())) / mass)[:, None])


def solve_aggregated_chain(conditional: ConditionalNodes) -> ChainMeans | None:
    """The chain's means, or None if it has too many states or its iteration does not converge."""
    network, width = conditional.network, conditional.width
    rates = float(network.traffic.arrival_rate[0]), float(network.orbit_rate[0])
    if (tabulation := _tabulate(conditional, *rates)) is None:
        return None
    sizes, tabulated, guess = tabulation
    # The guess is poor where the orbit forms only in rare bursts, so the truncation is checked.
    while guess.size * width <= 2 * _MOST_STATES:
        found = _solve_truncated(conditional, sizes, tabulated, guess)
        if found is None or found.cut_off <= _CUT_OFF:
            return found
        guess = np.append(guess, guess[-1] * 0.9 ** np.arange(2 * (guess.size - width) + 16))
    return None


def _solve_truncated(
    conditional: ConditionalNodes, sizes: Floats, tabulated: ConditionalRates, guess: Floats
) -> ChainMeans | None:
    """Solve the chain with as many levels as `guess` has. The arguments are from `_tabulate`."""
    network, traffic = conditional.network, conditional.network.traffic
    arrival_rate, rate = float(traffic.arrival_rate[0]), float(network.orbit_rate[0])
    each, shape = np.arange(guess.size), (guess.size, conditional.width)
    place = np.interp(each, sizes, np.arange(sizes.size))
    lower = np.minimum(place.astype(np.int64), sizes.size - 2)
    retrials = np.asarray(rate * (each if network.policy == CLASSICAL else each > 0), np.float64)
    # Interpolate the rate of admitted retrials, which is nearly linear between tabulated sizes,
    # rather than their probability of admission, which is not.
    tables, beyond = tabulated.rates.copy(), np.maximum(retrials / (rate * sizes[-1]), 1.0)
    tables[:, RETRIAL_ADMITTED] *= rate * sizes[:, None]
    orbits = OrbitInterpolation(lower, place - lower, beyond)
    chain = kernels.new_chain(*shape)
    kernels.prepare(chain, orbits, tables, tabulated.totals, guess)
    small_orbit = each @ guess < 0.1 * np.arange(conditional.width) @ tabulated.totals[0] + 1
    if (solved := _iterate(chain, arrival_rate, small_orbit)) is None:
        return None
    joint, flows = _by_orbit(chain, solved[0])
    chances = _correct_variance(joint, flows, sizes, tabulated)
    table_weights = np.zeros((sizes.size, guess.size))
    table_weights[lower, each], table_weights[lower + 1, each] = 1 - orbits.weight, orbits.weight
    plain, retrying = table_weights @ chances, (table_weights * retrials) @ chances
    full, output, number, blocked = np.einsum("ks,kjns->jn", plain, tabulated.known)
    blocked += arrival_rate * traffic.entry * full
    blocked += traffic.retrial_entry * np.einsum("ks,kns->n", retrying, tabulated.known[:, FULL])
    if not np.isfinite(blocked + number).all():
        return None
    blocking = blocked / np.maximum(blocked + output, 1e-300)
    orbit_size, before = (float(each @ part.sum(axis=1)) for part in (chances, joint))
    highest = each >= 0.8 * (guess.size - conditional.width)
    cut_off = float((each * highest) @ joint.sum(axis=1)) / (before + 1e-80)
    return ChainMeans(
        orbit_size, number, blocking, *solved[1:], output, orbit_size - before, cut_off
    )
