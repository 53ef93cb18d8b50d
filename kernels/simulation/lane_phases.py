"""Uniformised lanes for a network of one class whose times are Erlang or hyperexponential.

Such a time is Markovian given its phase. Each server has a phase, and so have the arrivals, and
each fires at the rate of its fastest phase. An event carries a level, and ends the time if the
phase is at most that level. An Erlang time counts its phase down to 0, the only level. The phases
of a hyperexponential time are numbered from the fastest, and never change.

The control variates gain functions of r: the mean work left in a queue's services, measured in
mean service times, less their number. The arrivals have an r of their own. Each r is multiplied by
1, X and O, a queue's by its n and N, and that of the arrivals by every n (see `controls.py`).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import kernel, routine, step
from fastqn.kernels.records import Record, Records, record
from fastqn.kernels.simd import Vector, convert, equal, less, load, minimum, store, where
from fastqn.kernels.simulation.controls import (
    DEPARTED,
    FRESH,
    GAINED,
    LEFT,
    PRESENT,
    RETRIED,
    ROWS_PER_QUEUE,
    SWITCHED_IN,
    SWITCHED_OUT,
    TO_ORBIT,
    Controls,
    Singles,
    add_controls,
    one_class_rates,
    summed,
    system_rates,
)
from fastqn.kernels.simulation.lane_rings import Rings
from fastqn.kernels.simulation.lane_state import (
    OUTSIDE,
    LaneLayout,
    Lanes,
    LaneTotals,
    add_to,
    is_busy,
    sample_state,
)
from fastqn.kernels.simulation.lanes import (
    EventTable,
    draw_ahead,
    draw_event,
    holding_time,
    move_and_follow,
    store_sums,
)

# A queue, or the arrivals, whose times have phases. It owns `servers` rows of `LanePhases.phase`,
# from `row` on. `first` is an Erlang time's first phase, and 0 for a hyperexponential one. A
# queue's node has the queues from `begin` up to `end`.
TIMER = record("", wide="place row servers phases first begin end")
PHASE_FUNCTIONS_PER_GROUP, SHARED_PHASE_FUNCTIONS = 6, 3
# Rows of `LanePhases.work` for each timer: r, the generator applied to r, and r's mean jump when
# one of its times ends.
_EXCESS, _DRIFT, _JUMP = range(3)
ROWS_PER_TIMER = 3


class LanePhases(NamedTuple):
    """The phases of the replications, one in each column.

    Attributes:
        level_bits: The width of each of two fields that an event's code has below its server: its
            level, and below that the first phase of the next hyperexponential time.
        ending_rate, excess: By timer and phase, the rate at which the time ends, as a multiple of
            its mean rate, and the phase's contribution to r.
        phase: Busy servers come first. An idle one holds the first phase of its next service.
        first_function: The row of `Controls.functions` at which those of r begin.
    """

    timers: Records
    level_bits: int
    ending_rate: Floats
    excess: Floats
    phase: NDArray[np.int8]
    work: Singles
    first_function: int


@step
def _fire(
    lanes: Lanes, phases: LanePhases, timer: Record, here: Vector, server: Vector, fields: Vector
) -> Vector:
    """Apply an event to a timer in the lanes `here`. Returns those in which its time goes on."""
    rows, row, mask = phases.phase, timer["row"], (1 << phases.level_bits) - 1
    level, fresh = fields >> phases.level_bits & mask, (fields & mask) + timer["first"]
    countdown = -1 if timer["first"] else 0
    if timer["servers"] == 1:
        own = load(rows, row)
        goes_on = here & less(level, own)
        store(rows, row, where(here ^ goes_on, fresh, own + (goes_on & countdown)))
        return goes_on
    # The last busy server takes the place of the one that finishes, and starts afresh.
    last = minimum(load(lanes.number, timer["place"]), timer["servers"]) - 1
    own = of_last = here & 0
    for other in range(timer["servers"]):
        own |= equal(server, other) & load(rows, row + other)
        of_last |= equal(last, other) & load(rows, row + other)
    goes_on = here & less(level, own)
    own = where(goes_on, own + countdown, of_last)
    for other in range(timer["servers"]):
        phase = where(here & equal(server, other), own, load(rows, row + other))
        store(rows, row + other, where((here ^ goes_on) & equal(last, other), fresh, phase))
    return goes_on


@routine
def _phase_rates(lanes: Lanes, phases: LanePhases, controls: Controls) -> None:
    """Correct the rates of services and arrivals in `controls`, and fill in `phases.work`."""
    zero, queues = load(controls.weight, 0) * 0.0, lanes.number.shape[0]
    for index in range(phases.timers.size):
        timer, ending, excess, weighted, busy = phases.timers[index], zero, zero, zero, zero
        place = timer["place"]
        present = load(lanes.number, place) if place < queues else (load(lanes.number, 0) & 0) + 1
        for phase in range(timer["phases"]):
            found = present & 0
            for server in range(timer["servers"]):
                in_phase = equal(load(phases.phase, timer["row"] + server), phase)
                found = found - (in_phase & (less(present, server + 1) ^ -1))
            count = convert(found, np.float32)
            rate, own = phases.ending_rate[index, phase], phases.excess[index, phase]
            busy, ending, excess = busy + count, ending + count * rate, excess + count * own
            weighted = weighted + count * (rate * own)
        mean_rate = 0.0
        if place < queues:
            mean_rate = controls.service_rate[place]
            store(controls.served, place, ending * mean_rate)
        else:
            for rate in controls.arrivals:
                mean_rate += rate
            store(controls.arriving, 0, ending)
        store(phases.work, ROWS_PER_TIMER * index + _EXCESS, excess)
        store(phases.work, ROWS_PER_TIMER * index + _DRIFT, (ending - busy) * mean_rate)
        store(phases.work, ROWS_PER_TIMER * index + _JUMP, (zero - weighted) / (ending + 1e-30))


@routine
def _add_product(
    phases: LanePhases,
    controls: Controls,
    timer: int,
    row: int,
    factor: tuple[Vector, Vector],
    own: Vector,
) -> None:
    """Add the generator applied to a timer's r times a factor.

    `factor` is its value and the generator applied to it. `own` is the part due to this timer.
    """
    work, first, (value, drift) = phases.work, ROWS_PER_TIMER * timer, factor
    applied = load(work, first + _DRIFT) * value + load(work, first + _EXCESS) * drift
    applied = applied + load(work, first + _JUMP) * own
    add_to(controls.functions, phases.first_function + row, load(controls.weight, 0) * applied)


@routine
def _number_and_drift(controls: Controls, begin: int, end: int) -> tuple[Vector, Vector]:
    """The number in these queues, and the generator applied to it."""
    drift = summed(controls, begin, end, GAINED) + summed(controls, begin, end, FRESH)
    drift = drift + summed(controls, begin, end, RETRIED) - summed(controls, begin, end, LEFT)
    switched = summed(controls, begin, end, SWITCHED_IN) - summed(
        controls, begin, end, SWITCHED_OUT
    )
    return summed(controls, begin, end, PRESENT), drift + switched


@routine
def _add_phase_controls(
    layout: LaneLayout, lanes: Lanes, phases: LanePhases, controls: Controls
) -> None:
    """Call this after `add_controls`, which finds the queues' rates."""
    rates, queues, zero = controls.queues, lanes.number.shape[0], load(controls.weight, 0) * 0.0
    orbit = convert(load(lanes.orbit, 0), np.float32)
    everyone = orbit + summed(controls, 0, queues, PRESENT)
    x_up, x_down, o_up, o_down, joint = system_rates(layout, controls)
    for index in range(phases.timers.size):
        timer, row, x_own, o_own = phases.timers[index], 0, x_up, joint
        place = timer["place"]
        if place < queues:
            own, left = ROWS_PER_QUEUE * place, zero - load(rates, ROWS_PER_QUEUE * place + LEFT)
            row = SHARED_PHASE_FUNCTIONS + PHASE_FUNCTIONS_PER_GROUP * controls.group[place]
            of_queue = _number_and_drift(controls, place, place + 1)
            of_node = _number_and_drift(controls, timer["begin"], timer["end"])
            _add_product(
                phases, controls, index, row + 3, of_queue, left - load(rates, own + SWITCHED_OUT)
            )
            _add_product(phases, controls, index, row + 4, of_node, left)
            x_own, o_own = zero - load(rates, own + DEPARTED), load(rates, own + TO_ORBIT)
        else:
            for queue in range(queues):
                first = SHARED_PHASE_FUNCTIONS + PHASE_FUNCTIONS_PER_GROUP * controls.group[queue]
                of_queue = _number_and_drift(controls, queue, queue + 1)
                fresh = load(rates, ROWS_PER_QUEUE * queue + FRESH)
                _add_product(phases, controls, index, first + 5, of_queue, fresh)
        _add_product(phases, controls, index, row, (zero + 1.0, zero), zero)
        _add_product(phases, controls, index, row + 1, (everyone, x_up - x_down), x_own)
        _add_product(phases, controls, index, row + 2, (orbit, o_up - o_down), o_own)


