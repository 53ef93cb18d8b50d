"""`optimize`: the design that meets a target at least cost, or makes the most of a budget."""

import math
from collections.abc import Mapping, Sequence
from textwrap import shorten
from typing import Any

from fastqn import _checks as check
from fastqn._design.choice import Choice, is_buffer
from fastqn._design.goal import Goal
from fastqn._design.strategies import LOSS_MEASURES, rough_design, search_design
from fastqn._errors import FastqnError, InputError, TargetError
from fastqn._models.features import Feature
from fastqn._models.model import Model, require_model
from fastqn._results.design import Design
from fastqn._results.warnings import ResultWarning, WarningKind, Warnings

# A design that loses more than this share of its customers says so, unless losses were in its goal.
_NOTABLE_LOSS = 0.05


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

    For "nodes.queue_limits", "nodes.reserved" or "nodes.alpha" it finds each queue's value that
    keeps `minimize`, or the target's measures, lowest. With `["nodes.buffer", "nodes.alpha"]` and
    the like, it finds the least buffer with which the best such policy meets the target.

    Args:
        model: The model.
        vary: The path, such as "arrival_rate", "nodes.buffer" or "nodes.core.service_rates". With
            "nodes.servers" a buffer grows if it must, to hold them. With `["nodes.servers",
            "nodes.buffer"]` it follows them, and keeps its room to wait.
        target: Bounds on measures. A number is an upper bound, and text gives either kind:
            `{"sojourn_time": 8, "nodes.service_level": ">=0.8"}`.
        total: The buffer places, or the capacity, to share.
        minimize: With `total` or a policy, the measure to keep low. By default the sojourn time, or
            the loss probability where there is no orbit.
        uniform: Give every node the same buffer, or every queue the same policy.
        method: As for `solve`, but "auto" by default with `alpha`. With "auto", a simulated design
            meets a target only if its whole interval does, and an independent run agrees.
        confirm: Simulate the design too.
        customers, duration, precision, seed, n_jobs, progress: As for `simulate`, with `confirm`;
            and all but `duration` as for `solve`, with the method "auto".
        precision_of: For "auto", the measure of the chosen design that must be that precise; by
            default the first of the target.

    Raises:
        TargetError: No design meets the target; it gives the best that was reached.
    """
    given, choice = model, Choice(require_model(model), vary, total, uniform)
    if (model := given._simplified([choice.parameter])) is not given:
        choice = Choice(model, vary, total, uniform)
    named, method, parameter = method is not None, choice.method(method), choice.parameter
    simulation: dict[str, Any] = {"customers": customers, "duration": duration}
    simulation |= {"precision": precision, "seed": seed, "n_jobs": None if n_jobs == 1 else n_jobs}
    simulation = {name: value for name, value in simulation.items() if value is not None}
    auto = method == "auto"
    if precision_of is not None and not auto:
        raise InputError('precision_of is an option of the method "auto" only')
    only_to_confirm = [name for name in simulation if not auto or name == "duration"]
    if not named and "seed" in only_to_confirm:
        only_to_confirm.remove("seed")
    check_options(choice, target, minimize, confirm, only_to_confirm)
    lossy = Feature.LOSSES in model._features
    kept_low = {minimize or ("loss_probability" if lossy else "sojourn_time"): 1}
    bounds: Any = kept_low if target is None else target
    field = "minimize" if target is None else "target"
    goal: Goal
    if auto:
        from fastqn._design.auto_design import checked_design
        from fastqn._design.auto_goal import AutoGoal

        options = {"precision": precision, "precision_of": precision_of, "customers": customers}
        goal = AutoGoal(
            model, bounds, field, **options, seed=seed, n_jobs=n_jobs, progress=progress
        )
        start = rough_design(model, choice, bounds, field)
        values, solution = checked_design(model, choice, target is None, goal, start)
        designed = model.with_values(values)
    else:
        goal = Goal(model, bounds, field, method)
        values = search_design(model, choice, goal)
        designed, solution = goal.solved(model, values, progress)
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
        from fastqn._design.auto_goal import rare_path
        from fastqn._dispatch.simulate import simulate

        try:
            rare = rare_path(designed, goal.bounds if target else {}, goal.lower)
            simulated = simulate(designed, **simulation, rare=rare, progress=progress)
            warnings = simulated.warnings + (_missed(goal, simulated) if target else ())
        except FastqnError as error:
            if isinstance(error, InputError):
                raise
            finding = f"simulation does not confirm the design: {error}"
            warnings = (ResultWarning(WarningKind.TARGET_MISSED, finding, goal.choices),)
    return Design(
        model=designed if model is given else given.with_values(values),
        values=values,
        target=goal.bounds if target else None,
        solution=solution,
        simulation=simulated,
        warnings=warnings + _loss_warnings(goal, solution),
        _choices=goal.choices,
        _lower=goal.lower,
    )


def check_options(
    choice: Choice, target: Any, minimize: Any, confirm: bool, simulation: Any
) -> None:
    vary, total, uniform = choice.parameter, choice.total, check.flag(choice.uniform, "uniform")
    check.flag(confirm, "confirm")
    if vary is choice.policy:
        if total is not None and vary.key == "nodes.alpha":
            raise InputError("total is a number of places, and has no meaning for alpha; drop it")
        if minimize is not None and target is not None:
            raise InputError("target and minimize each say what to keep low; give one")
    elif choice.policy is not None and (target is None or total is not None):
        raise InputError("the least buffer with its best policy needs a target, and no total")
    elif (target is None) == (total is None):
        raise InputError("target and total each say what to find; give one")
    elif minimize is not None and total is None:
        raise InputError("minimize has no effect without total")
    if uniform and total is not None:
        raise InputError("uniform leaves nothing to choose beside total; drop one")
    if uniform and not (is_buffer(vary) or choice.policy):
        raise InputError(
            f"uniform is for buffers and policies, and has no effect on {vary.path}; drop it"
        )
    if simulation and not confirm:
        raise InputError(f"{min(simulation)} has no effect without confirm")


def _loss_warnings(goal: Goal, solution: Any) -> Warnings:
    """A warning if the design keeps its measures low by turning customers away."""
    bounded = any(each.name in LOSS_MEASURES for each in goal.choices.values())
    if bounded or not solution.loss_probability > _NOTABLE_LOSS:
        return ()
    finding = (
        f"this design loses {solution.loss_probability:.1%} of its customers, which itself "
        f"improves {' and '.join(goal.choices)}"
    )
    return (
        ResultWarning(WarningKind.HIGH_LOSS, finding, goal.choices, "bound loss_probability too"),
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
