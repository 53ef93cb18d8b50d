"""Uniformised simulation of one class with persistence and exponential abandonment.

Every place in a queue generates events: the first ones at the service rate, and the others at the
abandonment rate. Those of an empty place change nothing. The clock advances by expected holding
times, which changes no mean. Everyone in a classical orbit is as likely to retry next, so the one
who does is given the orbit's mean age, and no record of them is kept.

The lanes draw and discard events for many replications at once. Larger networks run one at a time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import Records, at, record
from fastqn.kernels.simd import LANES, convert, equal, one_if, store, where
from fastqn.kernels.simulation.alias_tables import AliasTables, RoutingTables, choose
from fastqn.kernels.simulation.lane_state import (
    NOWHERE,
    OUTSIDE,
    REFUSED,
    LaneLayout,
    Lanes,
    add_to,
    is_busy,
)
from fastqn.kernels.simulation.lanes import EventTable, draw_ahead, draw_event, holding_time
from fastqn.kernels.simulation.random_bits import Words, next_bits, next_uniform

# A queue's ring of arrival times starts at `base`, and has `wrap` + 1 positions.
LINE = record("", narrow="servers places node base wrap")
# A queue in one replication. The areas are sums of leaving times minus sums of joining times.
LINE_TOTALS = record("area busy_area offered blocked abandoned", wide="head")
# `orbit_born` sums the arrival times of those in orbit.
CUSTOMER_TOTALS = record(
    "orbit_born orbit_area arrivals exits losses retried delivered_time lost_time"
)
# Rows of `Impatient.moves`.
_SOURCE, _POSITION, _TARGET, _MOVING = range(4)
IMPATIENT_MOVE_ROWS = 4


class Impatient(NamedTuple):
    """The state and totals of some replications.

    `number`, `orbit` and `clock` have a column for each replication, and the other arrays that
    change have a row. `room` is the free places in each node. `found` is laid out like the rings in
    `born`, and counts the admissions by the number that they found in the queue.
    """

    lines: Records
    persistence: float
    number: NDArray[np.int16]
    orbit: NDArray[np.int32]
    clock: Floats
    room: Ints
    born: Floats
    found: Floats
    queues: Records
    customers: Records
    moves: NDArray[np.int16]


@step
def _leave(state: Impatient, lane: int, index: int, position: int, now: float) -> float:
    """Take a customer from a queue, keeping the order of those who wait. Returns its birth."""
    line, queue, born = state.lines[index], state.queues[lane, index], state.born[lane]
    base, wrap, head, number = line["base"], line["wrap"], queue["head"], state.number[index, lane]
    found: float = born[at(base + ((head + position) & wrap))]
    queue["abandoned"] += position >= line["servers"]
    while position > line["servers"]:
        born[at(base + ((head + position) & wrap))] = born[
            at(base + ((head + position - 1) & wrap))
        ]
        position -= 1
    born[at(base + ((head + position) & wrap))] = born[at(base + head)]
    queue["head"], state.number[index, lane] = (head + 1) & wrap, number - 1
    queue["area"] += now
    queue["busy_area"] += one_if(number <= line["servers"]) * now
    state.room[lane, at(line["node"])] += 1
    return found


@step
def _join(state: Impatient, lane: int, index: int, born: float, now: float) -> bool:
    """Offer a customer to a queue. False if its node is full."""
    line, queue, number = state.lines[index], state.queues[lane, index], state.number[index, lane]
    queue["offered"] += 1.0
    if state.room[lane, at(line["node"])] == 0:
        queue["blocked"] += 1.0
        return False
    state.room[lane, at(line["node"])] -= 1
    state.born[lane, at(line["base"] + ((queue["head"] + number) & line["wrap"]))] = born
    state.found[lane, at(line["base"] + number)] += 1.0
    state.number[index, lane] = number + 1
    queue["area"] -= now
    queue["busy_area"] -= one_if(number < line["servers"]) * now
    return True


@step
def _move(
    state: Impatient, lane: int, source: int, position: int, target: int, coin: float
) -> None:
    """Move a customer between places, as `lane_state.py` numbers them. REFUSED is the orbit.

    To have it as the target is to abandon. A customer who fails retries if the uniform variate
    `coin` is below the persistence.
    """
    queues, totals, now = state.lines.size, state.customers[lane], state.clock[0, lane]
    born = now
    if source < queues:
        born = _leave(state, lane, at(source), position, now)
    elif source == queues + OUTSIDE:
        totals["arrivals"] += 1.0
    else:
        born = totals["orbit_born"] / state.orbit[0, lane]
        totals["orbit_born"] -= born
        totals["orbit_area"] += now
        state.orbit[0, lane] -= 1
    if target == queues + OUTSIDE:
        totals["exits"] += 1.0
        totals["delivered_time"] += now - born
    elif target > queues or not _join(state, lane, at(target), born, now):
        stays = one_if(coin < state.persistence)
        state.orbit[0, lane] += stays
        totals["retried"] += stays
        totals["orbit_born"] += stays * born
        totals["orbit_area"] -= stays * now
        totals["losses"] += 1 - stays
        totals["lost_time"] += (1 - stays) * (now - born)


@kernel
def advance_impatient_lanes(
    events: EventTable, layout: LaneLayout, lanes: Lanes, state: Impatient, rounds: int
) -> None:
    """Take `rounds` times as many steps as `lanes` has random bits for."""
    queues, moves, stride = state.lines.size, state.moves, lanes.entries.shape[0]
    for _ in range(rounds):
        draw_ahead(events, lanes)
        for turn in range(stride):
            add_to(state.clock, 0, holding_time(events, layout, lanes))
            retrial, source, position, target = draw_event(events, layout, lanes, turn)
            moving = is_busy(lanes, source, position) | equal(source, queues + OUTSIDE) | retrial
            source = where(moving, source, (source & 0) + (queues + NOWHERE))
            store(moves, _SOURCE, convert(source, np.int16))
            store(moves, _POSITION, convert(position, np.int16))
            store(moves, _TARGET, convert(target, np.int16))
            count = 0
            for lane in range(LANES):
                moves[_MOVING, count] = lane
                count += one_if(moves[_SOURCE, lane] != queues + NOWHERE)
            for chosen in moves[_MOVING][:count]:
                own = at(chosen)
                coin = lanes.bits[2 * stride + turn, own] * 2.0**-32
                place = moves[_POSITION, own] + 0
                _move(state, own, moves[_SOURCE, own], place, moves[_TARGET, own], coin)


@kernel
def advance_impatient(
    tables: RoutingTables,
    firing: AliasTables,
    retrial_odds: float,
    random: Words,
    state: Impatient,
    steps: int,
) -> None:
    """Take steps in one replication.

    `firing` draws 2q for the servers of queue q, 2q + 1 for its other places, and twice the number
    of queues for an arrival. `retrial_odds` is as in `EventTable`.
    """
    queues, size, lane = state.lines.size, state.room.shape[1], at(0)
    for _ in range(steps):
        odds = state.orbit[0, lane] * retrial_odds
        state.clock[0, lane] += 1.0 / (1.0 + odds)
        source, position, row = queues + REFUSED, 0, size + 1
        if odds == 0.0 or next_uniform(random) * (1.0 + odds) >= odds:
            event = choose(firing, 0, next_bits(random))
            source, row = event >> 1, size
            if source < queues:
                line, share = state.lines[at(source)], next_uniform(random)
                row, position = line["node"], int(share * line["servers"])
                if event & 1:
                    places = line["places"] - line["servers"]
                    row, position = -1, line["servers"] + int(share * places)
                if position >= state.number[at(source), lane]:
                    continue
        target = queues + REFUSED
        if row >= 0:
            node = choose(tables.moves, row, next_bits(random))
            target = choose(tables.split, node, next_bits(random))
        _move(state, lane, source, position, target, next_uniform(random))