@kernel
def advance_phases(
    events: EventTable,
    layout: LaneLayout,
    lanes: Lanes,
    totals: LaneTotals,
    controls: Controls,
    rings: Rings,
    phases: LanePhases,
    samples: int,
) -> None:
    """Take this many samples, as `lanes.advance_lanes` does."""
    for sample in range(1, samples + 1):
        draw_ahead(events, lanes)
        for turn in range(lanes.entries.shape[0]):
            retrial, source, fields, target = draw_event(events, layout, lanes, turn)
            server = fields >> 2 * phases.level_bits
            fresh = equal(source, lanes.number.shape[0] + OUTSIDE)
            moving = is_busy(lanes, source, server) | fresh | retrial
            for timer in phases.timers:
                here = moving & equal(source, timer["place"])
                moving = moving ^ _fire(lanes, phases, timer, here, server, fields)
            move_and_follow(layout, lanes, totals, rings, (moving, source, server, target))
        weight = holding_time(events, layout, lanes)
        sample_state(layout, lanes, totals, weight)
        if controls.functions.size:
            one_class_rates(layout, lanes, controls, weight)
            _phase_rates(lanes, phases, controls)
            add_controls(layout, lanes.orbit, controls)
            _add_phase_controls(layout, lanes, phases, controls)
        store_sums(lanes, totals, controls, sample, sample == samples)
