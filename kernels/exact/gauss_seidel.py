"""Gauss–Seidel sweeps over a network with a classical orbit, by its total number of customers.

That total rises by arrivals and falls by exits alone, so given each total's distribution of phases
it is a birth-and-death process, which is solved outright after every sweep. Sweeps then have only
to settle the phases. Arrays have a row for each phase and a column for each total, and the loops
over totals vectorise.
"""

from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear
from fastqn.kernels.records import at

BY_ROUTING, BY_ARRIVAL, BY_EXIT, BY_RETRIAL = range(4)


class InflowRates(NamedTuple):
    """Compressed rows, four for each phase: the moves of each kind into it.

    Then by phase: the customers in the nodes, and the rates of services, of exits, and of
    admitting one customer in orbit.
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
def _gather(moves: InflowRates, row: int, shares: Floats, total: Floats) -> None:
    clear(total)
    for move in range(moves.start[row], moves.start[row + 1]):
        add_scaled(total, moves.rate[move], shares[moves.origin[move]])


@step
def _update(moves: InflowRates, phase: int, shares: Floats, ratio: Floats, work: Floats) -> None:
    for kind in range(4):
        _gather(moves, 4 * phase + kind, shares, work[kind])
    within, arrivals, exits, retrials = (
        work[BY_ROUTING],
        work[BY_ARRIVAL],
        work[BY_EXIT],
        work[BY_RETRIAL],
    )
    top, row, inverse = shares.shape[1] - 1, shares[phase], work[4]
    for total in range(top):
        within[at(total + 1)] += arrivals[total] * inverse[total]
    for total in range(top):
        within[total] += exits[at(total + 1)] * ratio[total]
    held, admits = moves.held[phase], moves.admits[phase]
    for total in range(top + 1):
        leaving = moves.serves[phase] + moves.arrival_rate * (total < top)
        inflow = within[total] + retrials[total] * max(total - held + 1.0, 0.0)
        share = inflow / (leaving + admits * max(total - held, 0.0))
        row[total] = share if share > 1e-200 else 0.0


@kernel
def relax_phases(
    moves: InflowRates, shares: Floats, ratio: Floats, work: Floats, sweeps: int
) -> None:
    """Improve the phases' `shares` of each total, and the `ratio` of the next total's chance to
    its own. `work` has five rows.
    """
    phases, mass, output = shares.shape[0], work[0], work[1]
    for _ in range(sweeps):
        for total in range(ratio.size):
            work[4, total] = 1.0 / ratio[total]
        for turn in range(2 * phases):
            _update(moves, turn if turn < phases else 2 * phases - 1 - turn, shares, ratio, work)
        clear(mass)
        clear(output)
        for phase in range(phases):
            add_scaled(mass, 1.0, shares[phase])
            add_scaled(output, moves.exits[phase], shares[phase])
        for total in range(ratio.size):
            ratio[total] = moves.arrival_rate * mass[total + 1] / output[total + 1]
        for phase in range(phases):
            row = shares[phase]
            for total in range(row.size):
                row[total] /= mass[total]
