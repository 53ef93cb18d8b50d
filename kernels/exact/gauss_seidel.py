"""Gauss–Seidel iteration on the exact chain of the nodes and the orbit.

The chain follows the state of the nodes and the "total", which is the number of customers in the
nodes and the orbit together. No move changes the total by more than one. So, given the distribution
of the state at each total, its own is that of a birth-and-death process, which is solved directly
after every sweep. The sweeps then only have to find the conditional distributions, or "shares".

With an orbit, the shares have a row for each state and a column for each total, so that the loops
over totals vectorise. Column n + 1 is for the total n. The first column is zero, and the last
repeats the one before it, so that the chain goes on geometrically instead of being cut off. The
number of totals is a multiple of LANES.
"""

from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear, dot
from fastqn.kernels.records import at
from fastqn.kernels.simd import LANES, Vector, less, load_run, store_run, where

_TINY = 1e-200


class BlockInflows(NamedTuple):
    """The moves into each state, and each state's total rates.

    `start`, `origin` and `rate` are compressed sparse rows. Row 2s lists the moves into state s
    other than retrials from the orbit, and row 2s + 1 the retrials, at a total retrial rate of 1.
    `before` is 0, 1 or 2 if the total was lower, the same or higher before the move. `leaves` and
    `falls` have those two rows for each state too: the rates of all its moves, and of those that
    lower the total. `rises` is the rate of raising it, and `held` the number in the nodes.
    """

    start: Ints
    origin: Ints
    before: Ints
    rate: Floats
    leaves: Floats
    falls: Floats
    rises: Floats
    held: Ints


class Totals(NamedTuple):
    """What is known of each total n, and scratch.

    `odds[:, n]` are the probabilities of n − 1, n and n + 1, over that of n. `mass`, `births` and
    `deaths` are the sums of the shares, and of their rates of raising and lowering the total.
    `sizes` and `retrials` are the orbit's size and total rate, after as many zeros as `lead`.
    """

    odds: Floats
    mass: Floats
    births: Floats
    deaths: Floats
    sizes: Floats
    retrials: Floats
    lead: int
    scratch: Floats


@step
def _add_product(total: Floats, factor: float, left: Floats, right: Floats) -> None:
    for index in range(total.size):
        total[index] += factor * left[index] * right[index]


@step
def _gather(moves: BlockInflows, totals: Totals, shares: Floats, row: int, first: int) -> Vector:
    """The inflow by the moves of one `row`, at LANES totals from the `first`."""
    inflow, end = load_run(totals.odds, totals.odds.shape[1]) * 0.0, totals.odds.shape[1]
    for move in range(moves.start[at(row)], moves.start[at(row + 1)]):
        before = moves.before[at(move)]
        source = load_run(shares, moves.origin[at(move)] * (end + 2) + first + before)
        inflow += source * load_run(totals.odds, before * end + first) * moves.rate[at(move)]
    return inflow


@step
def _update(moves: BlockInflows, totals: Totals, shares: Floats, state: int) -> None:
    """Solve one state's balance equation at every total, with the other states held fixed."""
    end, held = totals.odds.shape[1], moves.held[state]
    leaves, retries = moves.leaves[2 * state] + _TINY, moves.leaves[2 * state + 1]
    for first in range(held - held % LANES, end, LANES):
        size = totals.lead + first - held
        admitted = _gather(moves, totals, shares, 2 * state + 1, first)
        inflow = _gather(moves, totals, shares, 2 * state, first)
        inflow += admitted * load_run(totals.retrials, size + 1)
        share = inflow / (load_run(totals.retrials, size) * retries + leaves)
        store_run(
            shares, state * (end + 2) + first + 1, where(less(share, _TINY), share * 0.0, share)
        )
    shares[state, end + 1] = shares[state, end]


