"""The probabilities over time of a chain of the nodes' states and the orbit's sizes."""

from typing import NamedTuple

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel
from fastqn.kernels.linear_algebra.vectors import add_scaled

# Smaller probabilities are dropped, since arithmetic on subnormal numbers is slow.
_NEGLIGIBLE = 1e-250


class Inflows(NamedTuple):
    """A uniformised chain. Its distributions have a row for each state and a column for each size.

    The moves into a state run from its `start` to the next one's. Each comes from the state
    `origin` with the probability `chance`, and changes the size by `rise`. The chances of the moves
    down are for each of the `retrying` customers at that size. A state is left with the probability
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
        for state in range(now.shape[0]):
            own, found = now[state], after[state]
            for row in range(2):
                if weights[turn, row] > 0.0:
                    add_scaled(sums[row, state], weights[turn, row], own)
            stays, retries = 1.0 - chain.leaves[state], chain.retries[state]
            for size in range(top):
                found[size] = (stays - retries * chain.retrying[size]) * own[size]
            for move in range(chain.start[state], chain.start[state + 1]):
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
