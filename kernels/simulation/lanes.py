"""Simulation of a small Markovian network of one class, with one replication in each SIMD lane.

The chain is uniformised: every server generates events at its service rate, and those of an idle
server change nothing. Apart from retrials, the next event then does not depend on the state, and
one table look-up gives its source and destination. No times are drawn: each state is weighted by
its expected holding time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import at
from fastqn.kernels.simd import (
    LANES,
    Vector,
    convert,
    equal,
    less,
    like,
    load,
    store,
    where,
)
from fastqn.kernels.simulation.controls import (
    Controls,
    add_controls,
    one_class_rates,
    store_controls,
)
from fastqn.kernels.simulation.lane_rings import Rings, note_move, pass_on
from fastqn.kernels.simulation.lane_state import (
    LONGEST_ROUND,
    OUTSIDE,
    REFUSED,
    LaneLayout,
    Lanes,
    LaneTotals,
    add_counts,
    is_busy,
    move,
    retrying_now,
    sample_state,
)
from fastqn.kernels.simulation.random_bits import fill_bits


class EventTable(NamedTuple):
    """The network, as a table from which to draw its next event.

    An event's code packs (server, source, destination) into `code_bits` bits. The source starts at
    the bit `source_bit`, and the server at `server_bit`.

    `table` holds two alias tables indexed by code: in the low 32 bits one for arrivals and
    services, and in the high 32 one for retrials' targets. Each entry has a threshold in its high
    bits and the alias in its low `code_bits`.

    `retrial_odds` is one customer's retrial rate divided by the total rate of all other events.
    """

    table: NDArray[np.uint64]
    code_bits: int
    source_bit: int
    server_bit: int
    retrial_odds: float


@step
def draw_ahead(events: EventTable, lanes: Lanes) -> None:
    """Draw the bits for one sample's steps, and look up the tables with the first row of each.

    A step waits for the one before it, and would wait far longer if these look-ups were part of it.
    """
    fill_bits(lanes.random, lanes.words)
    mask = at(events.table.size - 1)
    for turn in range(lanes.entries.shape[0]):
        for lane in range(LANES):
            lanes.entries[turn, lane] = events.table[at(lanes.bits[turn, lane]) & mask]


@step
def _code(events: EventTable, pick: Vector, entry: Vector) -> Vector:
    mask = events.table.size - 1
    return convert(where(less(pick | mask, entry), pick, entry) & mask, np.int16)


@step
def draw_event(
    events: EventTable, layout: LaneLayout, lanes: Lanes, turn: int
) -> tuple[Vector, Vector, Vector, Vector]:
    """Each lane's next event: whether it is a retrial, its source, its server and its target."""
    pick, entries = load(lanes.bits, turn), load(lanes.entries, turn)
    code = _code(events, pick, convert(entries, np.uint32))
    retried = like(_code(events, pick, convert(entries >> 32, np.uint32)), lanes.number)
    # The event is a retrial with probability odds / (1 + odds), that is, if u < odds × (1 − u) for
    # a uniform u. Complementing the bits gives 1 − u, so precision is kept near both 0 and 1.
    chance = convert(load(lanes.bits, lanes.entries.shape[0] + turn) >> 1, np.int32)
    each = convert(chance ^ 0x7FFFFFFF, np.float32) * events.retrial_odds
    retrial = less(
        convert(chance, np.float32), each * convert(retrying_now(layout, lanes), np.float32)
    )
    retrial = like(retrial, lanes.number)
    source = like((code & ((1 << events.server_bit) - 1)) >> events.source_bit, lanes.number)
    source = where(retrial, (source & 0) + (lanes.number.shape[0] + REFUSED), source)
    target = where(retrial, retried, like(code & ((1 << events.source_bit) - 1), lanes.number))
    return retrial, source, like(code >> events.server_bit, lanes.number), target


@step
def holding_time(events: EventTable, layout: LaneLayout, lanes: Lanes) -> Vector:
    """A state's expected holding time, relative to that of a state with no retrials."""
    odds = convert(retrying_now(layout, lanes), np.float32) * events.retrial_odds
    return convert((odds * 0.0 + 1.0) / (odds + 1.0), np.float64)


@step
def move_and_follow(
    layout: LaneLayout,
    lanes: Lanes,
    totals: LaneTotals,
    rings: Rings | None,
    event: tuple[Vector, Vector, Vector, Vector],
) -> None:
    """`event` is the mask of the lanes in which someone moves, the source, server and target."""
    moving, source, server, target = event
    blocked = move(layout, lanes, source | (moving ^ -1), target | (moving ^ -1))
    if rings is None:
        return
    if rings.born.size:
        note_move(rings, lanes.number.shape[0], moving, source, server, target, blocked)
        store(rings.clock, 0, load(rings.clock, 0) + 1.0)
        pass_on(rings, totals)


@step
def store_sums(
    lanes: Lanes, totals: LaneTotals, controls: Controls, sample: int, last: bool
) -> None:
    """Move the narrow sums to the totals before they overflow or lose precision."""
    if last or sample % 32 == 0:
        store_controls(controls, totals.controls)
    if last or sample % (LONGEST_ROUND // lanes.entries.shape[0]) == 0:
        add_counts(lanes, totals)


@kernel
def advance_lanes(
    events: EventTable,
    layout: LaneLayout,
    lanes: Lanes,
    totals: LaneTotals,
    controls: Controls,
    rings: Rings | None,
    samples: int,
) -> None:
    """Take this many samples of the state, with a step for each row of `lanes.entries` between.

    Successive states are nearly equal, so sampling them all would cost time and add nothing. There
    are three presets: numbers of 8 bits or of 16, and 8 bits with `rings` for the ages of the lost.
    """
    for sample in range(1, samples + 1):
        draw_ahead(events, lanes)
        for turn in range(lanes.entries.shape[0]):
            retrial, source, server, target = draw_event(events, layout, lanes, turn)
            fresh = equal(source, lanes.number.shape[0] + OUTSIDE)
            moving = is_busy(lanes, source, server) | fresh | retrial
            move_and_follow(layout, lanes, totals, rings, (moving, source, server, target))
        weight = holding_time(events, layout, lanes)
        sample_state(layout, lanes, totals, weight)
        if controls.functions.size:
            one_class_rates(layout, lanes, controls, weight)
            add_controls(layout, lanes.orbit, controls)
        store_sums(lanes, totals, controls, sample, sample == samples)
