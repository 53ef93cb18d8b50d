"""A retrial network as a chain of two numbers: all its customers, and those in the nodes.

The states with one number of all customers are a level. Levels touch only their neighbours, so all
even ones can be solved at once, and then all odd ones, a level in each SIMD lane.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.linear_algebra.vectors import set_scaled
from fastqn.kernels.records import at
from fastqn.kernels.refined.conditional_rates import ENTERS, EXITS, REFUSED, RETURNS, SPILLS
from fastqn.kernels.simd import LANES, less, load, load_run, minimum, store, store_run, where

# Beside the five rates: the elimination's reciprocal pivots, and each state's share of its level.
PIVOT, SHARE = 5, 6
_BELOW, _ABOVE, _OUTPUT, _MOVED = range(4)


class AggregatedChain(NamedTuple):
    """`states` is by a level's parity, kind of value, customers in nodes, and half the level; the
    last two have a border of zeros.

    `ratio` is the chance of the next level over that of each, and `moved` how far each level was
    from balance in the last sweep.
    """

    states: Floats
    ratio: Floats
    moved: Floats
    fresh: Floats
    work: Floats


def new_chain(levels: int, width: int) -> AggregatedChain:
    half = LANES * math.ceil(levels / (2 * LANES))
    states, work = np.zeros((2, 7, width + 2, half + 2)), np.zeros((4, half))
    return AggregatedChain(
        states, np.ones(levels - 1), np.zeros(levels), np.zeros((width, LANES)), work
    )


class OrbitInterpolation(NamedTuple):
    """For each size of the orbit: the tables that it lies between, and a factor on its retrials."""

    lower: Ints
    weight: Floats
    retrials: Floats


@kernel
def prepare(
    chain: AggregatedChain,
    orbits: OrbitInterpolation,
    tables: Floats,
    totals: Floats,
    guess: Floats,
) -> None:
    """Interpolate the rates, factor each level, and start from a `guess` at the orbit's
    distribution and each table's distribution of `totals`.
    """
    previous = 1.0
    for level in range(guess.size):
        own, place = chain.states[level & 1], at(level // 2 + 1)
        spare, mass, width = 0.0, 0.0, min(level + 1, totals.shape[1])
        for held in range(width):
            orbit, row = at(level - held), at(held + 1)
            lower, weight = at(orbits.lower[orbit]), orbits.weight[orbit]
            upper = lower + at(1)
            for kind in range(5):
                low, high = tables[lower, kind, held], tables[upper, kind, held]
                own[kind, row, place] = low + weight * (high - low)
            own[RETURNS, row, place] *= orbits.retrials[orbit]
            if level == guess.size - 1:
                own[ENTERS, row, place] = own[REFUSED, row, place] = 0.0
            leak = own[ENTERS, row, place] + own[REFUSED, row, place] + own[EXITS, row, place]
            leak += own[SPILLS, row, place] * spare
            own[PIVOT, row, place] = 1.0 / (leak + own[RETURNS, row, place])
            spare = leak * own[PIVOT, row, place]
            share = (1.0 - weight) * totals[lower, held] + weight * totals[upper, held]
            own[SHARE, row, place] = share * guess[orbit] + 1e-200
            mass += own[SHARE, row, place]
        for held in range(width):
            own[SHARE, at(held + 1), place] /= mass
        if level:
            chain.ratio[level - 1] = mass / previous
        previous = mass


@step
def _eliminate(chain: AggregatedChain, parity: int, first: int) -> None:
    """Gather what each state gets from the levels beside it, and carry it upwards."""
    own, other = chain.states[parity], chain.states[1 - parity]
    below, above = load_run(chain.work[_BELOW], first), load_run(chain.work[_ABOVE], first)
    shares, stride, carried = other[SHARE], own.shape[2], below * 0.0
    for held in range(chain.fresh.shape[0]):
        here = (held + 1) * stride + first + 1
        same = here + parity - 1
        fewer, more = same - stride, same + stride + 1
        arrivals = load_run(shares, same) * load_run(other[REFUSED], same)
        arrivals += load_run(shares, fewer) * load_run(other[ENTERS], fewer)
        exits = load_run(shares, more) * load_run(other[EXITS], more)
        fresh = (carried + arrivals * below + exits * above) * load_run(own[PIVOT], here)
        store(chain.fresh, held, fresh)
        carried = fresh * load_run(own[RETURNS], here)


@step
def _substitute(chain: AggregatedChain, parity: int, first: int, overshoot: float) -> None:
    own = chain.states[parity]
    shares, stride = own[SHARE], own.shape[2]
    zero = carried = mass = output = moved = load(chain.fresh, 0) * 0.0
    for held in range(chain.fresh.shape[0] - 1, -1, -1):
        here = (held + 1) * stride + first + 1
        fresh = load(chain.fresh, held) + carried * load_run(own[PIVOT], here)
        carried = fresh * load_run(own[SPILLS], here)
        change = fresh - load_run(shares, here)
        moved = moved - minimum(change, zero - change)
        share, floor = fresh + change * overshoot, fresh * 0.1
        share = where(less(share, floor), floor, share)
        share = where(less(share, 1e-100), zero, share)
        store(chain.fresh, held, share)
        mass = mass + share
        output = output + share * load_run(own[EXITS], here)
    scale = (zero + 1.0) / (mass + 1e-300)
    for held in range(chain.fresh.shape[0]):
        store_run(shares, (held + 1) * stride + first + 1, load(chain.fresh, held) * scale)
    store_run(chain.work[_OUTPUT], first, output * scale)
    store_run(chain.work[_MOVED], first, moved)


@kernel
def relax_levels(
    chain: AggregatedChain, arrival_rate: float, sweeps: int, overshoot: float
) -> None:
    """Over-relax the levels. They rise by arrivals and fall by exits alone, so each one's rate of
    exits gives its chance outright.
    """
    work, top = chain.work, chain.ratio.size
    for turn in range(2 * sweeps):
        parity = turn & 1
        for level in range(parity, top + 1, 2):
            work[_BELOW, level // 2] = 1.0 / chain.ratio[level - 1] if level else 0.0
            work[_ABOVE, level // 2] = chain.ratio[level] if level < top else 0.0
        for first in range(0, work.shape[1], LANES):
            _eliminate(chain, parity, first)
            _substitute(chain, parity, first, overshoot)
        chain.states[0, SHARE, 1, 1] = 1.0
        for level in range(2 - parity, top + 1, 2):
            chain.ratio[level - 1] = arrival_rate / work[_OUTPUT, level // 2]
            chain.moved[level] = work[_MOVED, level // 2]


@kernel
def level_chances(chain: AggregatedChain, chances: Floats) -> tuple[float, float]:
    """Fill in each level's chance. Returns the mean level, and the mean of `moved`."""
    peak = height = chances[0] = 0.0
    for level in range(chain.ratio.size):
        height += math.log(chain.ratio[level])
        chances[level + 1], peak = height, max(peak, height)
    total = mean = moved = 0.0
    for level in range(chances.size):
        chances[level] = math.exp(chances[level] - peak)
        total += chances[level]
        mean += chances[level] * level
        moved += chances[level] * chain.moved[level]
    set_scaled(chances, 1.0 / total, chances)
    return mean / total if math.isfinite(height) else math.nan, moved / total


@kernel
def by_orbit(chain: AggregatedChain, chances: Floats, joint: Floats, flows: Floats) -> None:
    """Add the chances by orbit size and customers in nodes, and each size's flows up and down."""
    for level in range(chances.size):
        own, place = chain.states[level & 1], at(level // 2 + 1)
        for held in range(min(level + 1, joint.shape[1])):
            orbit, row = at(level - held), at(held + 1)
            joint[orbit, held] = chance = chances[level] * own[SHARE, row, place]
            flows[0, orbit] += chance * (own[REFUSED, row, place] + own[SPILLS, row, place])
            flows[1, orbit] += chance * own[RETURNS, row, place]
