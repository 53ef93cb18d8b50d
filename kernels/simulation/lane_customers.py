"""Uniformised lanes that follow each customer, for measures by class.

The vector step counts customers as in `lanes.py`. Between its two halves a scalar pass takes each
lane's moving customer from its ring buffer and draws its destination, which depends on its class.
Another puts it where it went. Every place has a ring, so neither pass needs a branch.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import Records, at, record
from fastqn.kernels.simd import LANES, convert, less, load, one_if, store, where
from fastqn.kernels.simulation.controls import Controls, add_controls, load_numbers, store_controls
from fastqn.kernels.simulation.lane_state import (
    FIRST_CLASS,
    NOWHERE,
    OUTSIDE,
    REFUSED,
    LaneLayout,
    Lanes,
    LaneTotals,
    add_counts,
    add_to,
    is_busy,
    move,
    retrying_now,
    sample_state,
)
from fastqn.kernels.simulation.lanes import (
    EventTable,
    draw_ahead,
    draw_event,
    holding_time,
)

LANE_CUSTOMER = record("born", narrow="kind")
# A place's ring starts at `base` within a lane's customers, and has `wrap` + 1 positions.
LANE_RING = record("", narrow="head tail base wrap")
# Totals for a class at a place. `area` is the sum of leaving times minus the sum of joining times,
# so adding `number` × now gives the time integral of `number`. `age` sums the time that those who
# joined had spent in the system.
CLASS_PLACE = record("area number joined age")
# Rows of `Customers.moves`.
_ORIGIN, _POSITION, _BITS, _TARGET, _DESTINATION = range(5)
CUSTOMER_MOVE_ROWS = 5


class Customers(NamedTuple):
    """The customers in the lanes, and the totals by class. Most arrays are indexed by lane first.

    Attributes:
        routes: By class and origin, an alias table of destinations, packed as in `EventTable`.
        blocked: The customers of each class who were blocked on their way to each queue.
        stuck: By class and lane, the retrying orbit's area in which every retrial must fail.
        moving: The customer who is moving.
    """

    routes: NDArray[np.uint32]
    rings: Records
    customers: Records
    places: Records
    blocked: Floats
    stuck: Floats
    moves: NDArray[np.uint32]
    moving: Records
    clock: Floats


@step
def _take(state: Customers, first_class: int) -> None:
    """Take each lane's moving customer from its origin, and draw its target."""
    moves, mask = state.moves, at(state.routes.shape[2] - 1)
    for lane in range(LANES):
        origin, bits, now = at(moves[_ORIGIN, lane]), at(moves[_BITS, lane]), state.clock[0, lane]
        ring = state.rings[lane, origin]
        customers = state.customers[lane]
        moving = state.moving[lane]
        head, base, wrap = at(ring["head"]), at(ring["base"]), at(ring["wrap"])
        chosen = customers[base + ((head + at(moves[_POSITION, lane])) & wrap)]
        oldest = customers[base + (head & wrap)]
        kind = at(chosen["kind"])
        # The ring of a class's arrivals holds one customer, who was born at time 0.
        moving["born"] = chosen["born"] + one_if(origin >= at(first_class)) * now
        moving["kind"] = kind
        chosen["born"] = oldest["born"]
        chosen["kind"] = oldest["kind"]
        ring["head"] = (head + at(1)) & wrap
        left = state.places[lane, kind, origin]
        left["area"] += now
        left["number"] -= 1.0
        entry = at(state.routes[kind, origin, bits & mask])
        moves[_TARGET, lane] = (entry ^ at(one_if((bits | mask) < entry)) * (bits ^ entry)) & mask


@step
def _put(state: Customers, refused: int) -> None:
    """Put each lane's moving customer at its destination."""
    for lane in range(LANES):
        destination = at(state.moves[_DESTINATION, lane])
        moving = state.moving[lane]
        now = state.clock[0, lane]
        ring = state.rings[lane, destination]
        kind = at(moving["kind"])
        blocked = one_if(destination == at(refused))
        tail = at(ring["tail"])
        customer = state.customers[lane, at(ring["base"]) + tail]
        customer["born"], customer["kind"] = moving["born"], kind
        ring["tail"] = (tail + at(1)) & at(ring["wrap"])
        joined = state.places[lane, kind, destination]
        joined["area"] -= now
        joined["number"] += 1.0
        joined["joined"] += 1.0
        joined["age"] += now - moving["born"]
        state.blocked[lane, kind, at(state.moves[_TARGET, lane])] += blocked


