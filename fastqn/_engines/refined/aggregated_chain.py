"""Solves the chain of the orbit's size and the nodes' total, and corrects its variance."""

import math
from typing import NamedTuple

import numpy as np

from fastqn._engines.refined.conditional_rates import ConditionalNodes, ConditionalRates
from fastqn.kernels.arrays import CLASSICAL, Floats
from fastqn.kernels.refined import aggregated_chain as kernels
from fastqn.kernels.refined.aggregated_chain import AggregatedChain, OrbitInterpolation
from fastqn.kernels.refined.conditional_rates import FULL, RETRIAL_ADMITTED

# Rates are found at orbit sizes this factor apart, and the orbit is cut where it is this rare.
_SPACING, _RARE = 2.0, 1e-4
_MOST_STATES, _MOST_WORK = 2_000_000, 1_000_000_000
_TOLERANCE, _FIRST_SWEEPS, _SWEEPS_A_LOOK = 1e-3, 12, 4
_OVERSHOOT = 0.6


class ChainMeans(NamedTuple):
    """The mean orbit, and for each node its mean customers and the share of offers blocked.

    `output` is each node's in the chain, and `corrected` the customers that the variance added.
    """

    orbit_size: float
    number: Floats
    blocking: Floats
    sweeps: int
    error: float
    output: Floats | None = None
    corrected: float = 0.0


def _normalised(logs: Floats) -> Floats:
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())


def _survey(
    conditional: ConditionalNodes, arrival_rate: float, rate: float
) -> tuple[Floats, ConditionalRates, Floats] | None:
    """Some sizes of the orbit, the nodes at each, and a guess at the orbit's distribution."""
    largest, classical = _MOST_STATES // conditional.width, conditional.network.policy == CLASSICAL
    for reach in (min(512, largest), largest):
        steps = np.arange(math.log(reach, _SPACING) + 0.99 if classical else 1)
        sizes = np.append(0, _SPACING**steps)
        tabulated = conditional.at_retrial_rates(arrival_rate, rate * sizes)
        variance = tabulated.variance + np.maximum(tabulated.missed, 0) + tabulated.imbalance
        slope = np.interp(np.arange(reach), sizes, 2 * tabulated.drift / variance)
        height = np.maximum(slope, -1.0).cumsum()
        rare = np.flatnonzero(height < np.maximum.accumulate(height) + math.log(_RARE))
        if rare.size:
            beyond = height[rare[0]] - np.arange(1, conditional.width + 2)
            return sizes, tabulated, _normalised(np.append(height[: rare[0] + 1], beyond))
    return None


def _settle(chain: AggregatedChain, arrival_rate: float) -> tuple[Floats, int, float] | None:
    """The distribution of all customers, the sweeps taken, and the error left in their mean."""
    chances, shares = np.empty(chain.moved.size), chain.states[:, kernels.SHARE]
    start, looks = (shares.copy(), chain.ratio.copy()), _MOST_WORK // (shares.size * _SWEEPS_A_LOOK)
    looks = min(looks, 1500)
    # Over-relaxation is several times faster where it converges at all.
    for overshoot, allowed in ((_OVERSHOOT, min(looks, 100)), (0.0, looks)):
        shares[:], chain.ratio[:] = start
        changes, previous = [math.inf] * 2, math.inf
        kernels.relax_levels(chain, arrival_rate, _FIRST_SWEEPS, overshoot)
        for look in range(1, allowed + 1):
            kernels.relax_levels(chain, arrival_rate, _SWEEPS_A_LOOK, overshoot)
            mean, moved = kernels.level_chances(chain, chances)
            if math.isnan(mean):
                break
            changes, previous = [*changes[-2:], abs(mean - previous) / mean + 1e-300], mean
            decay = min(max(changes[2] / changes[1], changes[1] / changes[0]), 0.99)
            error = max(max(changes[1:]) * decay / (1 - decay), moved)
            if look > 3 and error < _TOLERANCE:
                return chances, _FIRST_SWEEPS + look * _SWEEPS_A_LOOK, error
    return None


def _reweighted(joint: Floats, flows: Floats, sizes: Floats, tabulated: ConditionalRates) -> Floats:
    """More variance at the same drift: equal rates up and down are added at each size but 0.

    Imbalance between queues needs time to build, so it counts only as far from an empty orbit as
    the orbit wanders in that time.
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
    # Near the cut, the chain lacks the full states from which the orbit grows.
    extra *= (orbits > 0) & (orbits < len(joint) - joint.shape[1] - 1) & (mass > 1e-200)
    steps = np.log(up + extra)[:-1] - np.log(down + extra)[1:]
    steps = np.where(extra[:-1] + extra[1:] != 0, steps, np.diff(np.log(mass)))
    return np.asarray(joint * (_normalised(np.append(0.0, steps.cumsum())) / mass)[:, None])


def solve_aggregated_chain(conditional: ConditionalNodes) -> ChainMeans | None:
    """None if the orbit takes too many sizes, or the chain too long to settle."""
    network, traffic = conditional.network, conditional.network.traffic
    arrival_rate, rate = float(traffic.arrival_rate[0]), float(network.orbit_rate[0])
    if (survey := _survey(conditional, arrival_rate, rate)) is None:
        return None
    sizes, tabulated, guess = survey
    each, shape = np.arange(guess.size), (guess.size, conditional.width)
    place = np.interp(each, sizes, np.arange(sizes.size))
    lower = np.minimum(place.astype(np.int64), sizes.size - 2)
    retrials = np.asarray(rate * (each if network.policy == CLASSICAL else each > 0), np.float64)
    # Retrials admitted, rather than their share, are what lies nearly on a line between sizes.
    tables, beyond = tabulated.rates.copy(), np.maximum(retrials / (rate * sizes[-1]), 1.0)
    tables[:, RETRIAL_ADMITTED] *= rate * sizes[:, None]
    orbits = OrbitInterpolation(lower, place - lower, beyond)
    chain = kernels.new_chain(*shape)
    kernels.prepare(chain, orbits, tables, tabulated.totals, guess)
    if (settled := _settle(chain, arrival_rate)) is None:
        return None
    joint, flows = np.zeros(shape), np.zeros((2, guess.size))
    kernels.by_orbit(chain, settled[0], joint, flows)
    chances = _reweighted(joint, flows, sizes, tabulated)
    near = np.zeros((sizes.size, guess.size))
    near[lower, each], near[lower + 1, each] = 1 - orbits.weight, orbits.weight
    plain, retrying = near @ chances, (near * retrials) @ chances
    full, output, number, blocked = np.einsum("ks,kjns->jn", plain, tabulated.known)
    blocked += arrival_rate * traffic.entry * full
    blocked += traffic.retrial_entry * np.einsum("ks,kns->n", retrying, tabulated.known[:, FULL])
    if not np.isfinite(blocked + number).all():
        return None
    blocking = blocked / np.maximum(blocked + output, 1e-300)
    orbit_size, before = (float(each @ part.sum(axis=1)) for part in (chances, joint))
    return ChainMeans(orbit_size, number, blocking, *settled[1:], output, orbit_size - before)
