"""`stability` at many points, by the decomposition, a small chain or a queue's own criterion."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastqn._engines import catalog
from fastqn._engines.batches import Answers, Reasons, Texts, each_once, tabulated
from fastqn._engines.declaration import Engine
from fastqn._engines.margins import LEAST_MARGIN, load_limits
from fastqn._engines.stability.criteria import QueueCriterion, renewed_fields
from fastqn._engines.stability.single_queue import QueueRates
from fastqn._models.changes import Changes
from fastqn._models.network import Network
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._models.usage import decomposed_limit_is_exact
from fastqn._results.selection import MeasurePath
from fastqn.kernels.arrays import LOST, Floats
from fastqn.kernels.status import CONGESTED, METASTABLE, OK


class QueueStabilityBatch:
    compiled = True

    def __init__(
        self, engine: Engine, model: RetrialQueue, measures: Sequence[MeasurePath]
    ) -> None:
        self._test, self._measures = QueueCriterion(engine, model), measures
        self._renews, self._sufficient = catalog.RENEWED_SERVER.takes(model), engine.method == "nbu"
        self.work = 1e4 + 200.0 * (model.servers + model.waiting_room)

    def run(self, changes: Changes) -> Answers:
        names = "traffic.arrival_rate", "nodes.service_rate", "retries.rate"
        rates, test = QueueRates(*(changes.stacked(name)[:, 0] for name in names)), self._test
        wanted = {measure.name for measure in self._measures}
        with np.errstate(all="ignore"):
            margin = test.margin(rates)
            # A sufficient condition that fails decides nothing.
            found = {
                "stable": np.where(margin > LEAST_MARGIN, 1, np.nan if self._sufficient else 0)
            }
            if not self._sufficient:
                found["drain_rate"] = rates.arrival * margin
            if "max_arrival_rate" in wanted:
                found["max_arrival_rate"] = self._limits(rates, margin)
            if any(name.startswith("saturated") for name in wanted):
                found |= test.saturated_fields(rates, margin)
            if self._renews and wanted - found.keys():
                found |= renewed_fields(test.gaps, rates)
        solved = np.isfinite(margin + found.get("max_arrival_rate", 0.0))
        return tabulated({"": found}, self._measures, solved)

    def _limits(self, rates: QueueRates, margin: Floats) -> Floats:
        """Points that differ only in their arrival rate have the same limit."""
        new = np.append(True, (np.diff(rates.service) != 0) | (np.diff(rates.retrial) != 0))
        arrival, service, retrial = (each[new] for each in rates)

        def margin_at(columns: Any, trial: Floats) -> Floats:
            # The logarithm is nearly linear in that of the arrival rate, so few steps are needed.
            return self._linear(
                self._test.margin(QueueRates(trial, service[columns], retrial[columns]))
            )

        return np.asarray(
            load_limits(margin_at, arrival, self._linear(margin[new]))[new.cumsum() - 1]
        )

    def _linear(self, margin: Floats) -> Floats:
        return np.asarray(-np.log1p(-margin) if self._sufficient else np.log1p(margin))


class NetworkStabilityBatch:
    """`method` is as for `stability`. Points that it would solve in another way are left."""

    compiled = True

    def __init__(self, model: Network, method: str | None, measures: Sequence[MeasurePath]) -> None:
        from fastqn._engines.decomposition.batch import point_work
        from fastqn._engines.decomposition.load_limit import needs_attempts

        self._measures, self._exact = measures, decomposed_limit_is_exact(model._flat)
        self._by_chain = method == "exact" or not (self._exact or method == "decomposition")
        self._by_chain &= model._flat.retries.policy != LOST and catalog.ORBIT_DRIFT.takes(model)
        self._may_decompose = method in (None, "decomposition") or (
            self._exact and not self._by_chain
        )
        self.work, self._by_attempts = point_work(model) / 2, needs_attempts(model)
        if self._by_chain:
            from fastqn._engines.exact.saturated import SaturatedNetwork

            chain = SaturatedNetwork(model._flat)
            self.work += chain.work if chain.small else 0.0

    def run(self, changes: Changes) -> Answers:
        from fastqn._engines.decomposition.batch import limits_at
        from fastqn.kernels.decomposition.limits import is_overloaded, reported_recovery

        rates: Any = changes.stacked("traffic.arrival_rate").sum(axis=1)
        peaks, ends = limits_at(changes, self._by_attempts)
        found = {"stable": np.logical_not(is_overloaded(rates, peaks)), "max_arrival_rate": peaks}
        found["recovery_rate"] = reported_recovery(ends, peaks)
        decomposed, solved = np.ones(changes.points, np.bool_), ~np.isnan(peaks)
        if self._by_chain:
            from fastqn._engines.exact.saturated import SMALL_WORK, true_limits
            from fastqn.kernels.exact.limit_loop import TOO_LARGE

            wants_drain = any(measure.name == "drain_rate" for measure in self._measures)
            limits, drains = true_limits(changes, SMALL_WORK, True, wants_drain)
            decomposed = limits == TOO_LARGE
            # At the limit itself, rounding decides.
            solved &= decomposed | (np.abs(limits / rates - 1) > 1e-9)
            found["stable"] = np.where(decomposed, found["stable"], rates < limits)
            found["max_arrival_rate"] = np.where(decomposed, peaks, limits)
            found["recovery_rate"] = np.where(decomposed, found["recovery_rate"], limits)
            found |= {"drain_rate": drains, "decomposition_limit": peaks}
        table, status, _ = tabulated(
            {"": found}, self._measures, solved & (self._may_decompose | ~decomposed)
        )
        rows = np.flatnonzero(decomposed & (status == OK) & (not self._exact))
        storms = (found["stable"] & (rates >= ends))[rows]
        status[rows] = np.where(storms, METASTABLE, CONGESTED)
        findings = np.column_stack([each[rows] * storms for each in (rates, ends, peaks)])
        return Answers(table, status, [Reasons(rows, findings, _doubts)])


def _doubts(findings: Floats) -> Texts:
    """The findings are the load, the recovery rate and the limit if metastable, and otherwise 0."""
    from fastqn._engines.decomposition import wording
    from fastqn.kernels.decomposition.limits import reported_recovery

    def word(rate: float, end: float, peak: float) -> str:
        storms = [wording.metastable(rate, reported_recovery(end, peak))] if rate else []
        return "; ".join([wording.APPROXIMATE_VERDICT, *storms])

    return each_once(word, *findings.T)