@step
def _step(
    events: EventTable, layout: LaneLayout, lanes: Lanes, state: Customers, turn: int
) -> None:
    """`turn` counts the steps of this sample."""
    queues = lanes.number.shape[0]
    stride = lanes.entries.shape[0]
    add_to(state.clock, 0, holding_time(events, layout, lanes))
    retrial, source, server, _ = draw_event(events, layout, lanes, turn)
    fresh = less(source, queues + FIRST_CLASS) ^ -1
    moving = is_busy(lanes, source, server) | fresh | retrial
    # Any of the retrying customers is as likely to be the one.
    retrying = convert(convert(retrying_now(layout, lanes), np.uint32), np.uint64)
    chosen = convert(
        convert(load(lanes.bits, 2 * stride + turn), np.uint64) * retrying >> 32, np.uint32
    )
    origin = where(moving, source, (source & 0) + (queues + NOWHERE))
    store(state.moves, _ORIGIN, convert(origin, np.uint32))
    store(
        state.moves,
        _POSITION,
        where(convert(retrial, np.int32), chosen, convert(server, np.uint32)),
    )
    store(state.moves, _BITS, load(lanes.bits, 3 * stride + turn))
    _take(state, queues + FIRST_CLASS)
    target = convert(load(state.moves, _TARGET), np.int8)
    blocked = move(layout, lanes, where(fresh, (source & 0) + (queues + OUTSIDE), origin), target)
    store(
        state.moves,
        _DESTINATION,
        convert(where(blocked, (source & 0) + (queues + REFUSED), target), np.uint32),
    )
    _put(state, queues + REFUSED)


@step
def _sample_classes(layout: LaneLayout, lanes: Lanes, state: Customers, controls: Controls) -> None:
    """Find who is retrying and who is in service, by class."""
    orbit, served, retrying = lanes.number.shape[0] + REFUSED, controls.served, controls.retrying
    for lane in range(LANES):
        size = lanes.orbit[0, lane]
        weight = controls.weight[0, lane]
        ring = state.rings[lane, orbit]
        oldest = state.customers[lane, ring["base"] + ring["head"]]["kind"]
        for kind in range(retrying.shape[0]):
            own = (
                state.places[lane, kind, orbit]["number"]
                if layout.retrying > 1
                else 1.0 * (size > 0 and kind == oldest)
            )
            retrying[kind, lane] = own * controls.retrial_rate
            state.stuck[kind, lane] += (lanes.is_open[0, lane] == 0) * weight * own
    if not controls.functions.size:
        return
    for row in range(served.shape[0]):
        store(served, row, load(controls.weight, 0) * 0.0)
    for lane in range(LANES):
        for queue in range(lanes.number.shape[0]):
            ring = state.rings[lane, queue]
            for server in range(min(lanes.number[queue, lane], layout.servers[queue])):
                kind = state.customers[
                    lane, ring["base"] + ((ring["head"] + server) & ring["wrap"])
                ]["kind"]
                served[kind * lanes.number.shape[0] + queue, lane] += controls.service_rate[queue]


@kernel
def advance_customers(
    events: EventTable,
    layout: LaneLayout,
    lanes: Lanes,
    totals: LaneTotals,
    controls: Controls,
    state: Customers,
    samples: int,
    stride: int,
) -> int:
    """Take up to `samples` × `stride` steps. Returns the samples left if an orbit's ring fills."""
    room = state.rings[0, lanes.number.shape[0] + REFUSED]["wrap"] - stride
    while samples > 0:
        full = False
        for lane in range(LANES):
            full |= layout.retrying > 0 and lanes.orbit[0, lane] > room
        if full:
            break
        samples -= 1
        draw_ahead(events, lanes)
        for turn in range(stride):
            _step(events, layout, lanes, state, turn)
        weight = holding_time(events, layout, lanes)
        sample_state(layout, lanes, totals, weight)
        load_numbers(lanes, controls, weight)
        _sample_classes(layout, lanes, state, controls)
        if controls.functions.size:
            add_controls(layout, lanes.orbit, controls)
            store_controls(controls, totals.controls)
        add_counts(lanes, totals)
    return samples
