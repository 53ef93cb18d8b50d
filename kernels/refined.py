"""A retrial network as a chain of two numbers: all its customers, and those in the nodes.

The states with one number of all customers are a level. Levels touch only their neighbours, so all
even ones can be solved at once, and then all odd ones, in loops that vectorise.
"""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.closure import ENTERS, EXITS, REFUSED, RETURNS, SPILLS
from fastqn.kernels.jit import kernel, routine, step
from fastqn.kernels.records import at
from fastqn.kernels.vectors import clear

# Beside the five rates: the elimination's reciprocal pivots, and each state's share of its level.
PIVOT, SHARE = 5, 6
_BELOW, _ABOVE, _CARRIED, _MASS, _OUTPUT, _MOVED = range(6)


class Chain(NamedTuple):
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


def new_chain(levels: int, width: int) -> Chain:
    half = (levels + 1) // 2
    states, work = np.zeros((2, 7, width + 2, half + 2)), np.zeros((6, half))
    return Chain(states, np.ones(levels - 1), np.zeros(levels), np.zeros((width, half)), work)


class Orbits(NamedTuple):
    """For each size of the orbit: the tables that it lies between, and a factor on its retrials."""

    lower: Ints
    weight: Floats
    retrials: Floats


@kernel
def prepare(chain: Chain, orbits: Orbits, tables: Floats, totals: Floats, guess: Floats) -> None:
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
def _add_product(total: Floats, first: Floats, second: Floats, third: Floats) -> None:
    for index in range(total.size):
        total[index] += first[index] * second[index] * third[index]


@routine
def _eliminate(chain: Chain, parity: int) -> None:
    """Gather what each state gets from the levels beside it, and carry it upwards."""
    own, other, work = chain.states[parity], chain.states[1 - parity], chain.work
    below, above, carried = work[_BELOW], work[_ABOVE], work[_CARRIED]
    clear(carried)
    for held in range(chain.fresh.shape[0]):
        fresh, row, shares = chain.fresh[held], held + 1, other[SHARE]
        _add_product(carried, shares[row][parity:], other[REFUSED, row][parity:], below)
        _add_product(carried, shares[held][parity:], other[ENTERS, held][parity:], below)
        exits = other[EXITS, row + 1][parity + 1 :]
        _add_product(carried, shares[row + 1][parity + 1 :], exits, above)
        pivots, returns = own[PIVOT, row][1:], own[RETURNS, row][1:]
        for place in range(fresh.size):
            fresh[place] = carried[place] * pivots[place]
            carried[place] = fresh[place] * returns[place]


@routine
def _substitute(chain: Chain, parity: int, overshoot: float) -> None:
    own, work = chain.states[parity], chain.work
    carried, mass, output, moved = work[_CARRIED], work[_MASS], work[_OUTPUT], work[_MOVED]
    for row in range(_CARRIED, _MOVED + 1):
        clear(work[row])
    for row in range(chain.fresh.shape[0], 0, -1):
        fresh, shares = chain.fresh[row - 1], own[SHARE, row][1:]
        pivots, spills, exits = own[PIVOT, row][1:], own[SPILLS, row][1:], own[EXITS, row][1:]
        for place in range(fresh.size):
            fresh[place] += carried[place] * pivots[place]
            carried[place] = fresh[place] * spills[place]
        for place in range(fresh.size):
            change = fresh[place] - shares[place]
            moved[place] += abs(change)
            share, floor = fresh[place] + overshoot * change, 0.1 * fresh[place]
            share = share if share > floor else floor
            shares[place] = share if share > 1e-100 else 0.0
        for place in range(fresh.size):
            mass[place] += shares[place]
            output[place] += shares[place] * exits[place]
    for place in range(mass.size):
        mass[place] = 1.0 / (mass[place] + 1e-300)
    for row in range(1, chain.fresh.shape[0] + 1):
        shares = own[SHARE, row][1:]
        for place in range(mass.size):
            shares[place] *= mass[place]


@kernel
def relax(chain: Chain, arrival_rate: float, sweeps: int, overshoot: float) -> None:
    """Over-relax the levels. They rise by arrivals and fall by exits alone, so each one's rate of
    exits gives its chance outright.
    """
    work, top = chain.work, chain.ratio.size
    for turn in range(2 * sweeps):
        parity = turn & 1
        for level in range(parity, top + 1, 2):
            work[_BELOW, level // 2] = 1.0 / chain.ratio[level - 1] if level else 0.0
            work[_ABOVE, level // 2] = chain.ratio[level] if level < top else 0.0
        _eliminate(chain, parity)
        _substitute(chain, parity, overshoot)
        chain.states[0, SHARE, 1, 1] = 1.0
        for level in range(2 - parity, top + 1, 2):
            output = work[_OUTPUT, level // 2] * work[_MASS, level // 2]
            chain.ratio[level - 1] = arrival_rate / output
            chain.moved[level] = work[_MOVED, level // 2]


@kernel
def by_orbit(chain: Chain, chances: Floats, joint: Floats, flows: Floats) -> None:
    """Add the chances by orbit size and customers in nodes, and each size's flows up and down."""
    for level in range(chances.size):
        own, place = chain.states[level & 1], at(level // 2 + 1)
        for held in range(min(level + 1, joint.shape[1])):
            orbit, row = at(level - held), at(held + 1)
            joint[orbit, held] = chance = chances[level] * own[SHARE, row, place]
            flows[0, orbit] += chance * (own[REFUSED, row, place] + own[SPILLS, row, place])
            flows[1, orbit] += chance * own[RETURNS, row, place]
