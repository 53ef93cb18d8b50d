"""The ways to call the state generator. Loops call it by address, so that it is compiled once."""

import numpy as np

from fastqn.kernels.arrays import FlatNetwork, Floats, Ints
from fastqn.kernels.exact.generator import explore
from fastqn.kernels.exact.state_space import MOVES_FOUND, OUT_OF_ROOM, StateSpace
from fastqn.kernels.jit import kernel, unchecked, variable
from fastqn.kernels.on_demand import address_of, by_address
from fastqn.kernels.writes import Writes, apply_point

# Ctrl-C waits for a call, which expands states with about this many entries in all.
_ENTRIES_PER_CALL = 200_000
# Checking the arguments' types would take longer than exploring a tiny chain.
_explore = unchecked(explore)
explore_at = by_address(explore)


def generator_address(network: FlatNetwork, space: StateSpace) -> int:
    return address_of(explore, (network, space, space.states[:0], False, 0, 0))


def explore_all(
    network: FlatNetwork, space: StateSpace, starts: Ints, saturated: bool
) -> Ints | None:
    """Find all that the `starts` reach. Returns their numbers, or None if out of room."""
    numbered = np.empty((len(starts), starts.shape[1] + 1), np.int64)
    numbered[:, :-1], first, each = starts, 0, _ENTRIES_PER_CALL // starts.shape[1] + 1
    while _explore(
        network, space, numbered[: 0 if first else None], saturated, first, first + each
    ):
        first += each
    return None if space.counts[OUT_OF_ROOM] else numbered[:, -1]


@kernel
def rates_at_points(
    generator: int,
    network: FlatNetwork,
    space: StateSpace,
    writes: Writes,
    chosen: Ints,
    origins: Ints,
    rates: Floats,
) -> None:
    """Write the `rates` of some explored moves, out of these states, at each point of a sweep.

    They are NaN at a point where a state does not have as many moves as were explored.
    """
    same, none, saturated = True, space.states[:0], variable(False)
    for point in range(len(rates)):
        if apply_point(writes, point):
            same = True
            for state in origins:
                space.counts[MOVES_FOUND], end = (
                    space.first_move[state],
                    space.first_move[state + 1],
                )
                explore_at(generator, (network, space, none, saturated, state, state + 1))
                same &= space.counts[MOVES_FOUND] == end and not space.counts[OUT_OF_ROOM]
                space.first_move[state + 1] = end
        for column in range(chosen.size):
            rates[point, column] = space.moves[chosen[column]]["rate"] if same else np.nan
