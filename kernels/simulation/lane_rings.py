"""The arrival times of the customers in a loss network's lanes, for the ages of those it loses.

The lanes' vector step only counts customers. A scalar pass then repeats each lane's move on ring
buffers of arrival times. It has no branch, since every place has a ring, NOWHERE included.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import step
from fastqn.kernels.records import at
from fastqn.kernels.simd import LANES, Vector, convert, equal, load, store, where
from fastqn.kernels.simulation.lane_state import (
    LOST_AGE,
    NOWHERE,
    OUTSIDE,
    REFUSED,
    LaneTotals,
    add_to,
)

# Rows of `Rings.moves`.
_ORIGIN, _SERVER, _DESTINATION, _BLOCKED, _FRESH = range(5)
MOVE_ROWS = 5


class Rings(NamedTuple):
    """`born[place, position, lane]` is a customer's arrival time; the positions are a power of two.

    `heads` and `tails` count the customers who have left each place and who have joined it, and
    those in service are at the head. `clock` is each lane's time, and `moved` the arrival time of
    the customer who moved last. `pools` says whether a queue has several servers.
    """

    born: Floats
    heads: NDArray[np.uint8]
    tails: NDArray[np.uint8]
    moves: NDArray[np.int8]
    clock: Floats
    moved: Floats
    pools: bool


@step
def note_move(
    rings: Rings,
    queues: int,
    moving: Vector,
    source: Vector,
    server: Vector,
    target: Vector,
    blocked: Vector,
) -> None:
    nowhere = (source & 0) + (queues + NOWHERE)
    destination = where(blocked, (source & 0) + (queues + REFUSED), target)
    store(rings.moves, _ORIGIN, convert(where(moving, source, nowhere), np.int8))
    store(rings.moves, _SERVER, convert(server, np.int8))
    store(rings.moves, _DESTINATION, convert(where(moving, destination, nowhere), np.int8))
    store(rings.moves, _BLOCKED, convert(blocked, np.int8))
    store(rings.moves, _FRESH, convert(equal(source, queues + OUTSIDE), np.int8))


@step
def pass_on(rings: Rings, totals: LaneTotals) -> None:
    """Move the arrival times as `note_move` recorded."""
    born = rings.born
    moves = rings.moves
    wrap = at(rings.born.shape[1] - 1)
    now = load(rings.clock, 0)
    if rings.pools:
        for lane in range(LANES):
            origin = at(moves[_ORIGIN, lane])
            head = at(rings.heads[origin, lane])
            chosen = (head + at(moves[_SERVER, lane])) & wrap
            rings.moved[0, lane] = born[origin, chosen, lane]
            born[origin, chosen, lane] = born[origin, head & wrap, lane]
            rings.heads[origin, lane] = np.uint8((head + at(1)) & at(255))
    else:
        for lane in range(LANES):
            origin = at(moves[_ORIGIN, lane])
            head = at(rings.heads[origin, lane])
            rings.moved[0, lane] = born[origin, head & wrap, lane]
            rings.heads[origin, lane] = np.uint8((head + at(1)) & at(255))
    moved = where(convert(load(moves, _FRESH), np.int64), now, load(rings.moved, 0))
    store(rings.moved, 0, moved)
    add_to(
        totals.system,
        LOST_AGE,
        where(convert(load(moves, _BLOCKED), np.int64), now - moved, now * 0.0),
    )
    for lane in range(LANES):
        destination = at(moves[_DESTINATION, lane])
        tail = at(rings.tails[destination, lane])
        born[destination, tail & wrap, lane] = rings.moved[0, lane]
        rings.tails[destination, lane] = np.uint8((tail + at(1)) & at(255))
