"""Replaces a simulation's rare measure with an estimate by splitting."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastqn import _checks as check
from fastqn._engines import catalog
from fastqn._engines.rare_events.causes import Causes, PlainMeans
from fastqn._engines.rare_events.estimate import SummedFlows
from fastqn._engines.rare_events.flows import RareFlow, Setting
from fastqn._engines.rare_events.paths import SplittingSimulator
from fastqn._engines.simulation.intervals import ratio
from fastqn._engines.simulation.measures import queue_flows
from fastqn._engines.simulation.run import Run
from fastqn._engines.simulation.simulator import events_per_customer
from fastqn._engines.simulation.stopping import relative_error
from fastqn._errors import InputError, located
from fastqn._models.failures import can_lose
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.usage import used_queues
from fastqn._progress import Progress
from fastqn._results.estimate import Estimate
from fastqn._results.network import Simulation
from fastqn._results.selection import MeasurePath, choose_measures, level_sizes, shared_measures
from fastqn._results.warnings import ResultWarning, WarningKind
from fastqn.kernels.arrays import Ints, owners

RARE_PRECISION, _MOST_EVENTS = 0.1, 5e8
# Another entry of `blocking` is replaced too, if the same paths give it at least this precisely.
_BY_PRODUCT = 0.3
# The flow that is offered is found to this share of the precision.
_OF_OFFERS = 0.25


class RareRequest(NamedTuple):
    """`customers` is the most to simulate over all the copies. None stands for a default.

    With no `precision`, `customers` is the length of the plain run, so it can only raise the most.
    """

    measure: MeasurePath
    precision: float | None
    customers: float | None
    seed: int
    n_jobs: int


def clean_rare(model: Model, rare: Any) -> MeasurePath:
    """Check the option `rare`."""
    catalog.require(model, catalog.SPLITTING)
    wanted = 'rare must be "loss_probability", or a blocking such as "nodes.0.blocking"'
    if not isinstance(rare, str) or not (rare == "loss_probability" or rare.endswith(".blocking")):
        raise InputError(f'{wanted} or "queues.0.blocking"; found {check.shown(rare)}')
    with located("rare: "):
        measure = choose_measures([rare], shared_measures(model), model, level_sizes(model))[rare]
    if not measure.level:
        if not can_lose(as_network(model)._flat.retries):
            raise InputError('rare: this model loses no customers; use "nodes.blocking"')
        catalog.require(model, catalog.SPLITTING_OF_LOSSES)
    return measure


def _with_entries(estimate: Estimate[Any], entries: dict[int, Estimate[float]]) -> Estimate[Any]:
    ends = np.array([estimate.mean, estimate.low, estimate.high])
    for row, entry in entries.items():
        ends[:, row] = entry.mean, entry.low, entry.high
    return Estimate(*ends)


class RareMeasures:
    """Splitting runs that build on a plain `run` of the same model, which has settled."""

    def __init__(self, model: Network, run: Run, request: RareRequest, progress: Progress) -> None:
        self._model, self._request, flat = model, request, model._flat
        self._node, each = owners(flat.nodes.first_queue), events_per_customer(flat)
        self._most = _MOST_EVENTS if request.customers is None else request.customers * each
        self._precision = request.precision or RARE_PRECISION
        if request.precision is None:
            self._most = max(self._most, _MOST_EVENTS)
        while True:
            self._time = (tally := run.tally()).time
            self._offered, blocked = queue_flows(flat, tally, run.totals("attempt_totals"))
            # A blocking is a share of the flow offered, which the plain run must measure well.
            rates = (
                self._offered_rate(own)
                for own in self._rows().values()
                if used_queues(flat)[own].any()
            )
            known = all(relative_error(rate) <= _OF_OFFERS * self._precision for rate in rates)
            if known or 16 * each * run.arrivals() > self._most:
                break
            run.extend(4 * run.measured())
        totals: Any = tally.offered, self._offered, self._offered - blocked, tally.orbit_area
        means = PlainMeans._make(each.sum(axis=-1) / tally.time.sum() for each in totals)
        self._causes = Causes(model, means)
        simulator = SplittingSimulator(model, losses_only=not request.measure.level)
        self._setting = Setting(simulator, run.warmup_time, means.offered, request.n_jobs, progress)
        self._seeds = np.random.SeedSequence(request.seed, spawn_key=(2**31,))
        self._entries: dict[str, dict[int, Estimate[float]]] = {"nodes": {}, "queues": {}}
        self._events, self._concentrated = 0, False

    def _rows(self) -> dict[int, Ints]:
        """The queues of each entry of `blocking` that is asked for."""
        (level, _, row), queues = self._request.measure, np.arange(self._node.size)
        owner = self._node if level == "nodes" else queues
        rows = range(owner[-1] + 1 if level else 0) if row is None else [row]
        return {each: queues[owner == each] for each in rows}

    def _offered_rate(self, queues: Ints) -> Estimate[float]:
        return ratio(self._offered[queues].sum(axis=0), self._time)

    def _share(self, summed: SummedFlows, queues: Ints) -> Estimate[float]:
        return summed.rate(queues).over(self._offered_rate(queues))

    def _split(self, queues: Ints, most: float) -> SummedFlows:
        """Estimate the blocking at these queues, and keep each entry that is then precise."""
        by_node = {
            node: queues[self._node[queues] == node]
            for node in np.unique(self._node[queues]).tolist()
        }
        causes = [
            cause for node, own in by_node.items() for cause in self._causes.of_queues(node, own)
        ]
        seeds = self._seeds.spawn(len(causes))
        flows = [
            RareFlow(cause, self._setting, seed) for cause, seed in zip(causes, seeds, strict=True)
        ]
        precision = self._precision * math.sqrt(1 - _OF_OFFERS**2)
        self._setting.progress.begin("splitting", most, "events")
        (summed := SummedFlows(flows, precision, most)).run()
        self._events += summed.events
        self._concentrated |= summed.is_concentrated
        if self._request.measure.level or self._model.orbit is None:
            for node, own in by_node.items():
                rows = [("queues", int(queue), np.array([queue])) for queue in own]
                whole = own.size == int(np.count_nonzero(self._node == node))
                for level, row, chosen in rows + [("nodes", node, own)] * whole:
                    if relative_error(share := self._share(summed, chosen)) <= _BY_PRODUCT:
                        self._entries[level].setdefault(row, share)
        return summed

    def replace_in(self, found: Simulation) -> Simulation:
        measure = self._request.measure
        changes = dict[str, Any]()
        every = np.arange(self._node.size)
        if not measure.level:
            rate = self._model._total_rate
            changes[measure.name] = (
                self._split(every, self._most).rate().over(Estimate(rate, rate, rate))
            )
        else:
            entries, rows = self._entries[measure.level], self._rows()
            for row, queues in rows.items():
                known = entries.get(row) or found[f"{measure.level}.{row}.blocking"]
                if relative_error(known) > self._precision:
                    most = max(self._most - self._events, self._most / len(rows))
                    entries[row] = self._share(self._split(queues, most), queues)
        for level, entries in self._entries.items():
            own = getattr(found, level)
            changes[level] = replace(own, blocking=_with_entries(own.blocking, entries))
        found = found._with(**changes, rare=measure.path, rare_events=self._events)
        kept = (each for each in found.warnings if "nodes.blocking" not in each.measures)
        return found._with(warnings=(*self._warnings(measure.of(found)), *kept))

    def _warnings(self, estimate: Estimate[Any]) -> list[ResultWarning]:
        path, precision, notes = self._request.measure.path, self._precision, []
        if self._concentrated:
            finding = f"a few paths carry the estimate of {path}, so its interval cannot be trusted"
            notes.append(
                ResultWarning(WarningKind.CONCENTRATED, finding, [path], "allow more customers")
            )
        if (error := relative_error(estimate)) > precision:
            known = f"is known to {error:.2g}, not the {precision:g} asked for"
            finding = f"{path} {known if error < math.inf else 'was not seen, even by splitting'}"
            notes.append(
                ResultWarning(WarningKind.IMPRECISE, finding, [path], "allow more customers")
            )
        return notes
