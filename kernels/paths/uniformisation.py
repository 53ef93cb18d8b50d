"""A chain of phases and orbit sizes: its probabilities over time, and its mean recovery time."""

import math
from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel
from fastqn.kernels.linear_algebra.vectors import add_scaled

# Smaller probabilities are dropped, since arithmetic on subnormal numbers is slow.
_NEGLIGIBLE = 1e-250


class Inflows(NamedTuple):
    """A uniformised chain. Its distributions have a row for each phase and a column for each size.

    The moves into a phase run from its `start` to the next one's. Each comes from the phase
    `origin` with the probability `chance`, and changes the size by `rise`. The chances of the moves
    down are for each of the `retrying` customers at that size. A phase is left with the probability
    `leaves`, plus `retries` for each of those customers.
    """

    start: Ints
    origin: Ints
    rise: Ints
    chance: Floats
    leaves: Floats
    retries: Floats
    retrying: Floats


@kernel
def take_steps(
    chain: Inflows,
    work: Floats,
    weights: Floats,
    sums: Floats,
    floor: int,
    absorbed: Floats,
    first: int,
) -> None:
    """Take a step for each row of `weights`, starting from `work[first % 2]`, and alternating.

    Each distribution is first added to the two `sums`, with that row's weights. What passes the top
    size is lost. What falls to a size below `floor` is taken out, and counted in `absorbed`.
    """
    top = chain.retrying.size
    for turn in range(weights.shape[0]):
        now, after = work[(first + turn) % 2], work[(first + turn + 1) % 2]
        for phase in range(now.shape[0]):
            own, found = now[phase], after[phase]
            for row in range(2):
                if weights[turn, row] > 0.0:
                    add_scaled(sums[row, phase], weights[turn, row], own)
            stays, retries = 1.0 - chain.leaves[phase], chain.retries[phase]
            for size in range(top):
                found[size] = (stays - retries * chain.retrying[size]) * own[size]
            for move in range(chain.start[phase], chain.start[phase + 1]):
                source, chance, rise = now[chain.origin[move]], chain.chance[move], chain.rise[move]
                if rise < 0:
                    above, retrying = source[1:], chain.retrying[1:]
                    for size in range(top - 1):
                        found[size] += chance * retrying[size] * above[size]
                else:
                    add_scaled(found[rise:], chance, source[: top - rise])
            for size in range(min(floor, top)):
                absorbed[turn] += found[size]
                found[size] = 0.0
            if turn % 8 == 0:
                for size in range(top):
                    found[size] = found[size] if found[size] > _NEGLIGIBLE else 0.0


@kernel
def eliminate_level(rates: Floats, reward: Floats, mass: Floats) -> float:
    """Eliminate the first half of the states of two levels, with no subtraction.

    This is the method of Grassmann, Taksar and Heyman. `rates` are between the states, `reward` is
    what each earns in a unit of time, and `mass` is the initial distribution. Returns what that
    earns before it first reaches the second half, into whose entries the rest is folded.
    """
    size, earned = reward.size, 0.0
    for state in range(size // 2):
        onward, leaving = rates[state][state + 1 :], 0.0
        for rate in onward:
            leaving += rate
        if leaving == 0.0:
            earned += math.inf if mass[state] else 0.0
            for other in range(state + 1, size):
                reward[other] = math.inf if rates[other, state] else reward[other]
            continue
        if mass[state]:
            earned += mass[state] * (reward[state] / leaving)
            add_scaled(mass[state + 1 :], mass[state] / leaving, onward)
        for other in range(state + 1, size):
            if rates[other, state]:
                reward[other] += rates[other, state] / leaving * reward[state]
                add_scaled(rates[other][state + 1 :], rates[other, state] / leaving, onward)
    return earned
