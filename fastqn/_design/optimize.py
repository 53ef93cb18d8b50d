"""`optimize`: the design that meets a target at least cost, or makes the most of a budget."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from textwrap import shorten
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._design import allocation, local_search, search
from fastqn._design.choice import Choice
from fastqn._design.goal import RISING, Goal
from fastqn._dispatch.solve import clean_method, solve
from fastqn._engines import catalog
from fastqn._errors import FastqnError, InputError, TargetError
from fastqn._models.features import Feature
from fastqn._models.field_table import Layout, Role
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model, require_model
from fastqn._models.network import Network, NetworkCase, as_network
from fastqn._models.paths.parameter import Parameter
from fastqn._models.size_limits import LARGEST_BUFFER
from fastqn._results.design import Design
from fastqn._results.warnings import ResultWarning, WarningKind, Warnings
from fastqn.kernels.arrays import owners

_MOST_NODES = 200
# A design that loses more than this share of its customers says so, unless losses were in its goal.
_NOTABLE_LOSS = 0.05
_OF_LOSSES = ("loss_probability", "blocking", "abandonment", "throughput")
# At a lone node these only improve as servers are added.
_MONOTONE = (*_OF_LOSSES, "service_level", "waiting_time")


def optimize(
    model: Model,
    vary: str | Sequence[str],
    *,
    target: Mapping[str, float | str] | Sequence[str] | None = None,
    total: float | None = None,
    minimize: str | None = None,
    uniform: bool = False,
    method: str | None = None,
    confirm: bool = False,
    customers: int | None = None,
    duration: float | None = None,
    precision: float | None = None,
    precision_of: str | None = None,
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> Design:
    """Choose the values at one dotted path.

    With `target`, it finds the largest value that meets the target if the path is a load, and the
    smallest otherwise. For several nodes' buffers it finds the sizes with the smallest sum. With
    `total`, it divides that amount among the nodes' buffers, or among the queues as capacity
    (service rate times servers).

    Args:
        model: The model.
        vary: The path, such as "arrival_rate", "nodes.buffer" or "nodes.core.service_rates". With
            "nodes.servers" a buffer grows if it must, to hold them. With `["nodes.servers",
            "nodes.buffer"]` it follows them, and keeps its room to wait.
        target: Bounds on measures. A number is an upper bound, and text gives either kind:
            `{"sojourn_time": 8, "nodes.service_level": ">=0.8"}`.
        total: The buffer places, or the capacity, to share.
        minimize: With `total`, the measure to keep low. By default the sojourn time, or the loss
            probability where there is no orbit.
        uniform: Give every node the same buffer.
        method: As for `solve`. With "auto", a simulated design meets a target only if its whole
            interval does, and an independent run agrees.
        confirm: Simulate the design too.
        customers, duration, precision, seed, n_jobs, progress: As for `simulate`, with `confirm`;
            and all but `duration` as for `solve`, with the method "auto".
        precision_of: For "auto", the measure of the chosen design that must be that precise; by
            default the first of the target.

    Raises:
        TargetError: No design meets the target; it gives the best that was reached.
    """
    method = clean_method(require_model(model), method)
    simulation: dict[str, Any] = {"customers": customers, "duration": duration}
    simulation |= {"precision": precision, "seed": seed, "n_jobs": None if n_jobs == 1 else n_jobs}
    simulation = {name: value for name, value in simulation.items() if value is not None}
    parameter = (choice := Choice(model, vary)).parameter
    auto = method == "auto"
    if precision_of is not None and not auto:
        raise InputError('precision_of is an option of the method "auto" only')
    only_to_confirm = [name for name in simulation if not auto or name == "duration"]
    check_options(parameter, target, total, minimize, uniform, confirm, only_to_confirm)
    lossy = Feature.LOSSES in model._features
    bounds: Any
    bounds, field = target, "target"
    if target is None:
        bounds, field = (
            {minimize or ("loss_probability" if lossy else "sojourn_time"): 1},
            "minimize",
        )
    assert bounds is not None
    goal: Goal
    if auto:
        from fastqn._design.auto_design import checked_design
        from fastqn._design.auto_goal import AutoGoal

        options = {"precision": precision, "precision_of": precision_of, "customers": customers}
        goal = AutoGoal(
            model, bounds, field, **options, seed=seed, n_jobs=n_jobs, progress=progress
        )
        start = _rough_design(model, choice, total, uniform, bounds, field)
        values, solution = checked_design(model, choice, total is not None, goal, start)
        designed = model.with_values(values)
    else:
        goal = Goal(model, bounds, field, method)
        designed = model.with_values(values := _search(model, choice, total, uniform, goal))
        solution = solve(designed, method)
    reached = goal.values(solution)
    if target is not None and goal.ratio_of(solution) > 1:
        raise TargetError(
            f"no value of {parameter.path} meets the target; the best reached is "
            f"{check.settings(reached)}, at {shorten(check.settings(values), 200)}; relax it, or "
            "vary another path",
            reached,
        )
    simulated, warnings = None, solution.warnings
    if confirm:
        from fastqn._dispatch.simulate import simulate

        try:
            simulated = simulate(designed, **simulation, progress=progress)
            warnings = simulated.warnings + (_missed(goal, simulated) if target else ())
        except FastqnError as error:
            if isinstance(error, InputError):
                raise
            finding = f"simulation does not confirm the design: {error}"
            warnings = (ResultWarning(WarningKind.TARGET_MISSED, finding, goal.choices),)
    return Design(
        model=designed,
        values=values,
        target=goal.bounds if target else None,
        solution=solution,
        simulation=simulated,
        warnings=warnings + _loss_warnings(goal, solution),
        _choices=goal.choices,
        _lower=goal.lower,
    )


def check_options(
    vary: Parameter,
    target: Any,
    total: Any,
    minimize: Any,
    uniform: bool,
    confirm: bool,
    simulation: Any,
) -> None:
    check.flag(uniform, "uniform")
    check.flag(confirm, "confirm")
    if (target is None) == (total is None):
        raise InputError("target and total each say what to find; give one")
    if minimize is not None and total is None:
        raise InputError("minimize has no effect without total")
    if uniform and total is not None:
        raise InputError("uniform leaves nothing to choose beside total; drop one")
    if uniform and not _is_buffer(vary):
        raise InputError(
            f"uniform is for nodes' buffers, and has no effect on {vary.path}; drop it"
        )
    if simulation and not confirm:
        raise InputError(f"{min(simulation)} has no effect without confirm")


def _loss_warnings(goal: Goal, solution: Any) -> Warnings:
    """A warning if the design keeps its measures low by turning customers away."""
    bounded = any(each.name in _OF_LOSSES for each in goal.choices.values())
    if bounded or not solution.loss_probability > _NOTABLE_LOSS:
        return ()
    finding = (
        f"this design loses {solution.loss_probability:.1%} of its customers, which itself keeps "
        f"{' and '.join(goal.choices)} low"
    )
    return (
        ResultWarning(WarningKind.HIGH_LOSS, finding, goal.choices, "bound loss_probability too"),
    )


def _rough_design(
    model: Model, choice: Choice, total: Any, uniform: bool, bounds: Any, field: str
) -> dict[str, Any]:
    """Where the method "auto" starts: the default method's design, with exponential times."""
    parameter = choice.parameter
    if isinstance(model, FiniteSource) and total is None and parameter.field.role is not None:
        # The default method is the exact one, which may be out of reach.
        present = getattr(model, parameter.key)
        return {parameter.path: 1 if present is None else np.max(present).item()}
    plain = model._with_exponential_times()
    if parameter.concerns_failures or (
        model._fails and not catalog.FAILURE_DECOMPOSITION.takes(plain)
    ):
        return _present_design(model, choice, total, uniform)
    goal, vary = Goal(plain, bounds, field, clean_method(plain, None)), parameter.path
    if total is not None or parameter.is_whole or parameter.field.role is None:
        return _search(plain, choice, total, uniform, goal)
    cost = cache(lambda value: goal.cost(plain.with_values({vary: value})))
    start, largest = _typical_rate(plain), parameter.field.role is Role.LOAD
    if 0 < (rate := search.best_rate(cost, start, largest)) < math.inf:
        return {vary: rate}
    # The target holds throughout by that method, but in truth it may fail where it comes closest.
    return {vary: max(search.scan_rates(cost, start, largest), key=cost)}


