"""`compare`: the engines side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

from fastqn import _checks as check
from fastqn._dispatch.simulate import simulate
from fastqn._dispatch.solve import clean_method, solve
from fastqn._display import more
from fastqn._errors import OverloadError
from fastqn._models.model import Model
from fastqn._results.comparison import Comparison, Comparisons
from fastqn._results.selection import OF_WAITING, choose_measures, level_sizes, shared_measures
from fastqn._results.warnings import ResultWarning, WarningKind

_ROWS_SHOWN = 8
# The measures shown by default for the worst nodes or sources, which are those with the highest
# values of the first measure.
_HEADLINES = {"nodes": ("blocking", "mean_time"), "sources": ("response_time", "blocking")}


def compare(
    model: Model,
    *,
    methods: Sequence[str] | str | None = None,
    measures: Sequence[str] | None = None,
    customers: int | None = None,
    duration: float | None = None,
    precision: float | None = None,
    precision_of: str | None = None,
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> Comparison:
    """Solve and simulate a model, and line the answers up.

    Args:
        model: The model.
        methods: The methods of `solve` to show; by default, its default.
        measures: The dotted paths of the measures that the table shows. By default those of the
            system and of each class, and two of each of the eight worst nodes or sources.
        customers, duration, precision, precision_of, seed, n_jobs, progress: As for `simulate`. The
            method "auto" takes the last five too.
    """
    chosen = _methods(model, methods)
    # The method "auto" gets another seed, so that its run is independent of the simulation.
    for_auto: dict[str, Any] = {
        "precision": precision,
        "precision_of": precision_of,
        "n_jobs": n_jobs,
    }
    for_auto["seed"] = None if seed is None else check.seed(seed) + 1
    solutions = {
        m: solve(model, m, progress=progress, **for_auto if m == "auto" else {}) for m in chosen
    }
    sizes, offered = level_sizes(model), shared_measures(model)
    left_out = ""
    if measures is None:
        level, first = next(iter(sizes)), next(iter(solutions.values()))
        names = _HEADLINES[level]
        worst = sorted((-first[f"{level}.{names[0]}"]).argsort(kind="stable")[:_ROWS_SHOWN])
        by_row = [f"{level}.{row}.{name}" for name in names for row in worst]
        if model._gives_up or model._has_target:
            of_waits = [name for name in offered[level] if name in (*OF_WAITING, "service_level")]
            by_row = [*by_row, *(f"{level}.{row}.{name}" for name in of_waits for row in worst)]
        left_out = more(sizes[level] - len(worst), level[:-1])
        system = [name for name in offered[""] if level == "sources" or name != "waiting_time"]
        measures = [*system, *by_row, *({"classes"} & set(sizes))]
    measure_paths = [
        measure._replace(row=row)
        for measure in choose_measures(measures, offered, model, sizes).values()
        for row in (
            range(sizes[measure.level]) if measure.level and measure.row is None else [measure.row]
        )
    ]
    for solution in solutions.values():
        for measure in measure_paths:
            # A measure that a method lacks is refused before any time is spent simulating.
            measure.of(solution)
    simulation = simulate(
        model,
        customers=customers,
        duration=duration,
        precision=precision,
        precision_of=None if precision is None and "auto" in chosen else precision_of,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    return Comparison(
        solutions=solutions,
        simulation=simulation,
        _choices=tuple(measure_paths),
        _left_out=left_out,
        warnings=tuple(
            # The advice for an approximation is to check it, which has been done here.
            warning.reworded(f"{result.method}: ", warning.kind is not WarningKind.APPROXIMATION)
            for result in (*solutions.values(), simulation)
            for warning in result.warnings
        ),
    )


def _methods(model: Model, given: Sequence[str] | str | None) -> list[str]:
    listed: Sequence[str | None] = [given] if isinstance(given, str) else given or [None]
    return [clean_method(model, method) for method in listed]


def compare_at(model: Model, settings: Sequence[Mapping[str, Any]], **options: Any) -> Comparisons:
    """Run `compare` at each setting of some paths, with the same seed.

    Every setting is solved first, so that bad input is refused before any time is spent simulating.
    An overloaded setting is marked, unless all of them are.
    """
    models, overloads = [model.with_values(values) for values in settings], {}
    for at, changed in enumerate(models):
        try:
            for method in _methods(changed, options.get("methods")):
                if method != "auto":
                    solve(changed, method)
        except OverloadError as error:
            overloads[at] = error
    options["seed"] = check.seed(options.get("seed"))
    comparisons: list[Comparison | None] = [None] * len(models)
    warnings = []
    for at, (values, changed) in enumerate(zip(settings, models, strict=True)):
        where = f"at {check.settings(values)}, "
        try:
            if at not in overloads:
                comparisons[at] = found = compare(changed, **options)
                warnings += [warning.reworded(where) for warning in found.warnings]
        except OverloadError as error:
            overloads[at] = error
        if at in overloads:
            warnings.append(ResultWarning(WarningKind.POINTS, f"{where}{overloads[at]}"))
    if len(overloads) == len(models):
        raise overloads[0]
    return Comparisons(settings=settings, comparisons=comparisons, warnings=tuple(warnings))
