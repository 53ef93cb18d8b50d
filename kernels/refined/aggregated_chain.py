"""A retrial network aggregated to a Markov chain in two dimensions, solved by over-relaxation.

A state is a "level", the number of customers in the nodes and the orbit together, and the number
`held` in the nodes. Within a level the balance equations are tridiagonal, and are solved directly.
Transitions join only adjacent levels, so all even levels can be solved at once, and then all odd
ones (red–black ordering), with one level in each SIMD lane.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.linear_algebra.vectors import set_scaled
from fastqn.kernels.records import at, padded_zeros
from fastqn.kernels.refined.conditional_rates import (
    ARRIVAL_ADMITTED,
    ARRIVAL_BLOCKED,
    EXITS,
    RETRIAL_ADMITTED,
    TRANSFER_BLOCKED,
)
from fastqn.kernels.refined.tables import Tables
from fastqn.kernels.simd import LANES, less, load, load_run, minimum, store, store_run, where

# Values stored for each state after its five rates: the reciprocal of its pivot in the tridiagonal
# elimination, and its probability given its level.
PIVOT, SHARE = 5, 6
# Rows of `AggregatedChain.work`, for each level n being solved: P(n − 1) / P(n), P(n + 1) / P(n),
# the level's mean rate of exits, and its entry of `moved`.
_BELOW, _ABOVE, _OUTPUT, _MOVED = range(4)
# The zeros before each row of states, which keep it aligned with the cache's lines.
_BORDER = 8


class AggregatedChain(NamedTuple):
    """The chain's rates, and the present estimate of its stationary distribution.

    `states[level % 2, kind, held + 1, level // 2 + _BORDER]` is one of a state's five rates, its
    PIVOT or its SHARE. The last two axes have a border of zeros, so that every state has
    neighbours.

    `ratio[n]` is P(level n + 1) / P(level n). `moved[n]` sums the absolute corrections to level n's
    shares in the last sweep, and so measures its distance from balance. `fresh` is scratch for the
    new shares of LANES levels, and `lower` and `weight` for `between` at each size of the orbit.
    """

    states: Floats
    ratio: Floats
    moved: Floats
    fresh: Floats
    work: Floats
    lower: Ints
    weight: Floats


def new_chain(levels: int, width: int) -> AggregatedChain:
    half = LANES * math.ceil(levels / (2 * LANES))
    states = padded_zeros((2 * 7 * (width + 3), half + _BORDER), np.float64).reshape(
        2, 7, width + 3, -1
    )
    work = np.zeros((4, half))
    by_level = (np.ones(levels - 1), np.zeros(levels))
    between_tables = (np.empty(levels, np.int64), np.empty(levels))
    return AggregatedChain(
        states, *by_level, padded_zeros((width, LANES), np.float64), work, *between_tables
    )


@step
def between(tables: Tables, orbit: int) -> tuple[int, float]:
    """The table below this size of the orbit, and the weight of the one above it.

    The tables are for the sizes 0, 1, 2, 4, 8 and so on. Beyond the last, that one has all weight.
    """
    lower, begin = 0, 0
    while lower < tables.retrials.size - 2 and orbit >= 1 << lower:
        lower, begin = lower + 1, 1 << lower
    return lower, min((orbit - begin) / ((1 << lower) - begin), 1.0)


@kernel
def prepare(chain: AggregatedChain, tables: Tables, classical: bool, guess: Floats) -> None:
    """Interpolate every state's rates, factor each level's equations, and set a starting point.

    The starting point combines the tables' distributions of the total with `guess`, an estimate of
    the distribution of the orbit's size. The chain is truncated by allowing no arrivals at the last
    level. Beyond the last table, the admitted retrials of a classical orbit grow with its size.
    """
    rates, totals, largest = tables.rates, tables.totals, 1 << tables.retrials.size - 2
    for orbit in range(guess.size):
        chain.lower[orbit], chain.weight[orbit] = between(tables, orbit)
    previous = 1.0
    for level in range(guess.size):
        own, place = chain.states[level & 1], at(level // 2 + _BORDER)
        spare, mass, width = 0.0, 0.0, min(level + 1, totals.shape[1])
        for held in range(width):
            orbit, row = at(level - held), at(held + 1)
            lower, weight = at(chain.lower[orbit]), chain.weight[orbit]
            upper = lower + at(1)
            for kind in range(5):
                low, high = rates[lower, kind, held], rates[upper, kind, held]
                own[kind, row, place] = low + weight * (high - low)
            if classical and level - held > largest:
                own[RETRIAL_ADMITTED, row, place] *= (level - held) / largest
            if level == guess.size - 1:
                own[ARRIVAL_ADMITTED, row, place] = own[ARRIVAL_BLOCKED, row, place] = 0.0
            leak = (
                own[ARRIVAL_ADMITTED, row, place]
                + own[ARRIVAL_BLOCKED, row, place]
                + own[EXITS, row, place]
            )
            leak += own[TRANSFER_BLOCKED, row, place] * spare
            own[PIVOT, row, place] = 1.0 / (leak + own[RETRIAL_ADMITTED, row, place])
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
    """Forward elimination for LANES levels of one parity, from index `first`, into `chain.fresh`.

    The right-hand side is the inflow by arrivals from the level below and exits from the one above.
    """
    own, other = chain.states[parity], chain.states[1 - parity]
    below, above = load_run(chain.work[_BELOW], first), load_run(chain.work[_ABOVE], first)
    shares, stride, carried = other[SHARE], own.shape[2], below * 0.0
    for held in range(chain.fresh.shape[0]):
        here = (held + 1) * stride + first + _BORDER
        same = here + parity - 1
        fewer, more = same - stride, same + stride + 1
        arrivals = load_run(shares, same) * load_run(other[ARRIVAL_BLOCKED], same)
        arrivals += load_run(shares, fewer) * load_run(other[ARRIVAL_ADMITTED], fewer)
        exits = load_run(shares, more) * load_run(other[EXITS], more)
        fresh = (carried + arrivals * below + exits * above) * load_run(own[PIVOT], here)
        store(chain.fresh, held, fresh)
        carried = fresh * load_run(own[RETRIAL_ADMITTED], here)


@step
def _substitute(chain: AggregatedChain, parity: int, first: int, overshoot: float) -> None:
    """Back substitution after `_eliminate`. The new shares are over-relaxed and then normalised."""
    own = chain.states[parity]
    shares, stride = own[SHARE], own.shape[2]
    zero = carried = mass = output = moved = load(chain.fresh, 0) * 0.0
    for held in range(chain.fresh.shape[0] - 1, -1, -1):
        here = (held + 1) * stride + first + _BORDER
        fresh = load(chain.fresh, held) + carried * load_run(own[PIVOT], here)
        carried = fresh * load_run(own[TRANSFER_BLOCKED], here)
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
        store_run(shares, (held + 1) * stride + first + _BORDER, load(chain.fresh, held) * scale)
    store_run(chain.work[_OUTPUT], first, output * scale)
    store_run(chain.work[_MOVED], first, moved)


@kernel
def relax_levels(
    chain: AggregatedChain, arrival_rate: float, sweeps: int, overshoot: float
) -> None:
    """Take this many red–black sweeps, with the relaxation factor 1 + `overshoot`.

    The level rises only by arrivals and falls only by exits. So once level n is solved, the balance
    of flow between levels gives P(n) / P(n − 1) = `arrival_rate` / (mean rate of exits at level n).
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
        # Level 0 has a single state, the empty system.
        chain.states[0, SHARE, 1, _BORDER] = 1.0
        for level in range(2 - parity, top + 1, 2):
            chain.ratio[level - 1] = arrival_rate / work[_OUTPUT, level // 2]
            chain.moved[level] = work[_MOVED, level // 2]


@kernel
def level_chances(chain: AggregatedChain, chances: Floats, of_orbit: bool) -> tuple[float, float]:
    """Fill `chances` with the probability of each level.

    Returns the mean level, or if `of_orbit` the mean orbit size, and the mean of `moved`. The first
    is NaN if the iteration has broken down.
    """
    peak = height = chances[0] = 0.0
    for level in range(chain.ratio.size):
        height += math.log(chain.ratio[level])
        chances[level + 1], peak = height, max(peak, height)
    total = mean = moved = 0.0
    for level in range(chances.size):
        chances[level] = math.exp(chances[level] - peak)
        total += chances[level]
        own = float(level)
        if of_orbit:
            own, shares = 1e-80, chain.states[level & 1][SHARE]
            for held in range(min(level, chain.fresh.shape[0])):
                own += (level - held) * shares[at(held + 1), at(level // 2 + _BORDER)]
        mean += chances[level] * own
        moved += chances[level] * chain.moved[level]
    set_scaled(chances, 1.0 / total, chances)
    return mean / total if math.isfinite(height) else math.nan, moved / total


@step
def by_orbit(chain: AggregatedChain, chances: Floats, joint: Floats, flows: Floats) -> None:
    """Convert the solution from levels, whose probabilities are `chances`, to orbit sizes.

    Sets `joint[orbit, held]` to each state's probability. Adds the probability flow from each orbit
    size to the next larger one to `flows[0]`, and that to the next smaller one to `flows[1]`.
    """
    for level in range(chances.size):
        own, place = chain.states[level & 1], at(level // 2 + _BORDER)
        for held in range(min(level + 1, joint.shape[1])):
            orbit, row = at(level - held), at(held + 1)
            joint[orbit, held] = chance = chances[level] * own[SHARE, row, place]
            flows[0, orbit] += chance * (
                own[ARRIVAL_BLOCKED, row, place] + own[TRANSFER_BLOCKED, row, place]
            )
            flows[1, orbit] += chance * own[RETRIAL_ADMITTED, row, place]
