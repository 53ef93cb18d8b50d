"""The measures of one node under Poisson input, from the ratios of its convolution.

With h as in `convolution.py`, the node holds u customers with probability g(u)/G(N), where N is its
buffer, g(u) = rate^u h(u), and G(N) = g(0) + … + g(N).
"""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.product_form.convolution import (
    ADMITS,
    OCCUPANCY,
    Scratch,
    add_pool_means,
    convolve,
    has_pools,
)
from fastqn.kernels.records import at

# A power of two, so that rescaling rounds nothing.
_HUGE = 2.0**300
_SHRINK = 2.0**-300
_LOG_HUGE = 300 * math.log(2.0)
# Subnormal terms are slow, and stick at the smallest one rather than reach zero.
_UNDERFLOW = 2.3e-308
# The fourth power of this is below _HUGE.
_MODERATE = 1e20
# A number waiting below this share of the number present is lost in their rounding errors.
LEAST_WAITING = 1e-12


class Admission(NamedTuple):
    """The probabilities of admission and of blocking, and their marginal counterparts.

    The marginal values are the derivatives of the admitted and blocked flows by the offered rate.
    """

    admitted: float
    blocked: float
    marginal_admitted: float
    marginal_blocked: float


class Occupancy(NamedTuple):
    """The chances of admission and of blocking, the number's mean and variance, and log G(N)."""

    admitted: float
    blocked: float
    mean: float
    variance: float
    log_normalization: float


@step
def admission(ratios: Floats, rate: float) -> Admission:
    """π = G(N−1)/G(N), blocking g(N)/G(N), and the derivatives of the two flows by the rate."""
    term, below, free = 1.0, 0.0, 0.0
    # Four levels at a time need not wait for each other. The first ratio is the largest.
    blocks = ratios.size // 4 if rate * ratios[0] < _MODERATE else 0
    for block in range(blocks):
        first = rate * ratios[at(4 * block)]
        second = first * (rate * ratios[at(4 * block + 1)])
        third = second * (rate * ratios[at(4 * block + 2)])
        free += 4.0 * below + term * (4.0 + 3.0 * first + 2.0 * second + third)
        below += term * (1.0 + first + second + third)
        term *= third * (rate * ratios[at(4 * block + 3)])
        if term < _UNDERFLOW:
            return Admission(1.0, 0.0, 1.0, 0.0)
        if term > _HUGE:
            term, below, free = term * _SHRINK, below * _SHRINK, free * _SHRINK
    for level in range(4 * blocks, ratios.size):
        below += term
        free += below
        term *= rate * ratios[level]
        if term < _UNDERFLOW:
            return Admission(1.0, 0.0, 1.0, 0.0)
        while _HUGE < term < math.inf:
            term, below, free = term * _SHRINK, below * _SHRINK, free * _SHRINK
    scale = 1.0 / (below + term)
    admitted, blocked = below * scale, term * scale
    crowded_out = blocked * (free * scale)
    return Admission(admitted, blocked, max(admitted - crowded_out, 0.0), blocked + crowded_out)


@step
def occupancy(ratios: Floats, rate: float, admits: Floats) -> Occupancy:
    """A node's steady state at this offered rate. Leaves G(u)/G(u + 1) in `admits[u]`."""
    # g(0) is kept apart so that log G keeps its digits when G is close to 1.
    term, empty, rest, moment, square, rescalings = 1.0, 1.0, 0.0, 0.0, 0.0, 0
    for level in range(ratios.size):
        term *= rate * ratios[level]
        if term < _UNDERFLOW:
            term = 0.0
        below = empty + rest
        rest += term
        moment += (level + 1) * term
        square += (level + 1.0) ** 2 * term
        admits[level] = below / (empty + rest)
        while _HUGE < term < math.inf:
            term, empty = term * _SHRINK, empty * _SHRINK
            rest, moment, square = rest * _SHRINK, moment * _SHRINK, square * _SHRINK
            rescalings += 1
    total = empty + rest
    logarithm = math.log(total) + rescalings * _LOG_HUGE if rescalings else math.log1p(rest)
    mean = moment / total
    variance = max(square / total - mean**2, 0.0)
    return Occupancy(admits[ratios.size - 1], term / total, mean, variance, logarithm)


@step
def distribution(ratios: Floats, rate: float, chances: Floats) -> None:
    """Fill `chances` with the distribution p(0..N) for which p(u + 1)/p(u) = rate × ratios[u].

    `ratios` must not increase. Working outwards from the mode then keeps every term at most 1.
    """
    mode = 0
    while mode < ratios.size and rate * ratios[mode] > 1.0:
        mode += 1
    chances[mode] = 1.0
    for level in range(mode, ratios.size):
        chance = chances[level] * (rate * ratios[level])
        chances[level + 1] = chance if chance >= _UNDERFLOW else 0.0
    for level in range(mode - 1, -1, -1):
        chance = chances[level + 1] / (rate * ratios[level])
        chances[level] = chance if chance >= _UNDERFLOW else 0.0
    total = 0.0
    for level in range(ratios.size + 1):
        total += chances[level]
    for level in range(ratios.size + 1):
        chances[level] /= total


@step
def _horner(total: float, factor: float) -> float:
    return factor * total + factor


@step
def queue_means(
    load: Floats, servers: Ints, ratios: Floats, rate: float, scratch: Scratch, means: Floats
) -> None:
    """Each queue's mean number, after `occupancy` has filled the scratch row ADMITS.

    A geometric factor of ratio ρ holds Σ_k ρ^k G(N − k)/G(N) customers, summed by Horner's rule.
    """
    buffer, admits = ratios.size, scratch.places[ADMITS]
    for queue in range(load.size):
        means[queue] = rate * load[queue] / min(servers[queue], buffer)
    # Four queues at a time need not wait for each other. The last may stand in for missing ones.
    for first in range(0, load.size, 4):
        last = load.size - 1
        second, third, fourth = min(first + 1, last), min(first + 2, last), min(first + 3, last)
        loads = means[first], means[second], means[third], means[fourth]
        sums = 0.0, 0.0, 0.0, 0.0
        for level in range(buffer):
            sums = (
                _horner(sums[0], loads[0] * admits[level]),
                _horner(sums[1], loads[1] * admits[level]),
                _horner(sums[2], loads[2] * admits[level]),
                _horner(sums[3], loads[3] * admits[level]),
            )
        means[first], means[second], means[third], means[fourth] = sums
    if has_pools(load, servers, buffer):
        chances = scratch.places[OCCUPANCY][: buffer + 1]
        distribution(ratios, rate, chances)
        add_pool_means(load, servers, scratch, chances, means)


@kernel
def log_normalization(load: Floats, servers: Ints, scratch: Scratch, ratios: Floats) -> float:
    """log G(N) for N = `ratios.size`. Leaves G(u)/G(u + 1) in the scratch row ADMITS."""
    convolve(load, servers, scratch, ratios)
    return occupancy(ratios, 1.0, scratch.places[ADMITS]).log_normalization


@kernel
def fill_distribution(ratios: Floats, chances: Floats) -> None:
    """`distribution` at rate 1, for callers in Python."""
    distribution(ratios, 1.0, chances)
