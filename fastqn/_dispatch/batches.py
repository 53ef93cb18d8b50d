"""Chooses the engine that answers many points of a sweep at once."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastqn._dispatch.solve import solve
from fastqn._engines import catalog
from fastqn._engines.batches import Answers, BatchEngine, Reasons, outcome
from fastqn._engines.declaration import first_that_takes
from fastqn._models.changes import Changes
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.paths.parameter import Parameter
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._models.usage import decomposed_limit_is_exact, log_states
from fastqn._results.selection import WAIT, MeasurePath, level_sizes, shared_measures
from fastqn._results.waiting import WAIT_INPUTS, solved_wait, starters_are_delivered

# Measures that a study may ask of a point that lacks them.
_ONLY_SOMETIMES = ("timeouts_per_customer", "wasted_work", "service_level")


class _OneByOne:
    """Runs a solver that reads only a network's arrays on each point's arrays in turn."""

    compiled = False

    def __init__(
        self,
        model: Network,
        solver: Callable[[Network], Any],
        measures: Sequence[MeasurePath],
        work: float,
    ) -> None:
        self._model, self._solver, self._measures, self.work = model, solver, measures, work

    def _read(self, result: Any) -> Any:
        return np.hstack([measure.of(result) for measure in self._measures])

    def run(self, changes: Changes) -> Answers:
        calls = (partial(self._solver, self._model._with_flat(flat)) for flat in changes.each())
        rows, status, texts = zip(*(outcome(call, self._read) for call in calls), strict=True)
        table = np.array(np.broadcast_arrays(*map(np.atleast_1d, rows)))
        reasons = Reasons.written({row: text for row, text in enumerate(texts) if text})
        return Answers(table, np.array(status, np.uint8), [reasons])


class _WithWait:
    """Adds the system's `waiting_time` to a batch that has the measures from which it follows."""

    def __init__(
        self,
        batch_for: Callable[[Sequence[MeasurePath]], BatchEngine],
        model: Model,
        measures: Sequence[MeasurePath],
    ) -> None:
        self._inputs = [MeasurePath(k, name) for k, names in WAIT_INPUTS.items() for name in names]
        # The sojourn time holds the place of each column that is filled in afterwards.
        own = [MeasurePath("", "sojourn_time") if each == WAIT else each for each in measures]
        self._batch, sizes = batch_for([*self._inputs, *own]), level_sizes(model)
        self.work, self.compiled = self._batch.work, self._batch.compiled
        self._ends = np.cumsum([sizes.get(each.level, 1) for each in self._inputs])
        widths = [sizes.get(each.level, 1) if each.row is None else 1 for each in measures]
        self._is_wait = np.repeat([each == WAIT for each in measures], widths)

    def run(self, changes: Changes) -> Answers:
        answers, levels = (
            self._batch.run(changes),
            {level: dict[str, Any]() for level in WAIT_INPUTS},
        )
        *inputs, table = np.hsplit(answers.table, self._ends)
        for (level, name, _), values in zip(self._inputs, inputs, strict=True):
            levels[level][name] = values if level else values[:, 0]
        table[:, self._is_wait] = solved_wait(changes.all_stacked(), *levels.values())[:, None]
        return answers._replace(table=table)


