"""`stability_map`: where a model is stable, over two parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from fastqn import _checks as check
from fastqn._dispatch.stability import METHODS, require_unused, simulation_options
from fastqn._engines import catalog
from fastqn._engines.stability.criteria import criterion, default_method
from fastqn._engines.stability.with_failures import wastes_work
from fastqn._errors import InputError, located
from fastqn._models.model import Model, require_model
from fastqn._models.network import as_network
from fastqn._models.paths.parameter import Parameter
from fastqn._models.usage import decomposed_limit_is_exact
from fastqn._processes import tied_to_this_process
from fastqn._progress import Progress
from fastqn._results.stability_map import RECOVERY, Boundary, StabilityMap
from fastqn._results.warnings import ResultWarning, WarningKind, Warnings
from fastqn.kernels.arrays import Floats
from fastqn.sweeps import boundary
from fastqn.sweeps.boundary import Crossing, SearchRange
from fastqn.sweeps.points import axis_values

_MOST_VALUES = 1_000_000
_COLUMNS_PER_TASK = 4096


def stability_map(
    model: Model,
    axes: Mapping[str, Any],
    methods: Sequence[str] | str | None = None,
    *,
    customers: int | None = None,
    precision: float | None = None,
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> StabilityMap:
    """The boundary of stability over two parameters, by root finding rather than a full grid.

    Args:
        model: The model.
        axes: Two dotted paths and their values. For each value of the first, the boundary is sought
            between the least and the greatest of the second.
        methods: The methods of `stability`, each of which gives a curve. By default, the one
            that `stability` would choose, with simulation in place of "nbu", which gives only a
            bound. A network's exact curve then has the decomposition's beside it. The curve of
            "auto" is named after the method that it chooses. Where work is wasted, simulation
            adds the curve "recovery", beyond which a retry storm does not drain.
        customers, precision, seed: For simulation, as for `stability`.
        n_jobs: Workers to use; -1 for every CPU. The result does not depend on it.
        progress: Report on standard error when the run is long.
    """
    if not isinstance(axes, Mapping) or len(axes) != 2:
        raise InputError("axes must give two dotted paths and their values, as two --vary do")
    (path, listed), (y_path, ends) = axes.items()
    model = require_model(model)
    catalog.require(model, catalog.AUTO)
    first, second = (model._parameter(each) for each in axes)
    values = _values(first, listed)
    range_ = _values(second, {"num": 2, **ends} if isinstance(ends, Mapping) else ends)
    if range_.min() == range_.max():
        raise InputError(f"{y_path} needs two different values, between which to search")
    span = SearchRange(second, float(range_.min()), float(range_.max()))
    corners = []
    for pick in (np.min, np.max):
        corner = {path: pick(values), y_path: pick(range_)}
        with located(f"at {check.settings(corner)}: "):
            corners.append(model.with_values(corner))
    chosen, auto = _methods(corners, methods), "auto" in np.ravel(methods or []).tolist()
    if "simulation" in chosen and any(map(wastes_work, corners)):
        chosen.append(RECOVERY)
    given = {"customers": customers, "precision": precision, "seed": seed}
    require_unused(given | ({} if methods else {"seed": None}), auto or "simulation" in chosen)
    options, n_jobs = simulation_options(customers, precision, seed, auto), check.jobs(n_jobs)
    if "nbu" in chosen:
        # Raise now, before any work, if the condition does not apply to this model.
        criterion(corners[-1], "nbu")
    boundaries = {}
    with Progress(progress) as report:
        for method in chosen:
            report.begin(f"mapping by {method}", values.size, "points")
            # A closed form finishes sooner than a process could start, so it runs on threads.
            quick = boundary.has_formula(model, (path, y_path), method)
            parts = np.array_split(
                values, values.size // _COLUMNS_PER_TASK + 1 if quick else values.size
            )
            tasks = (delayed(_search)(model, path, part, span, method, options) for part in parts)
            where = {"prefer": "threads"} if quick else tied_to_this_process()
            found = []
            for columns in Parallel(n_jobs, return_as="generator", max_nbytes=None, **where)(tasks):
                found.append(columns)
                report.add(columns.shape[1])
            boundaries[method] = Crossing(*np.hstack(found))
    return StabilityMap(
        axes={path: values, y_path: range_},
        boundaries={
            method: Boundary._between(found.stable, found.unstable, span.whole, found.events.sum())
            for method, found in boundaries.items()
        },
        seed=options[0] if "simulation" in chosen else None,
        warnings=_approximate(corners, chosen)
        + tuple(
            ResultWarning(
                WarningKind.SEVERAL_BOUNDARIES,
                f"by {method}, stability changes more than once along {y_path} at {count:,} values "
                f"of {path}, and only the lowest change is given",
                advice="narrow the range",
            )
            for method, found in boundaries.items()
            if (count := np.count_nonzero(found.crossings > 1))
        ),
    )


def _methods(corners: Sequence[Model], given: Any) -> list[str]:
    """The methods of the curves, for a map with these models at two opposite corners."""

    def default(approximate: bool) -> str:
        """The first method in this order that a corner needs. It also suits the other corner."""
        needed = {
            default_method(model, approximate).replace("nbu", "simulation") for model in corners
        }
        return next(m for m in ("simulation", "decomposition", "exact") if m in needed)

    if given is None:
        plain = catalog.LIMIT_SWEEP.takes(corners[-1]) and not corners[-1]._has_policy
        beside = default(True) == "exact" and plain
        return [default(True), *["decomposition"] * beside]
    named = [check.one_of(method, "methods", METHODS) for method in np.ravel(given).tolist()]
    return list(dict.fromkeys(default(False) if method == "auto" else method for method in named))


def _approximate(corners: Sequence[Model], methods: Sequence[str]) -> Warnings:
    """A warning if the map's first curve, which `region` uses, is only approximate."""
    if methods[0] != "decomposition" or all(
        catalog.BOUNDED.takes(model)
        or catalog.GIVING_UP.takes(model)
        or (not model._gives_up and decomposed_limit_is_exact(as_network(model)._flat))
        for model in corners
    ):
        return ()
    finding = "the boundary rests on the decomposition, and the true one may be far from it"
    return (ResultWarning(WarningKind.APPROXIMATION, finding, advice='the method "auto" can tell'),)


def _values(parameter: Parameter, given: Any) -> Floats:
    path = parameter.path
    values = check.numbers(axis_values(path, given, parameter.is_whole), path, (1,))
    check.count(values.size, f"the number of values of {path}", _MOST_VALUES)
    return values


def _search(
    model: Model,
    path: str,
    values: Floats,
    span: SearchRange,
    method: str,
    options: tuple[int, int, float],
) -> Floats:
    """Search the columns at these values. Returns a row for each field of `Crossing`.

    Unless a closed form applies, `values` must hold a single value.
    """
    if boundary.has_formula(model, (path, span.path), method):
        found = boundary.by_formula(model, path, values, span, method)
    elif method == RECOVERY:
        column = model.with_values({path: values[0]})
        found = boundary.by_goodput(column, span, *options)
    elif method == "simulation":
        seed = [options[0], int(values.view(np.uint64)[0])]
        found = boundary.by_simulation(
            model.with_values({path: values[0]}), span, seed, *options[1:]
        )
    else:
        found = boundary.by_criterion(model.with_values({path: values[0]}), span, method)
    return np.array([np.broadcast_to(part, values.size) for part in found], np.float64)
