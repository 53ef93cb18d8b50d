"""The exact chain of one queue with an orbit, in time proportional to its number of states.

A "level" is the orbit's size. It rises only when the queue is full, so the probabilities within a
level solve a tridiagonal system, given where the chain comes back to from the level above. They are
kept relative to that of the full queue. Nothing is subtracted, so small probabilities are accurate.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear, set_scaled

_LARGE, _TINY = 1e50, 1e-290
# The levels below the mode are left out once they have less than this share of the probability.
_NEGLIGIBLE = 1e-30


class QueueChain(NamedTuple):
    """Each array has an entry for each number of customers in the queue, from 0 to full.

    `service` is the rate of departures. The results are `chances`, the number's distribution, and
    `retrying`, which is E[the orbit's total retrial rate; that number] over the orbit's own rate.
    `returns` is the distribution of the number just after a successful retrial brings the chain
    down to the present level. `level` and `pivots` are scratch.
    """

    arrival_rate: float
    retrial_rate: float
    service: Floats
    chances: Floats
    retrying: Floats
    returns: Floats
    level: Floats
    pivots: Floats


def new_queue_chain(arrival_rate: float, retrial_rate: float, service: Floats) -> QueueChain:
    return QueueChain(arrival_rate, retrial_rate, service, *np.zeros((5, service.size)))


@step
def _solve_level(chain: QueueChain, up: float, leak: float) -> float:
    """Fill in `level`, and return its sum over the states that have room.

    In those states the number rises at the rate `up`, and the chain leaves the level at `leak`.
    """
    level, service, full = chain.level, chain.service, chain.service.size - 1
    lost = inflow = 0.0
    for number in range(full):
        lost = leak + service[number] * lost
        inverse = chain.pivots[number] = 1.0 / (up + lost)
        inflow = (chain.arrival_rate * chain.returns[number] + up * inflow) * inverse
        level[number] = inflow = inflow if inflow > _TINY else 0.0
        lost *= inverse
    level[full], total = 1.0, 0.0
    for number in range(full - 1, -1, -1):
        found = level[number] + service[number + 1] * chain.pivots[number] * level[number + 1]
        level[number] = found if found > _TINY else 0.0
        total += found
    return total


@step
def _add_empty_orbit(chain: QueueChain, weight: float) -> float:
    """Add level 0, whose full queue has the probability `weight`, and normalise the results.

    Returns the factor by which the other levels were scaled.
    """
    level, full, returned = chain.level, chain.service.size - 1, 0.0
    for number in range(full):
        level[number] = returned = returned + chain.returns[number]
    level[full] = 1.0
    # As much probability flows up from each number as flows down to it or past it.
    for number in range(full - 1, -1, -1):
        served = chain.service[number + 1] * level[number + 1] / chain.arrival_rate
        level[number] = served + level[number] * level[full]
        if level[number] > _LARGE:
            set_scaled(level[number:], 1.0 / level[number], level[number:])
    total = 0.0
    for number in range(full + 1):
        chain.chances[number] = level[full] * chain.chances[number] + weight * level[number]
        total += chain.chances[number]
    scale: float = level[full] / total
    set_scaled(chain.chances, 1.0 / total, chain.chances)
    set_scaled(chain.retrying, scale, chain.retrying)
    return scale


@kernel
def likeliest_level(chain: QueueChain) -> int:
    """The mode of a classical orbit's size, if the queue reached equilibrium at each size."""
    low, high = 0, 2**60
    while high - low > 1:
        size = (low + high) // 2
        retrials, odds = size * chain.retrial_rate, 0.0
        for number in range(1, chain.service.size):
            odds = min(
                (1.0 + odds) * chain.service[number] / (chain.arrival_rate + retrials), 1e200
            )
        low, high = (size, high) if retrials * odds < chain.arrival_rate else (low, size)
    return low


@kernel
def solve_classical(chain: QueueChain, top: int, near: int, far: int) -> tuple[float, float]:
    """Solve the chain of a classical orbit, truncated at the level `top`.

    Returns the probabilities of the levels `near` and `far`.
    """
    for vector in (chain.chances, chain.retrying, chain.returns):
        clear(vector)
    weight, total, at_near, at_far = 1.0, 0.0, 0.0, 0.0
    for size in range(top, 0, -1):
        retrials = size * chain.retrial_rate
        with_room = _solve_level(chain, chain.arrival_rate, retrials)
        add_scaled(chain.chances, weight, chain.level)
        add_scaled(chain.retrying, weight * size, chain.level)
        set_scaled(chain.returns[1:], 1.0 / with_room, chain.level[:-1])
        mass = weight * (1.0 + with_room)
        total += mass
        at_near, at_far = mass if size == near else at_near, mass if size == far else at_far
        weight *= retrials * with_room / chain.arrival_rate
        if mass < _NEGLIGIBLE * total:
            weight = 0.0
            break
        if weight > _LARGE:
            set_scaled(chain.chances, 1.0 / weight, chain.chances)
            set_scaled(chain.retrying, 1.0 / weight, chain.retrying)
            weight, total, at_near, at_far = 1.0, total / weight, at_near / weight, at_far / weight
    if weight == 0.0:
        set_scaled(chain.chances, 1.0 / total, chain.chances)
        set_scaled(chain.retrying, 1.0 / total, chain.retrying)
        return at_near / total, at_far / total
    scale = _add_empty_orbit(chain, weight)
    return at_near * scale, at_far * scale


@kernel
def solve_constant(chain: QueueChain) -> float:
    """Solve the chain of a stable constant-rate orbit. Returns the mean size when it is not empty.

    Each level above 0 is the one below times a ratio, which is found by bisecting its log odds.
    """
    clear(chain.returns)
    low, high, odds, with_room = -700.0, 50.0, 1.0, 1.0
    for _ in range(64):
        middle = (low + high) / 2.0
        odds = math.exp(middle)
        leak = chain.retrial_rate / (1.0 + odds)
        with_room = _solve_level(chain, chain.arrival_rate + odds * leak, leak)
        low, high = (
            (middle, high) if odds * leak * with_room < chain.arrival_rate else (low, middle)
        )
    set_scaled(chain.returns[1:], 1.0 / with_room, chain.level[:-1])
    set_scaled(chain.chances, odds, chain.level)
    set_scaled(chain.retrying, odds, chain.level)
    _add_empty_orbit(chain, 1.0)
    return 1.0 + odds
