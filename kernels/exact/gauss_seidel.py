"""Gauss–Seidel iteration on the exact chain of a network with a classical orbit.

The chain follows the state of the nodes and the "total", which is the number of customers in the
nodes and the orbit together. The total rises only by arrivals and falls only by exits. So, given
the distribution of the state at each total, its own is that of a birth-and-death process, which is
solved directly after every sweep. The sweeps then only have to find the conditional distributions
of the state. Arrays have a row for each state and a column for each total, so that the loops over
totals vectorise.
"""

from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear
from fastqn.kernels.records import at

# Kinds of transition. BY_ROUTING is a service after which the customer joins a queue or the orbit.
BY_ROUTING, BY_ARRIVAL, BY_EXIT, BY_RETRIAL = range(4)


class InflowRates(NamedTuple):
    """The transitions into each state, and each state's total rates.

    `start`, `origin` and `rate` are compressed sparse rows: row 4s + k lists the transitions of
    kind k into state s. For each state, `held` is the number of customers in the nodes, `serves`
    the rate of service completions, `exits` the rate of exits, and `admits` the rate of successful
    retrials. Rates of retrials are per customer in orbit.
    """

    start: Ints
    origin: Ints
    rate: Floats
    held: Floats
    serves: Floats
    exits: Floats
    admits: Floats
    arrival_rate: float


@step
def _gather(moves: InflowRates, row: int, shares: Floats, inflow: Floats) -> None:
    clear(inflow)
    for move in range(moves.start[row], moves.start[row + 1]):
        add_scaled(inflow, moves.rate[move], shares[moves.origin[move]])


@step
def _update(moves: InflowRates, state: int, shares: Floats, ratio: Floats, work: Floats) -> None:
    """Solve one state's balance equation at every total, with the other states held fixed."""
    for kind in range(4):
        _gather(moves, 4 * state + kind, shares, work[kind])
    within = work[BY_ROUTING]
    arrivals = work[BY_ARRIVAL]
    exits = work[BY_EXIT]
    retrials = work[BY_RETRIAL]
    top, row, inverse = shares.shape[1] - 1, shares[state], work[4]
    for total in range(top):
        within[at(total + 1)] += arrivals[total] * inverse[total]
    for total in range(top):
        within[total] += exits[at(total + 1)] * ratio[total]
    held, admits = moves.held[state], moves.admits[state]
    for total in range(top + 1):
        leaving = moves.serves[state] + moves.arrival_rate * (total < top)
        inflow = within[total] + retrials[total] * max(total - held + 1.0, 0.0)
        share = inflow / (leaving + admits * max(total - held, 0.0))
        row[total] = share if share > 1e-200 else 0.0


@kernel
def relax_states(
    moves: InflowRates, shares: Floats, ratio: Floats, work: Floats, sweeps: int
) -> None:
    """Improve `shares` and `ratio` by this many symmetric Gauss–Seidel sweeps.

    `shares[s, n]` is P(state s | total n), and `ratio[n]` is P(total n + 1) / P(total n). `work` is
    scratch with five rows.
    """
    states, mass, output = shares.shape[0], work[0], work[1]
    for _ in range(sweeps):
        for total in range(ratio.size):
            work[4, total] = 1.0 / ratio[total]
        for turn in range(2 * states):
            _update(moves, turn if turn < states else 2 * states - 1 - turn, shares, ratio, work)
        clear(mass)
        clear(output)
        for state in range(states):
            add_scaled(mass, 1.0, shares[state])
            add_scaled(output, moves.exits[state], shares[state])
        for total in range(ratio.size):
            ratio[total] = moves.arrival_rate * mass[total + 1] / output[total + 1]
        for state in range(states):
            row = shares[state]
            for total in range(row.size):
                row[total] /= mass[total]
