"""The states that the generator has found, and the labelled moves between them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Ints
from fastqn.kernels.jit import step
from fastqn.kernels.records import Records, at

# A move goes from the state `origin` to the state `target`, and changes the orbit's size by `rise`.
# Its label says what happened: in an `event`, a customer left the queue `source` and tried the
# queue `sink`, with some `outcome`. Where there is no such queue, NO_QUEUE stands for it.
MOVE = np.dtype(
    [("rate", "f8")]
    + [(name, "i4") for name in ("origin", "target", "source", "sink")]
    + [(name, "i1") for name in ("event", "outcome", "rise")],
    align=True,
)
ON_ARRIVAL, ON_RETRIAL, ON_SERVICE, ON_IMPATIENCE = range(4)
JOINS, IS_DELIVERED, IS_BLOCKED, ABANDONS = range(4)
NO_QUEUE = -1
# What a state holds for each queue: its customers, and those of them who are in service.
IN_QUEUE, IN_SERVERS = range(2)
# The entries of `StateSpace.counts`.
STATES_FOUND, MOVES_FOUND, OUT_OF_ROOM = range(3)


class StateSpace(NamedTuple):
    """The states are numbered in the order in which they are found.

    `states` has a row for each, and `queues` is a view of it by state, queue and field. The row
    after the last state is the draft of a new one. The moves out of a state run from its
    `first_move` to the next one's. `table` is a hash table of the states' numbers, and `slot` is
    where each is in it.
    """

    states: NDArray[np.int32]
    queues: NDArray[np.int32]
    moves: Records
    first_move: Ints
    table: NDArray[np.int32]
    slot: Ints
    counts: Ints


def new_state_space(queues: int, states: int, moves: int) -> StateSpace:
    """Room for at least this many states and moves. Pages never written cost no memory."""
    rows = np.empty((states + 1, queues, 2), np.int32)
    (first_move, slot) = np.zeros((2, states + 1), np.int64)
    table, counts = np.full(2 << states.bit_length(), -1, np.int32), np.zeros(3, np.int64)
    return StateSpace(
        rows.reshape(states + 1, -1), rows, np.empty(moves, MOVE), first_move, table, slot, counts
    )


@step
def forget_states(space: StateSpace) -> None:
    for state in range(space.counts[STATES_FOUND]):
        space.table[space.slot[state]] = -1
    for entry in range(space.counts.size):
        space.counts[entry] = 0


@step
def draft_from(space: StateSpace, rows: NDArray[np.int32], row: int) -> Any:
    """Copy a state into the draft, and return the draft's row."""
    draft = at(space.counts[STATES_FOUND])
    for column in range(rows.shape[1]):
        space.states[draft, column] = rows[at(row), column]
    return draft


@step
def number_of_draft(space: StateSpace) -> int:
    """The number of the drafted state, which is added if it is new."""
    states, draft, code = space.states, space.counts[STATES_FOUND], 0
    for column in range(states.shape[1]):
        code = (code + int(states[at(draft), column])) * 1_327_217_885 & 0x7FFF_FFFF
    slot = code * space.table.size >> 31
    while space.table[at(slot)] >= 0:
        known, differences = space.table[at(slot)], 0
        for column in range(states.shape[1]):
            differences |= states[at(known), column] ^ states[at(draft), column]
        if not differences:
            return int(known)
        slot = (slot + 1) & (space.table.size - 1)
    if draft + 1 == len(states):
        space.counts[OUT_OF_ROOM] = 1
        return 0
    space.table[slot], space.slot[draft], space.counts[STATES_FOUND] = draft, slot, draft + 1
    return int(draft)


@step
def next_move(space: StateSpace) -> int:
    """The position at which to write another move."""
    position = space.counts[MOVES_FOUND]
    if position + 1 < space.moves.size:
        space.counts[MOVES_FOUND] += 1
    else:
        space.counts[OUT_OF_ROOM] = 1
    return at(position)  # type: ignore[no-any-return]
