"""`solve` by the method "exact" at many rates, for one server with general service times."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fastqn import _checks as check
from fastqn._engines.batches import Answers, BatchEngine, Reasons, overloads, tabulated
from fastqn._engines.margins import LEAST_MARGIN
from fastqn._engines.one_server.levels import MOST_CROSSING_WORK
from fastqn._engines.one_server.retrials import RetrialFormulas, RetrialRates
from fastqn._engines.one_server.services import refinements
from fastqn._engines.one_server.solution import (
    LARGEST_ERROR,
    is_in_doubt,
    loss_flows,
    orbit_flows,
    service_law,
)
from fastqn._engines.one_server.waiting_room import occupancy
from fastqn._engines.steady_flows import swept_measures
from fastqn._errors import InputError
from fastqn._models.changes import Changes
from fastqn._models.network import Network
from fastqn._results.selection import MeasurePath
from fastqn.kernels.status import OVERLOADED

_RATES = "traffic.arrival_rate", "nodes.service_rate", "retries.rate"
# With more places, the overhead of a single call no longer matters.
_MOST_PLACES = 2000


class RetrialBatch:
    compiled = True

    def __init__(self, model: Network, measures: Sequence[MeasurePath], tolerance: float) -> None:
        self._means, self._measures = RetrialFormulas(service_law(model), tolerance), measures
        self._with_orbit, self.work = model._with_orbit, 2e3

    def run(self, changes: Changes) -> Answers:
        rates = RetrialRates.of(flat := changes.all_stacked(*_RATES))
        stable, found = rates.spare > LEAST_MARGIN, np.full((3, changes.points), np.nan)
        if stable.any():
            own = (each[stable] for each in rates[:3])
            found[:, stable] = self._means.at(RetrialRates._make([*own, rates.classical]))
        size, retrials, error = found
        levels = swept_measures(flat, orbit_flows(flat, size, retrials))
        # A single call warns of an infinite orbit.
        answers = tabulated(levels, self._measures, (error <= LARGEST_ERROR) & (size < np.inf))
        answers.status[rows := np.flatnonzero(~stable)] = OVERLOADED
        findings = np.column_stack([rates.arrival[rows], rates.limit[rows]])
        reasons = Reasons(rows, findings, partial(overloads, self._with_orbit))
        return answers._replace(reasons=[reasons])


class WaitingRoomBatch:
    compiled = True

    def __init__(self, model: Network, measures: Sequence[MeasurePath], tolerance: float) -> None:
        self._law, self._places = service_law(model), int(model._flat.nodes.buffer[0])
        self._measures, self._tolerance = measures, tolerance
        size = next(refinements(self._law)).size
        self.work = 2e3 + (self._places + 30) * (50 + 10 * size + self._places / 2)

    def run(self, changes: Changes) -> Answers:
        flat = changes.all_stacked(*_RATES)
        loads = flat.traffic.arrival_rate[:, 0] / flat.nodes.service_rate[:, 0]
        found, error = occupancy(
            self._law, loads, self._places, self._tolerance, MOST_CROSSING_WORK
        )
        solved = (error <= LARGEST_ERROR) & ~is_in_doubt(found)
        return tabulated(swept_measures(flat, loss_flows(flat, found)), self._measures, solved)


def one_server_batch(
    model: Network, measures: Sequence[MeasurePath], tolerance: float = check.TOLERANCE
) -> BatchEngine | None:
    """The batch, or None if single calls are as fast, or must say what is wrong."""
    tolerance = check.tolerance(tolerance)
    try:
        next(refinements(service_law(model)))
    except InputError:
        return None
    if model.orbit is not None:
        return RetrialBatch(model, measures, tolerance)
    levels = any(each.name == "service_level" for each in measures)
    small = model._flat.nodes.buffer[0] <= _MOST_PLACES
    return WaitingRoomBatch(model, measures, tolerance) if small and not levels else None