def _present_design(model: Model, choice: Choice, total: Any, uniform: bool) -> dict[str, Any]:
    """The model's own values, in the form that `_search` returns."""
    parameter, network = choice.parameter, as_network(model)
    if (shared := shared_array(model, parameter, total, uniform)) is None:
        _require_one_number(parameter, total)
        return {parameter.path: choice.present()}
    nodes, flat = np.array(parameter.nodes(network._names)), network._flat.nodes
    if shared == "nodes.buffer":
        sizes = tuple(flat.buffer[nodes].tolist())
        if total is not None:
            places = check.count(total, "total", LARGEST_BUFFER, least=nodes.size)
            sizes = search.best_split(lambda _: 0.0, places, sizes, 0)
        return _as_buffers(network, nodes, sizes)
    queues = np.flatnonzero(np.isin(owners(flat.first_queue), nodes))
    rates = flat.service_rate[queues]
    return _as_rates(
        model, nodes, rates * check.rate(total, "total") / (rates @ flat.servers[queues])
    )


def _missed(goal: Goal, simulated: Any) -> Warnings:
    """A warning for each measure whose simulated interval lies wholly beyond its bound."""
    found = []
    for path, measure in goal.choices.items():
        estimate, lower = measure.of(simulated), path in goal.lower
        best = goal.worst(path, estimate.high if lower else estimate.low)
        if goal.ratio(path, best) > 1 and not math.isnan(best):
            finding = (
                f"in simulation {path} is at {'most' if lower else 'least'} {best:.4g}, and misses "
                f"its target {goal.bounds[path]:g}"
            )
            found.append(ResultWarning(WarningKind.TARGET_MISSED, finding, [path]))
    return tuple(found)


