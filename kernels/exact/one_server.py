"""One server with Poisson arrivals and general services: the chain embedded at departures.

A is the number of arrivals during one service. Arrays have a row for each point of a sweep.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import kernel, step

# Anything smaller is dropped, since arithmetic on subnormal numbers is slow.
UNDERFLOW = 1e-300
# Weights are rescaled above the first. A smaller P(A = 0) than the second would overflow them.
_LARGEST_WEIGHT, _LEAST_CHANCE = 1e30, 1e-140


@step
def _add_poisson(mean: float, weight: float, out: Floats) -> None:
    """Add the weighted P(A = k) for k < n, and then P(A ≥ n) and E(A − n)⁺, for a Poisson A."""
    size = out.size - 2
    mode = int(min(mean, size - 1.0))
    peak = weight * math.exp(
        -mean + (mode * math.log(mean) - math.lgamma(mode + 1.0) if mode else 0)
    )
    term, within, short = peak, 0.0, 0.0
    for count in range(mode, -1, -1):
        if term < UNDERFLOW:
            break
        out[count] += term
        within += term
        short += (size - count) * term
        term *= count / mean if count else 0.0
    if mean >= size:
        out[size] += weight - within
        out[size + 1] += weight * (mean - size) + short
        return
    term, count, beyond, excess = peak, mode, 0.0, 0.0
    while term > UNDERFLOW and term > 1e-19 * excess:
        count += 1
        term *= mean / count
        if count < size:
            out[count] += term
        else:
            beyond += term
            excess += (count - size) * term
    out[size] += beyond
    out[size + 1] += excess


@kernel
def mix_poissons(loads: Floats, values: Floats, weights: Floats, out: Floats) -> None:
    """Add to each row the terms of `_add_poisson`, for services of these values and weights."""
    for point in range(loads.size):
        for at in range(values.size):
            _add_poisson(loads[point] * values[at], weights[at], out[point])


class Crossings(NamedTuple):
    """Weights, by the number n who are left waiting or in orbit when a service ends.

    The next service goes to a newcomer with the weight `fresh[n]`, and to one of those n with the
    weight `taken[n]`. Each level's weights are `shrunk` by a factor against those of the last.
    """

    fresh: Floats
    taken: Floats
    shrunk: Floats


def new_crossings(points: int, levels: int) -> Crossings:
    shape = points, levels
    return Crossings(np.zeros(shape), np.zeros(shape), np.ones(shape))


@kernel
def cross_levels(
    none: Floats, above: Floats, odds: Floats, first: int, last: int, out: Crossings
) -> None:
    """Fill these levels, by equating the rates at which the chain crosses each one up and down.

    `none` is P(A = 0), and `above[k]` is P(A > k). `odds[n]` is the ratio of `fresh[n]` to
    `taken[n]`. Until a level is reached, its `taken` gathers the crossings up to it.
    """
    for point in range(none.size):
        taken, tail, down = out.taken[point], above[point], max(none[point], _LEAST_CHANCE)
        reach = tail.size
        for level in range(first, last):
            ahead = taken[level + 1 : level + tail.size + 1]
            taken[level] /= down
            fresh = taken[level] * odds[level] if level else 1.0
            total = taken[level] + fresh
            if total > _LARGEST_WEIGHT:
                out.shrunk[point, level] = shrink = 1 / total
                taken[level] *= shrink
                fresh *= shrink
                for at in range(ahead.size):
                    ahead[at] = ahead[at] * shrink if ahead[at] > UNDERFLOW * total else 0.0
            out.fresh[point, level] = fresh
            if level:
                # These services start with one fewer waiting than the level.
                weight = out.fresh[point, level - 1] * out.shrunk[point, level] + taken[level]
                while reach < tail.size and weight * tail[reach] > UNDERFLOW:
                    reach += 1
                while reach > 1 and weight * tail[reach - 1] <= UNDERFLOW:
                    reach -= 1
                for at in range(min(reach - 1, ahead.size)):
                    ahead[at] += weight * tail[at + 1]
            if ahead.size:
                ahead[0] += fresh * tail[0]


@kernel
def transform_waits(
    exactly: Floats, starts: Floats, ratios: Any, services: Any, work: Any, out: Any
) -> None:
    """E[exp(−s W); W > 0] for the wait W of an admitted customer, at each of some complex s.

    `ratios` has z = 1 − s / λ, `services` the service time's transform B, and `exactly[k]` is
    P(A = k). A service starts with i others waiting with the probability `starts[i]`. Its (k + 1)th
    arrival is admitted if i + k < `starts.size`, and waits for i + k services and the rest of this
    one. That rest has the transform c[k], where c[k − 1] = P(A = k) + z c[k] and c[−1] = B. The
    recurrence is run in the direction in which it is stable, for which `exactly` must be nine times
    as long as `starts`.
    """
    size = starts.size
    for at in range(out.size):
        ratio, service, rest = ratios[at], services[at], 0j
        if abs(ratio) >= 0.01 ** (1 / size):
            rest, inverse = service, 1 / ratio
            for count in range(size):
                work[count] = rest = (rest - exactly[count]) * inverse
        else:
            for count in range(exactly.size - 1, 0, -1):
                rest = exactly[count] + ratio * rest
                if count <= size:
                    work[count - 1] = rest
        total, ahead, power = 0j, 0j, 1 + 0j
        for waiting in range(size):
            ahead += starts[waiting] * power
            total = total * service + work[size - 1 - waiting] * ahead
            power = power * service if abs(power.real) + abs(power.imag) > 1e-100 else 0j
        out[at] = total
