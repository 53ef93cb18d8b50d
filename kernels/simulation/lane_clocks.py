"""Event-driven lanes, for a small network of one class with any service and interarrival times.

There is no event list. Each server has a clock that holds the rest of its present service or, while
it is idle, the whole of its next one. The arrivals have a clock too, and so do the retrials, whose
exponential times let one clock run at their total rate. A step finds each lane's first clock to run
out, and winds that one up again. No two clocks may run out together, so no time may be discrete.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.jit import kernel, step
from fastqn.kernels.records import Records, at, record
from fastqn.kernels.simd import (
    LANES,
    Vector,
    convert,
    gather,
    less,
    load,
    minimum,
    store,
    where,
)
from fastqn.kernels.simulation.lane_rings import Rings, note_move, pass_on
from fastqn.kernels.simulation.lane_state import (
    LONGEST_ROUND,
    LaneLayout,
    Lanes,
    LaneTotals,
    add_counts,
    add_to,
    move,
    retrying_now,
    sample_state,
)
from fastqn.kernels.simulation.random_bits import fill_bits

# A clock's mean time, the buffer that its durations come from, and the place that it stands for.
CLOCK = record("mean", narrow="law place")
_NEVER = 1e300


class Clocks(NamedTuple):
    """The clocks are those of each queue's servers in turn, of the arrivals, and of the retrials.

    Attributes:
        routes: By place, an alias table of `2 ** route_bits` destinations, as in `EventTable`.
        remaining, running: Each clock's time left, and the mask of the lanes in which it runs.
        fired: Scratch for the clock that ran out in each lane, and for its place.
        durations, used: A buffer of durations with mean 1 for each distribution, and how many of
            them have been taken. The caller refills them.
    """

    clocks: Records
    routes: NDArray[np.uint32]
    route_bits: int
    remaining: Floats
    running: NDArray[np.int8]
    fired: NDArray[np.int32]
    durations: Floats
    used: Ints


@step
def _start_servers(layout: LaneLayout, lanes: Lanes, running: NDArray[np.int8]) -> None:
    """Set idle servers going until as many are busy as have customers."""
    first = 0
    for queue in range(lanes.number.shape[0]):
        end, waiting = first + layout.servers[queue], load(lanes.number, queue)
        for server in range(first, end):
            waiting = waiting + load(running, server)
        for server in range(first, end):
            starts = less(waiting & 0, waiting) & (load(running, server) ^ -1)
            store(running, server, load(running, server) | starts)
            waiting = waiting + starts
        first = end


@step
def _run_down(state: Clocks, retrying: Vector) -> Vector:
    """Run the clocks until the first of each lane runs out. Returns the time that takes."""
    last, remaining = state.clocks.size - 1, state.remaining
    elapsed = load(remaining, last) / (retrying + 1.0 / _NEVER)
    never, first = retrying * 0.0 + _NEVER, retrying * 0.0 + last
    for clock in range(last):
        time = where(convert(load(state.running, clock), np.int64), load(remaining, clock), never)
        first = where(less(time, elapsed), retrying * 0.0 + clock, first)
        elapsed = minimum(time, elapsed)
    for clock in range(last):
        time = load(remaining, clock)
        store(
            remaining,
            clock,
            where(convert(load(state.running, clock), np.int64), time - elapsed, time),
        )
    store(remaining, last, load(remaining, last) - elapsed * retrying)
    store(state.fired, 0, convert(first, np.int32))
    return elapsed


@step
def _wind_up(state: Clocks) -> None:
    """Stop each lane's clock that ran out, and give it its next duration."""
    for lane in range(LANES):
        which = at(state.fired[0, lane])
        clock = state.clocks[which]
        law = at(clock["law"])
        used = state.used[law]
        state.used[law] = used + 1
        state.remaining[which, lane] = state.durations[law, at(used)] * clock["mean"]
        state.running[which, lane] = 0
        state.fired[1, lane] = clock["place"]


@kernel
def advance_clocks(
    state: Clocks,
    layout: LaneLayout,
    lanes: Lanes,
    totals: LaneTotals,
    rings: Rings,
    samples: int,
    stride: int,
) -> int:
    """Take up to `samples` × `stride` steps. Returns the samples left when a buffer runs low.

    A sampled state is weighted by the time that it lasts. `rings.clock` is kept even if the rings
    are empty, as they are unless customers can be lost on their way.
    """
    queues = lanes.number.shape[0]
    mask = (1 << state.route_bits) - 1
    arrivals = state.clocks.size - 2
    while samples > 0:
        low = False
        for used in state.used:
            low |= used + stride * LANES > state.durations.shape[1]
        if low:
            break
        fill_bits(lanes.random, lanes.words)
        for turn in range(stride):
            elapsed = _run_down(state, convert(retrying_now(layout, lanes), np.float64))
            if turn == 0:
                sample_state(layout, lanes, totals, elapsed)
            add_to(rings.clock, 0, elapsed)
            _wind_up(state)
            place, pick = load(state.fired, 1), load(lanes.bits, turn)
            entry = gather(
                state.routes, (convert(place, np.uint32) << state.route_bits) | (pick & mask)
            )
            target = convert(where(less(pick | mask, entry), pick, entry) & mask, np.int8)
            source = convert(place, np.int8)
            blocked = move(layout, lanes, source, target)
            _start_servers(layout, lanes, state.running)
            store(state.running, arrivals, source | -1)
            if rings.born.size:
                note_move(rings, queues, source | -1, source, source & 0, target, blocked)
                pass_on(rings, totals)
        samples -= 1
        if samples % (LONGEST_ROUND // stride) == 0:
            add_counts(lanes, totals)
    add_counts(lanes, totals)
    return samples