@step
def _aggregate(moves: BlockInflows, totals: Totals, shares: Floats) -> None:
    """Find the odds between neighbouring totals from the flows across the cut between them."""
    for vector in (totals.mass, totals.births, totals.deaths):
        clear(vector)
    for state in range(moves.held.size):
        held = moves.held[state]
        first = held - held % 16
        own, retrials = shares[state, first + 1 :], totals.retrials[totals.lead + first - held :]
        add_scaled(totals.mass[first:], 1.0, own)
        add_scaled(totals.births[first:], moves.rises[state], own)
        if moves.falls[2 * state]:
            add_scaled(totals.deaths[first:], moves.falls[2 * state], own)
        if moves.falls[2 * state + 1]:
            _add_product(totals.deaths[first:], moves.falls[2 * state + 1], retrials, own)
    for total in range(totals.odds.shape[1]):
        totals.odds[2, total] = totals.births[total] / totals.deaths[total + 1]
        totals.odds[0, total] = 1.0 / totals.odds[2, total - 1] if total else 0.0


@kernel
def relax_states(moves: BlockInflows, totals: Totals, shares: Floats, sweeps: int) -> None:
    """Make this many symmetric sweeps, which must follow a call with none, and normalise."""
    states, end = moves.held.size, totals.odds.shape[1]
    for sweep in range(max(sweeps, 1)):
        for turn in range(2 * states if sweep < sweeps else 0):
            _update(moves, totals, shares, turn if turn < states else 2 * states - 1 - turn)
        _aggregate(moves, totals, shares)
    inverse = totals.scratch
    for total in range(end + 1):
        inverse[total] = 1.0 / totals.mass[total]
    for total in range(end):
        totals.odds[2, total] *= totals.mass[total + 1] * inverse[total]
        totals.odds[0, total] = 1.0 / totals.odds[2, total - 1] if total else 0.0
    for state in range(states):
        own = shares[state, 1:]
        for total in range(end + 1):
            own[total] *= inverse[total]


@kernel
def sum_totals(
    moves: BlockInflows, totals: Totals, shares: Floats, chances: Floats, sums: Floats
) -> None:
    """Fill the rows of `sums` with each state's probability, and with E[orbit size; state].

    `chances` is the distribution of the total.
    """
    weights, known = totals.scratch[: chances.size], -1
    for state in range(moves.held.size):
        held = moves.held[state]
        if held != known:
            clear(weights)
            _add_product(weights, 1.0, chances, totals.sizes[totals.lead - held :])
            known = held
        sums[0, state] = dot(chances[held:], shares[state, held + 1 :])
        sums[1, state] = dot(weights[held:], shares[state, held + 1 :])


@kernel
def relax_without_orbit(moves: BlockInflows, totals: Totals, shares: Floats, sweeps: int) -> None:
    """As `relax_states`, where a state has only one total, and so `shares` is a vector."""
    states, odds = moves.held.size, totals.odds
    for sweep in range(max(sweeps, 1)):
        for turn in range(2 * states if sweep < sweeps else 0):
            state = turn if turn < states else 2 * states - 1 - turn
            inflow, held = 0.0, at(moves.held[state])
            for move in range(moves.start[2 * state], moves.start[2 * state + 1]):
                rate = moves.rate[at(move)] * odds[at(moves.before[at(move)]), held]
                inflow += rate * shares[at(moves.origin[at(move)])]
            shares[state] = max(inflow / moves.leaves[2 * state], _TINY)
        for vector in (totals.mass, totals.births, totals.deaths):
            clear(vector)
        for state in range(states):
            held = at(moves.held[state])
            totals.mass[held] += shares[state]
            totals.births[held] += shares[state] * moves.rises[state]
            totals.deaths[held] += shares[state] * moves.falls[2 * state]
        for state in range(states):
            shares[state] /= totals.mass[at(moves.held[state])]
        for total in range(odds.shape[1] - 1):
            rises = totals.births[total] / totals.mass[total]
            odds[2, total] = rises * totals.mass[total + 1] / totals.deaths[total + 1]
            odds[0, total + 1] = 1.0 / odds[2, total]
