"""The chain of identical sources, solved by Gaussian elimination in time linear in its states.

Arrays have a row for each orbit size and a column for each number of busy servers; the row "above"
has one more source in orbit. The orbit grows only when every server is busy, so after a retrial the
chain can return to the row that it left only through the last column. That keeps the elimination
sparse. Pivots are computed as sums of rates, as in the method of Grassmann, Taksar and Heyman, so
no digits are lost to subtraction.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Sources
from fastqn.kernels.jit import kernel, step

_HUGE = 1e100


class Elimination(NamedTuple):
    """The factors of the generator, with states eliminated by orbit size and then by busy servers.

    Once the states before it are eliminated, a state is left at the total rate `pivot`, of which
    `rate_to_full` leads through eliminated states to the last column of its row. `reach_above` is
    the probability of reaching the row above before absorption. `absorbed` is scratch for its
    complement in one row.
    """

    pivot: Floats
    rate_to_full: Floats
    reach_above: Floats
    absorbed: Floats


def new_elimination(sources: Sources) -> Elimination:
    shape = int(sources.size[0]) - sources.servers + 1, sources.servers + 1
    return Elimination(np.empty(shape), np.empty(shape), np.zeros(shape), np.zeros(shape[1]))


@step
def _requests(sources: Sources, orbit: int, busy: int) -> float:
    """The total rate of new requests, which come from sources neither in orbit nor in service."""
    rate: float = sources.request_rate[0] * (sources.size[0] - orbit - busy)
    return rate


@kernel
def eliminate(sources: Sources, factors: Elimination, kill: float, shift: float) -> None:
    """Factor the generator, with absorption at rate `shift`, plus `kill` while a server is idle.

    Both are 0 for the steady state. For waiting times, `kill` is the retrial rate of a tagged
    source in orbit, whose wait ends when it finds an idle server.
    """
    last, service, absorbed = sources.servers, sources.service_rate[0], factors.absorbed
    for orbit in range(factors.pivot.shape[0]):
        pivot = factors.pivot[orbit]
        rate_to_full = factors.rate_to_full[orbit]
        reach_above = factors.reach_above[orbit]
        retrials, back, lost = sources.retrial_rate[0] * orbit, 0.0, 0.0
        for busy in range(last):
            returns = factors.reach_above[orbit - 1, busy + 1] if orbit else 0.0
            rate_to_full[busy] = retrials * returns + service * busy * back
            # `fall[busy + 1]` is still the probability of absorption from the row below.
            # `fall[busy]` becomes this state's rate of absorption, and is made a probability again
            # further down.
            absorbed[busy] = kill + shift + retrials * absorbed[busy + 1] + service * busy * lost
            pivot[busy] = _requests(sources, orbit, busy) + rate_to_full[busy] + absorbed[busy]
            back, lost = rate_to_full[busy] / pivot[busy], absorbed[busy] / pivot[busy]
        leak, up = shift + service * last * lost, _requests(sources, orbit, last)
        pivot[last] = up + leak
        if up > 0.0:
            reach_above[last], absorbed[last] = up / pivot[last], leak / pivot[last]
            for busy in range(last - 1, -1, -1):
                up = _requests(sources, orbit, busy)
                reach_above[busy] = (
                    up * reach_above[busy + 1] + rate_to_full[busy] * reach_above[last]
                ) / pivot[busy]
                absorbed[busy] += up * absorbed[busy + 1] + rate_to_full[busy] * absorbed[last]
                absorbed[busy] /= pivot[busy]


@step
def _gather(sources: Sources, factors: Elimination, state: Floats, orbit: int) -> None:
    """Forward substitution in one row, after adding the inflow by retrials from the row above."""
    row, last = state[orbit], sources.servers
    for busy in range(last):
        if orbit + 1 < state.shape[0]:
            row[busy + 1] += sources.retrial_rate[0] * (orbit + 1) * state[orbit + 1, busy]
        row[busy] /= factors.pivot[orbit, busy]
        row[busy + 1] += row[busy] * _requests(sources, orbit, busy)
        row[last] += row[busy] * factors.rate_to_full[orbit, busy]


@kernel
def occupation_times(sources: Sources, factors: Elimination, state: Floats) -> None:
    """Replace the inflow to each state, in `state`, by the expected time there before absorption.

    That is, solve x (−Q) = inflow for the generator Q that `eliminate` factored.
    """
    last = sources.servers
    for orbit in range(1, state.shape[0]):
        for busy in range(last + 1):
            state[orbit, last] += state[orbit - 1, busy] * factors.reach_above[orbit - 1, busy]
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
    """Compute the stationary distribution. `state` and `scale` must come in as zeros.

    To avoid overflow, row k of `state` gets the distribution of busy servers given an orbit of size
    k, and `scale[k]` gets log(P(orbit = k) / P(orbit = k + 1)).
    """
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
