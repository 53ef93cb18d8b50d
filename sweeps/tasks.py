"""What a sweep runs at a point by a single call, and the checks of its task."""

import hashlib
import inspect
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastqn import _checks as check
from fastqn._dispatch.batches import BatchTask
from fastqn._dispatch.quantile_options import chosen_quantiles
from fastqn._dispatch.solve import clean_method, needed_options, solve
from fastqn._engines import catalog
from fastqn._engines.batches import outcome
from fastqn._engines.declaration import first_that_takes
from fastqn._engines.stability.criteria import default_method
from fastqn._errors import InputError
from fastqn._model_files.saving import as_written
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._models.tandem import Tandem
from fastqn._results.estimate import Estimate
from fastqn._results.selection import (
    OF_WAITING,
    ON_REQUEST,
    WAIT,
    MeasureNames,
    MeasurePath,
    level_sizes,
    quantile_measures,
    shared_measures,
)
from fastqn._results.trace import OF_COLLAPSE
from fastqn._results.waiting import no_wait, starters_are_delivered
from fastqn.sweeps.traces import check_trace, run_trace, trace_measures

TASKS = ("solve", "simulate", "stability", "optimize", "trace")
_OF_QUEUE = ("saturated_loss", "saturated_utilization", "renewed_idle_time", "nbu_bound")
# Rough costs in nanoseconds: of a simulated customer, of the method "auto", and of a simulation
# whose length is not known beforehand. A search takes about _TRIALS solutions.
_CUSTOMER_WORK, _AUTO_WORK, _SEARCH_WORK, _TRIALS = 50, 5e7, 5e8, 20


class Task(NamedTuple):
    """The function to run at each point, by name, with its method and options.

    If `simulated`, the measures have confidence intervals and each point has a seed.
    """

    name: str
    method: str | None
    options: Mapping[str, Any]
    simulated: bool

    @property
    def batched(self) -> BatchTask | None:
        """The task as a batch takes it, unless it must be run point by point."""
        by_auto = (self.name, self.method) == ("solve", "auto")
        if self.simulated or by_auto or self.name in ("optimize", "trace"):
            return None
        options = dict(self.options)
        return (
            None
            if options.pop("quantiles", None) is not None
            else BatchTask(self.name, self.method, options)
        )

    def work(self, model: Model) -> float:
        """A rough cost of a single call, in nanoseconds."""
        if self.name == "simulate" and not self.options.keys() & {"precision", "duration"}:
            return 1e7 + _CUSTOMER_WORK * float(self.options.get("customers", 1e6))
        if self.simulated or self.name == "trace":
            return _SEARCH_WORK
        each = BatchTask(self.name, self.method, {}).single_work(model)
        return (_AUTO_WORK if self.method == "auto" else each) * (
            _TRIALS if self.name == "optimize" else 1
        )

    def require_fit(self, models: Sequence[Model]) -> None:
        """Refuse the study if its method supports none of these models.

        It is also refused if any unsupported model has a non-exponential distribution. Other
        unsupported models only make their own points invalid.
        """
        if self.name != "trace":
            catalog.require(models[0], catalog.AUTO)
        if self.name not in ("solve", "optimize") and self.method != "decomposition":
            return
        engines = catalog.engines_of(
            "stability" if self.name == "stability" else "solve", self.method
        )
        if self.name == "stability" and isinstance(models[0], FiniteSource):
            engines = (catalog.BOUNDED,)
        refused = [each for each in models if not first_that_takes(engines, each._simplified())]
        for model in refused:
            if len(refused) == len(models) or model._general_times():
                catalog.require(model, *engines)

    def sizes(self, model: Model) -> dict[str, int]:
        """The number of rows in each level of this task's result."""
        if self.name == "stability":
            return {}
        if self.name == "trace":
            levels = {"quantiles": np.size(self.options.get("quantiles", range(3)))}
            return levels | {"nodes": level_sizes(model).get("nodes", 1)}
        if self.name in ("simulate", "solve"):
            get = self.options.get
            chosen = chosen_quantiles(get("tails", False), get("quantiles"), get("precision_of"))
            return level_sizes(model) | ({} if chosen is None else {"quantiles": chosen.size})
        return level_sizes(model)

    def offered(self, models: Sequence[Model]) -> tuple[MeasureNames, Sequence[str]]:
        """The measures that this task can report, and the paths of those kept only on request."""
        if self.name == "trace":
            return trace_measures(models, self.method), OF_COLLAPSE
        model, fails = models[0], any(map(catalog.GOODPUT_CURVE.takes, models))
        waits = any(each._gives_up or each._has_target for each in models)
        of_nodes = [] if waits else [f"nodes.{name}" for name in OF_WAITING]
        usual = [] if isinstance(model, FiniteSource) else [*of_nodes, *ON_REQUEST]
        if self.name == "stability":
            names = ["stable", "max_arrival_rate", "drain_rate", "decomposition_limit"]
            if is_queue := isinstance(model, RetrialQueue):
                names[-1:] = _OF_QUEUE
            decomposed = self.method in (None, "decomposition") and not (is_queue or self.simulated)
            if fails:
                return {"": [*names[:2], "recovery_rate"]}, ()
            return {"": names[:2] if decomposed else names}, ()
        offers = [shared_measures(each) for each in models]
        offer = {
            level: [*{name: 0 for own in offers for name in own[level]}] for level in offers[0]
        }
        if self.name == "simulate" or "quantiles" in self.sizes(model):
            offer["quantiles"] = quantile_measures(model)
        if self.name == "simulate":
            return offer, usual
        if self.method == "auto":
            offer[""] = [*offer[""], "error"]
        elif (
            isinstance(model, Tandem)
            and model.orbit
            and not fails
            and self.method not in ("exact", "refined")
        ):
            offer[""] = [*offer[""], "sojourn_time_variance"]
        return offer, ("sojourn_time_variance", "sources.waiting_time_variance", *usual)

    def require_wait(self, models: Sequence[Model]) -> None:
        """Refuse the system's `waiting_time` if the method has it for none of these models."""
        if self.method not in ("exact", "auto", "simulation") and not any(
            isinstance(each, FiniteSource) or starters_are_delivered(as_network(each)._flat)
            for each in models
        ):
            raise no_wait(self.method)

    def run(self, model: Model, seed: int) -> Any:
        if self.name == "solve":
            return solve(model, self.method, **{**self.options, "progress": False})
        if self.name == "trace":
            return run_trace(model, self.method, self.options, seed)
        if self.name == "optimize":
            return _function(self.name)(model, **self.options, method=self.method, progress=False)
        options: dict[str, Any] = {**self.options, **({"seed": seed} if self.simulated else {})}
        if self.name == "simulate":
            return _function(self.name)(model, **options, progress=False)
        if (
            self.method is None
            and (model._gives_up or not isinstance(model, RetrialQueue))
            and default_method(model) != "simulation"
        ):
            options = {}
        return _function(self.name)(model, self.method, **options, progress=False)


