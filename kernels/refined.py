"""A retrial network as a chain of two numbers: all its customers, and those in the nodes."""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.closure import ENTERS, EXITS, REFUSED, RETURNS, SPILLS
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import at


class Chain(NamedTuple):
    """By all customers, those in nodes, and last the kind of event; `shares` sum to 1 by row.

    `ratio` is the chance of one more customer in all over that of this many, and `moved` how far
    each row was from balance in the last sweep.
    """

    rates: Floats
    pivots: Floats
    shares: Floats
    ratio: Floats
    fresh: Floats
    moved: Floats


def new_chain(rows: int, width: int) -> Chain:
    return Chain(
        rates=np.zeros((rows, width, 5)),
        pivots=np.zeros((rows, width)),
        shares=np.zeros((rows, width)),
        ratio=np.ones(rows - 1),
        fresh=np.zeros(width),
        moved=np.zeros(rows),
    )


class Orbits(NamedTuple):
    """For each size of the orbit: the tables that it lies between, and a factor on its retrials."""

    lower: Ints
    weight: Floats
    retrials: Floats


@kernel
def prepare(chain: Chain, orbits: Orbits, tables: Floats, totals: Floats, guess: Floats) -> None:
    """Interpolate the rates, factor each row, and start from a `guess` at the orbit's distribution
    and each table's distribution of `totals`.
    """
    rows, width = chain.shares.shape
    previous = 1.0
    for total in range(rows):
        spare = mass = 0.0
        for held in range(min(total + 1, width)):
            rates, lower = chain.rates[total, held], orbits.lower[at(total - held)]
            weight = orbits.weight[at(total - held)]
            for kind in range(5):
                low, high = tables[at(lower), kind, held], tables[at(lower + 1), kind, held]
                rates[kind] = low + weight * (high - low)
            rates[RETURNS] *= orbits.retrials[at(total - held)]
            if total == rows - 1:
                rates[ENTERS] = rates[REFUSED] = 0.0
            leak = rates[ENTERS] + rates[REFUSED] + rates[EXITS] + rates[SPILLS] * spare
            chain.pivots[total, held] = 1.0 / (leak + rates[RETURNS])
            spare = leak * chain.pivots[total, held]
            share = (1.0 - weight) * totals[at(lower), held] + weight * totals[at(lower + 1), held]
            chain.shares[total, held] = share * guess[at(total - held)] + 1e-200
            mass += chain.shares[total, held]
        for held in range(width):
            chain.shares[total, held] /= mass
        if total:
            chain.ratio[total - 1] = mass / previous
        previous = mass


@step
def _solve_row(chain: Chain, total: int, overshoot: float) -> float:
    """Balance the row against its neighbours. Returns its rate of exits."""
    shares, rates, pivots, fresh = chain.shares, chain.rates, chain.pivots[total], chain.fresh
    row, last, carried = shares[total], min(total, shares.shape[1] - 1), 0.0
    below, above = at(total - 1), at(min(total + 1, chain.ratio.size))
    from_below = 1.0 / chain.ratio[below]
    from_above = chain.ratio[total] if total < chain.ratio.size else 0.0
    entering = 0.0
    for held in range(last + 1):
        inflow = (entering + shares[below, held] * rates[below, held, REFUSED]) * from_below
        entering = shares[below, held] * rates[below, held, ENTERS]
        if held + 1 < row.size:
            inflow += shares[above, at(held + 1)] * rates[above, at(held + 1), EXITS] * from_above
        fresh[held] = (inflow + carried) * pivots[held]
        # Grouped so that each step waits on one operation of the last.
        rising = pivots[held] * rates[total, held, RETURNS]
        carried = carried * rising + inflow * rising
    mass = exits = carried = moved = 0.0
    for turn in range(last + 1):
        held, spills = at(last - turn), rates[total, at(last - turn), SPILLS]
        share = fresh[held] + carried * pivots[held]
        carried = fresh[held] * spills + carried * (pivots[held] * spills)
        moved += abs(share - row[held])
        share = max(share + overshoot * (share - row[held]), 0.1 * share)
        row[held] = share if share > 1e-100 else 0.0
        mass += share
        exits += share * rates[total, held, EXITS]
    scale, chain.moved[total] = 1.0 / mass, moved
    for held in range(row.size):
        row[held] *= scale
    return exits * scale


@kernel
def relax(chain: Chain, arrival_rate: float, sweeps: int, overshoot: float) -> None:
    """Over-relax row by row. All customers rise by arrivals and fall by exits alone, so each row's
    rate of exits gives its chance outright.
    """
    for _ in range(sweeps):
        for total in range(1, chain.shares.shape[0]):
            chain.ratio[total - 1] = arrival_rate / _solve_row(chain, total, overshoot)


@kernel
def by_orbit(chain: Chain, chances: Floats, joint: Floats, flows: Floats) -> None:
    """Add the chances by orbit size and customers in nodes, and each size's flows up and down."""
    for total in range(chances.size):
        for held in range(min(total + 1, joint.shape[1])):
            orbit, rates = at(total - held), chain.rates[total, held]
            joint[orbit, held] = chance = chances[total] * chain.shares[total, held]
            flows[0, orbit] += chance * (rates[REFUSED] + rates[SPILLS])
            flows[1, orbit] += chance * rates[RETURNS]