def _require_one_number(parameter: Parameter, total: Any) -> None:
    if total is not None:
        raise InputError(f"total is shared among buffers or service rates, not {parameter.path}")
    if parameter.field.role is None:
        raise InputError(f"vary must be a rate or a count; to explore {parameter.path}, sweep it")


def _is_buffer(parameter: Parameter) -> bool:
    return (parameter.field.array, parameter.field.layout) == ("nodes.buffer", Layout.BY_NODE)


def shared_array(model: Model, parameter: Parameter, total: Any, uniform: bool) -> str | None:
    """The flat array whose entries are chosen one by one, or None if the path gets one value."""
    if _is_buffer(parameter):
        several = len(parameter.nodes(as_network(model)._names)) > 1
        by_entry = not uniform and (total is not None or several)
    else:
        rates = parameter.field.array == "nodes.service_rate" and parameter.queue is None
        by_entry = rates and total is not None
    return parameter.field.array if by_entry else None


def _search(model: Model, choice: Choice, total: Any, uniform: bool, goal: Goal) -> dict[str, Any]:
    """Run the search that suits the parameter, and return the chosen values by dotted path."""
    parameter = choice.parameter
    vary, field = parameter.path, parameter.field
    if (shared := shared_array(model, parameter, total, uniform)) is not None:
        nodes = np.array(parameter.nodes(as_network(model)._names))
        if shared == "nodes.buffer":
            return _buffers(as_network(model), nodes, total, goal)
        return _capacity(model, nodes, check.rate(total, "total"), goal)
    _require_one_number(parameter, total)
    largest, least = field.role is Role.LOAD, int(field.least)

    @cache
    def cost(value: float) -> float:
        return goal.cost(model.with_values(choice.values(value)))

    if field.array == "nodes.servers" and (load := _lone_load(model, goal)):
        return choice.values(local_search.nearby_count(cost, math.ceil(load), least, False))
    if parameter.is_whole:
        return choice.values(search.best_count(cost, least, largest))
    start = choice.present() if parameter.concerns_failures else _typical_rate(model)
    rate = search.best_rate(cost, start, largest)
    if rate in (0.0, math.inf):
        lossy = ", or bound loss_probability too" if Feature.LOSSES in model._features else ""
        raise InputError(f"target holds at any {vary}, so none is best; tighten it{lossy}")
    return choice.values(rate)


def _lone_load(model: Model, goal: Goal) -> float | None:
    """The offered load of a single queue, if more servers can only help with this goal."""
    nodes = as_network(model)._flat.nodes
    helped = (
        each.name in _MONOTONE and (each.name in RISING) == (path in goal.lower)
        for path, each in goal.choices.items()
    )
    if nodes.servers.size > 1 or not all(helped):
        return None
    return min(as_network(model)._total_rate / float(nodes.service_rate[0]), search.LARGEST_COUNT)


def _typical_rate(model: Any) -> float:
    if isinstance(model, Network | NetworkCase):
        return as_network(model)._total_rate
    return float(np.mean(model.request_rates))


def _buffers(model: Network, nodes: Any, total: Any, goal: Goal) -> dict[str, Any]:
    if nodes.size > _MOST_NODES:
        raise InputError(
            f"vary covers {nodes.size:,} nodes; choose at most {_MOST_NODES}, or uniform"
        )
    cost = allocation.buffer_cost(model, nodes, goal)
    if total is None:
        sizes = search.smallest_sizes(cost, nodes.size)
    else:
        places = check.count(total, "total", LARGEST_BUFFER, least=nodes.size)
        sizes = search.best_split(cost, places, (1,) * nodes.size)
    return _as_buffers(model, nodes, sizes)


def _as_buffers(model: Network, nodes: Any, sizes: search.Sizes) -> dict[str, Any]:
    return {
        f"nodes.{model._names[node]}.buffer": size
        for node, size in zip(nodes.tolist(), sizes, strict=True)
    }


def _capacity(model: Model, nodes: Any, total: float, goal: Goal) -> dict[str, Any]:
    network = as_network(model)
    if goal.method == "mean-value":
        raise InputError('method cannot be "mean-value" with total; use allocate_capacity')
    catalog.select(model, "solve", goal.method)
    # A method that takes other distributions uses only their means.
    network = network._with_exponential_times()
    first = network._flat.nodes.first_queue
    queues = [np.arange(first[node], first[node + 1]) for node in nodes]
    return _as_rates(
        model, nodes, allocation.best_rates(network, np.concatenate(queues), total, goal)
    )


def _as_rates(model: Model, nodes: Any, rates: Any) -> dict[str, Any]:
    if isinstance(model, Network):
        parts = np.split(rates, np.diff(model._flat.nodes.first_queue)[nodes].cumsum()[:-1])
        return {
            f"nodes.{model._names[node]}.service_rates": own.tolist()
            for node, own in zip(nodes.tolist(), parts, strict=True)
        }
    if "service_rate" in model._field_names():
        return {"service_rate": float(rates[0])}
    return {f"service_rates.{node}": rate for node, rate in zip(nodes, rates.tolist(), strict=True)}