def _function(task: str) -> Callable[..., Any]:
    """A task's function, imported only by a study that runs it."""
    if task == "optimize":
        from fastqn._design.optimize import optimize

        return optimize
    if task == "simulate":
        from fastqn._dispatch.simulate import simulate

        return simulate
    from fastqn._dispatch.stability import stability

    return stability


def clean_task(models: Sequence[Model], name: str, method: Any, options: Mapping[str, Any]) -> Task:
    """Check a task's name, method and options before any point is run."""
    if check.one_of(name, "task", TASKS) == "solve":
        options, method = (
            needed_options(models[0], method, options),
            clean_method(models[0], method),
        )
        if options.get("history"):
            raise InputError("history is not kept by a sweep; solve one point for it")
        check.tolerance(options.get("tolerance", check.TOLERANCE))
        if method == "auto":
            from fastqn._dispatch.auto import Routes

            Routes(models[0], **options)
        return Task(name, method, options, False)
    if name == "trace":
        method = check_trace(models, method, options)
        return Task(name, method, options, method != "exact")
    if name == "optimize":
        from fastqn.sweeps.designs import check_search

        return Task(name, check_search(models[0], method, options), options, False)
    known = set(inspect.signature(_function(name)).parameters)
    check.table(
        options,
        f'the task "{name}"',
        sorted(known - {"model", "method", "seed", "n_jobs", "progress"}),
        (),
    )
    if name == "simulate":
        from fastqn._engines.simulation.stopping import clean_stop

        check.one_of(method or "simulation", "method", ("simulation",))
        get = options.get
        clean_stop(get("customers"), get("duration"), get("precision"), get("precision_of"), 1.0)
        return Task(name, "simulation", options, True)
    from fastqn._dispatch import stability

    if method is None:
        simulated = any(default_method(model) in ("nbu", "simulation") for model in models)
    elif method == "auto":
        simulated = any(default_method(model, False) == "simulation" for model in models)
    else:
        simulated = check.one_of(method, "method", stability.METHODS) == "simulation"
    allowed = method == "auto" or (method is None and any(map(stability.may_be_simulated, models)))
    stability.require_unused(options, simulated or allowed)
    stability.simulation_options(options.get("customers"), options.get("precision"), 0)
    return Task(name, method, options, simulated)


def point_seed(seed: int, values: Mapping[str, Any]) -> int:
    """A point's seed, hashed from the study's seed and the point's values.

    It does not depend on the design or on the point's position in it. It has 48 bits, so that the
    table of floats stores it exactly.
    """
    text = json.dumps([seed, as_written(values, describe=True)], sort_keys=True)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:6], "big")


def _measured(result: Any, measure: MeasurePath, simulated: bool) -> list[Any]:
    required = measure.level or measure == WAIT
    value = measure.of(result) if required else getattr(result, measure.name, None)
    value = (getattr(result, "intervals", None) or {}).get(measure.name, value)
    if isinstance(value, Estimate):
        return [value.mean, value.low, value.high]
    return [np.nan if value is None else value] * (
        3 if simulated and measure.name != "stable" else 1
    )


def evaluate_point(
    task: Task, model: Model, values: Mapping[str, Any], choices: Sequence[MeasurePath], seed: int
) -> tuple[Any, int, str]:
    """Run the task at one point. Returns its measures, its status and the reason for that."""

    def read(result: Any) -> Any:
        chosen = []
        if task.name == "optimize":
            from fastqn.sweeps.designs import chosen_values

            chosen, result = [chosen_values(result, task.options)], result.solution
        measured = (_measured(result, measure, task.simulated) for measure in choices)
        return np.hstack([*chosen, *(part for parts in measured for part in parts)])

    return outcome(lambda: task.run(model.with_values(values), seed), read)