class BatchTask(NamedTuple):
    """`solve` or `stability`, with its method and options, where nothing is simulated."""

    name: str
    method: str | None
    options: Mapping[str, Any]

    def _decomposes(self, model: Model) -> bool:
        if self.name == "solve":
            plain = self.method == "decomposition" and self.options.keys() <= {"tolerance"}
            return plain and catalog.DECOMPOSITION_SWEEP.takes(model)
        if not (takes := catalog.LIMIT_SWEEP.takes(model)) or self.method == "decomposition":
            return takes
        if model._has_policy:
            exact = decomposed_limit_is_exact(as_network(model)._flat)
            return exact and self.method in (None, "auto")
        return not isinstance(model, RetrialQueue) and self.method != "nbu"

    def sets_counts(self, model: Model, counts: Sequence[Parameter]) -> bool:
        """Whether its batch can change these buffers and servers, which otherwise need models."""
        return self._decomposes(model._as_if_changed(counts))

    def batch(
        self, model: Model, measures: Sequence[MeasurePath], sample: Changes
    ) -> BatchEngine | None:
        """The batch for a model's structure, or None if each point needs a single call.

        `sample` is the model with a different value at each path that is swept.
        """
        if any(measure.name.endswith("_variance") for measure in measures):
            return None
        if self.name == "stability":
            return None if model._gives_up else self._stability(model, measures)
        if WAIT in measures and not (
            isinstance(model, FiniteSource) or starters_are_delivered(as_network(model)._flat)
        ):
            return None
        offered = shared_measures(model)
        if any(
            each.name in _ONLY_SOMETIMES and each.name not in offered[each.level]
            for each in measures
        ):
            return None
        if self._decomposes(model):
            from fastqn._engines.decomposition.batch import DecompositionBatch

            if WAIT in measures:
                return _WithWait(
                    partial(DecompositionBatch, model, **self.options), model, measures
                )
            return DecompositionBatch(model, measures, **self.options)
        if isinstance(model, FiniteSource) and catalog.SOURCE_SWEEP.takes(model):
            from fastqn._engines.finite_source.batch import source_batch

            return source_batch(sample, measures, model.servers)
        if self.method == "exact" and catalog.ONE_SERVER_SWEEP.takes(model):
            from fastqn._engines.one_server.batch import one_server_batch

            if "quantiles" not in self.options and (
                found := one_server_batch(as_network(model), measures, **self.options)
            ):
                return found
        elif self.method == "exact" and catalog.SMALL_CHAIN_SWEEP.takes(model):
            from fastqn._engines.exact.batch import exact_batch

            plain = self.options.keys() <= {"tolerance"}
            if plain and (
                found := exact_batch(as_network(model), measures, sample, **self.options)
            ):
                return found
        if self.method == "refined" and catalog.REFINED.takes(model):
            from fastqn._engines.refined.solution import RefinedBatch, is_solved_exactly

            levels = any(each.name == "service_level" for each in measures)
            if not (levels or is_solved_exactly(as_network(model))):
                return RefinedBatch(as_network(model), measures)
        # The other methods of a special case read its own fields.
        if not (isinstance(model, Network) or self.method == "refined" or model._gives_up):
            return None
        if not first_that_takes(catalog.engines_of("solve", self.method), model):
            return None
        solver = partial(solve, method=self.method, **self.options)
        return _OneByOne(as_network(model), solver, measures, self.single_work(model))

    def _stability(self, model: Model, measures: Sequence[MeasurePath]) -> BatchEngine | None:
        from fastqn._engines.stability.batch import NetworkStabilityBatch, QueueStabilityBatch

        if self._decomposes(model):
            return NetworkStabilityBatch(as_network(model), self.method, measures)
        if not isinstance(model, RetrialQueue) or self.method == "decomposition":
            return None
        if self.method == "nbu":
            engine = first_that_takes([catalog.NBU_CONDITION], model)
        elif catalog.CRITERION_SWEEP.takes(model):
            engine = catalog.select(model, "stability", "exact")
        else:
            return None
        return QueueStabilityBatch(engine, model, measures) if engine else None

    def single_work(self, model: Model) -> float:
        """A rough cost of a single call, in nanoseconds."""
        if isinstance(model, FiniteSource):
            digits = float(np.log10(model._flat.size + 1.0).sum())
            return 1e6 + 2e3 * 10 ** min(digits, 20) * (self.name == "solve")
        flat = as_network(model)._flat
        if self.method == "exact" or self.name == "stability":
            return 3e6 + 1e4 * math.exp(2 * min(log_states(flat), 7))
        places = float(flat.nodes.buffer.sum())
        return 1e6 + 1e3 * places + 30 * places**2 * (self.method == "refined")
