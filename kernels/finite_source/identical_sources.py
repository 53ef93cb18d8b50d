"""The chain of identical sources, solved directly in time linear in its states.

Arrays have a row for each size of the orbit and a column for each number of servers busy. The
orbit grows only when all are, so whatever drops out of a row comes back through its last column.
Pivots are sums of rates, as in the method of Grassmann, Taksar and Heyman: nothing is subtracted.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Sources
from fastqn.kernels.jit import kernel, step

_HUGE = 1e100


class Elimination(NamedTuple):
    """With the rows below and the columns to the left eliminated: each state's rate of leaving,
    its rate of reaching the last column, and its chance of reaching the row above.
    """

    pivot: Floats
    jump: Floats
    rise: Floats
    fall: Floats


def new_elimination(sources: Sources) -> Elimination:
    shape = int(sources.size[0]) - sources.servers + 1, sources.servers + 1
    return Elimination(np.empty(shape), np.empty(shape), np.zeros(shape), np.zeros(shape[1]))


@step
def _requests(sources: Sources, orbit: int, busy: int) -> float:
    rate: float = sources.request_rate[0] * (sources.size[0] - orbit - busy)
    return rate


@kernel
def eliminate(sources: Sources, factors: Elimination, kill: float, shift: float) -> None:
    """Factor the generator less `shift` everywhere and `kill` where a server is idle."""
    last, service, fall = sources.servers, sources.service_rate[0], factors.fall
    for orbit in range(factors.pivot.shape[0]):
        pivot, jump, rise = factors.pivot[orbit], factors.jump[orbit], factors.rise[orbit]
        retrials, back, lost = sources.retrial_rate[0] * orbit, 0.0, 0.0
        for busy in range(last):
            returns = factors.rise[orbit - 1, busy + 1] if orbit else 0.0
            jump[busy] = retrials * returns + service * busy * back
            # `fall` holds the chance of loss from the row below, and then this row's rate of it.
            fall[busy] = kill + shift + retrials * fall[busy + 1] + service * busy * lost
            pivot[busy] = _requests(sources, orbit, busy) + jump[busy] + fall[busy]
            back, lost = jump[busy] / pivot[busy], fall[busy] / pivot[busy]
        leak, up = shift + service * last * lost, _requests(sources, orbit, last)
        pivot[last] = up + leak
        if up > 0.0:
            rise[last], fall[last] = up / pivot[last], leak / pivot[last]
            for busy in range(last - 1, -1, -1):
                up = _requests(sources, orbit, busy)
                rise[busy] = (up * rise[busy + 1] + jump[busy] * rise[last]) / pivot[busy]
                fall[busy] += up * fall[busy + 1] + jump[busy] * fall[last]
                fall[busy] /= pivot[busy]


@step
def _gather(sources: Sources, factors: Elimination, state: Floats, orbit: int) -> None:
    """Add the retrials from the row above, and carry the row's inflow to its last column."""
    row, last = state[orbit], sources.servers
    for busy in range(last):
        if orbit + 1 < state.shape[0]:
            row[busy + 1] += sources.retrial_rate[0] * (orbit + 1) * state[orbit + 1, busy]
        row[busy] /= factors.pivot[orbit, busy]
        row[busy + 1] += row[busy] * _requests(sources, orbit, busy)
        row[last] += row[busy] * factors.jump[orbit, busy]


@kernel
def occupy(sources: Sources, factors: Elimination, state: Floats) -> None:
    """Replace flows into the states, which the chain loses in the end, by time spent in them."""
    last = sources.servers
    for orbit in range(1, state.shape[0]):
        for busy in range(last + 1):
            state[orbit, last] += state[orbit - 1, busy] * factors.rise[orbit - 1, busy]
    for orbit in range(state.shape[0] - 1, -1, -1):
        _gather(sources, factors, state, orbit)
        row = state[orbit]
        row[last] /= factors.pivot[orbit, last]
        for busy in range(last, 0, -1):
            row[busy - 1] += (
                sources.service_rate[0] * busy * row[busy] / factors.pivot[orbit, busy - 1]
            )


@kernel
def fill_steady_state(sources: Sources, factors: Elimination, state: Floats, scale: Floats) -> None:
    """The steady state, into zeros: each row sums to 1, and is e^scale times the row above."""
    last = sources.servers
    for orbit in range(state.shape[0] - 1, -1, -1):
        _gather(sources, factors, state, orbit)
        row, shrink = state[orbit], 1.0
        row[last] = row[last] / factors.pivot[orbit, last] if factors.pivot[orbit, last] else 1.0
        total = row[last]
        for busy in range(last, 0, -1):
            served = sources.service_rate[0] * busy * row[busy]
            row[busy - 1] = shrink * row[busy - 1] + served / factors.pivot[orbit, busy - 1]
            total += row[busy - 1]
            if total > _HUGE:
                for done in range(busy - 1, last + 1):
                    row[done] /= total
                scale[orbit] += math.log(total)
                shrink, total = shrink / total, 1.0
        for busy in range(last + 1):
            row[busy] /= total
        scale[orbit] += math.log(total)
