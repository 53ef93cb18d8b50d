"""The states that the generator has found, and the labelled moves between them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.exact.layout import ListLayout
from fastqn.kernels.exact.runs import COUNT, PHASE, copy_row, count_between
from fastqn.kernels.jit import step
from fastqn.kernels.records import Records, at

# A move goes from the state `origin` to the state `target`, and changes the orbit's level by
# `rise`. Its label says what happened: in an `event`, a customer of the class `kind` at some
# `stage` left the queue `source` and tried the queue `sink`, with some `outcome`. Where there is no
# such queue, NO_QUEUE stands for it. After a failure, `fate` says what became of the customer.
MOVE = np.dtype(
    [("rate", "f8")]
    + [(name, "i4") for name in ("origin", "target", "source", "sink")]
    + [("kind", "i2"), ("stage", "u1")]
    + [(name, "i1") for name in ("event", "outcome", "fate", "rise", "tagged")],
    align=True,
)
# ON_RETRIAL is a retrial from the orbit's level. ON_DRAW takes no time, and its rate is a chance.
ON_ARRIVAL, ON_RETRIAL, ON_SERVICE, ON_IMPATIENCE, ON_LISTED_RETRIAL, ON_DRAW = range(6)
JOINS, IS_DELIVERED, IS_BLOCKED, ABANDONS, CHANGES_PHASE = range(5)
HAS_NOT_FAILED, GIVES_UP, JOINS_ORBIT, IS_CUT = range(4)
NO_QUEUE = -1
# The entries of `StateSpace.counts`.
STATES_FOUND, MOVES_FOUND, OUT_OF_ROOM = range(3)
# The rows of `StateSpace.drafts`: the state that a customer has left, a state whose phases are
# being drawn, and the first of a stack of those that await it.
VACATED, DRAWING, DRAFT = range(3)


class StateSpace(NamedTuple):
    """The `states` are numbered in the order in which they are found.

    The moves out of a state run from its `first_move` to the next one's. `table` is a hash table of
    the states' numbers, and `slot` is where each is in it. Each of the `drafts` has a chance in
    `chances`.
    """

    layout: ListLayout
    states: Ints
    drafts: Ints
    chances: Floats
    moves: Records
    first_move: Ints
    table: NDArray[np.int32]
    slot: Ints
    counts: Ints


def new_state_space(layout: ListLayout, states: int, moves: int) -> StateSpace:
    """Room for this many states and moves. Pages never written cost no memory."""
    # No event begins more than three times.
    drafts = DRAFT + 3 * layout.phases.shape[1]
    rows = np.empty((states + drafts, layout.owner.size), np.int64)
    (first_move, slot) = np.zeros((2, states + 1), np.int64)
    table, counts = np.full(2 << states.bit_length(), -1, np.int32), np.zeros(3, np.int64)
    own = rows[:states], rows[states:], np.empty(drafts), np.empty(moves, MOVE)
    return StateSpace(layout, *own, first_move, table, slot, counts)


@step
def number_in(first: Ints, row: Ints, queue: int) -> int:
    """The customers in a queue, served or waiting, given the lists' `first` columns."""
    return count_between(row, first[at(2 * queue)], first[at(2 * queue + 2)])


@step
def forget_states(space: StateSpace) -> None:
    for state in range(space.counts[STATES_FOUND]):
        space.table[space.slot[state]] = -1
    for entry in range(space.counts.size):
        space.counts[entry] = 0


@step
def number_of(space: StateSpace, row: Ints) -> int:
    """The number of a state, which is added if it is new."""
    states, found, code = space.states, space.counts[STATES_FOUND], 0
    for run in row:
        code = (code + (run & COUNT) + 40_503 * (run >> PHASE)) & 0x7FFF_FFFF
        code = code * 1_327_217_885 & 0x7FFF_FFFF
    slot = code * space.table.size >> 31
    while space.table[at(slot)] >= 0:
        known, differences = space.table[at(slot)], 0
        for column in range(row.size):
            differences |= states[at(known), column] ^ row[column]
        if not differences:
            return int(known)
        slot = (slot + 1) & (space.table.size - 1)
    if found == len(states):
        space.counts[OUT_OF_ROOM] = 1
        return 0
    copy_row(states[at(found)], row)
    space.table[slot], space.slot[found], space.counts[STATES_FOUND] = found, slot, found + 1
    return int(found)


@step
def next_move(space: StateSpace) -> Any:
    """The position at which to write another move."""
    position = space.counts[MOVES_FOUND]
    if position + 1 < space.moves.size:
        space.counts[MOVES_FOUND] += 1
    else:
        space.counts[OUT_OF_ROOM] = 1
    return at(position)
