"""`stability`: whether a model has a steady state, and its load limit."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fastqn import _checks as check
from fastqn._dispatch import auto_defaults
from fastqn._dispatch.model_notes import model_warnings
from fastqn._engines import catalog
from fastqn._engines.margins import LEAST_MARGIN, load_limit
from fastqn._engines.stability import single_queue
from fastqn._engines.stability.criteria import (
    criterion,
    default_method,
    renewed_fields,
    small_chain,
)
from fastqn._engines.stability.with_failures import failure_fields, wastes_work
from fastqn._errors import ConvergenceError, InputError
from fastqn._models.failures import orbit_is_bounded
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model, require_model
from fastqn._models.network import as_network
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._results.stability import Stability
from fastqn._results.warnings import ResultWarning, WarningKind

METHODS = ("decomposition", "exact", "nbu", "simulation", "auto")
PRECISION = 0.005


def stability(
    model: Model,
    method: str | None = None,
    *,
    customers: int | None = None,
    precision: float | None = None,
    precision_of: str | None = None,
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> Stability:
    """Whether a model has a steady state, and the largest arrival rate at which it would.

    That rate, the load limit, is found by taking the orbit to be infinitely large. A classical
    orbit then keeps full every node that retrials enter, and a constant-rate orbit retries without
    pause. The limit is the arrival rate that equals the throughput in that state. A model that
    loses blocked customers, or has finitely many customers, is stable at any load.

    So is one whose customers all give up in the end. If its attempts time out, wasted work can
    still keep the goodput down, and `recovery_rate` is the load below which it cannot.

    Args:
        model: The model.
        method: "decomposition", which also finds the bottlenecks; "exact"; "nbu", a sufficient
            condition; "simulation"; or "auto", the cheapest of them that gives the true limit. By
            default a `RetrialQueue` uses the first of "exact", "nbu" and "simulation" that applies
            and reaches a verdict. A network uses the exact chain if it is small, and otherwise the
            decomposition, or simulation if its distributions rule that out.
        customers: For simulation, the most arrivals and retrials in one run (20 million).
        precision: For simulation, the relative half-width wanted of the limit (0.005, or 0.01 for
            "auto").
        precision_of: The measure that must be that precise, which can only be "max_arrival_rate".
        seed, n_jobs, progress: As for `simulate`, except that "auto" has a fixed default seed.
    """
    auto, model = method == "auto", require_model(model)
    catalog.require(model, catalog.AUTO)
    notes, model = model_warnings(model), model._simplified()
    if model._is_empty:
        # The limit does not depend on the load, so any light one will do.
        network = as_network(model)
        path = "classes.arrival_rate" if network.classes else "arrival_rate"
        light = model.with_values({path: 1e-6 * float(network._flat.nodes.service_rate.min())})
        same: dict[str, Any] = {"customers": customers, "precision": precision, "seed": seed}
        found = stability(light, method, **same, n_jobs=n_jobs, progress=progress)
        return replace(found, arrival_rate=0.0)
    chosen = default_method(model, not auto) if method is None or auto else method
    check.one_of(chosen, "method", METHODS)
    given = {"customers": customers, "precision": precision, "seed": seed}
    options = simulation_options(**given, auto=auto)
    n_jobs = check.jobs(n_jobs)
    if precision_of is not None:
        check.one_of(precision_of, "precision_of", ["max_arrival_rate"])
    if method is None:
        # The caller cannot know whether the method that is chosen needs a seed.
        del given["seed"]
    if not auto and (method is not None or not may_be_simulated(model)):
        require_unused(given, chosen == "simulation")
    found = _decide(
        require_model(model), chosen, method is None or auto, (*options, n_jobs, progress)
    )
    unused = [name for name, value in given.items() if value is not None and found.seed is None]
    if method not in (None, found.method):
        unused.insert(0, f'the method "{method}"')
    if unused and not auto:
        finding = f"not needed: {', '.join(unused)}, since {found.criterion} decides"
        notes += (ResultWarning(WarningKind.UNUSED_OPTION, finding),)
    return replace(found, warnings=found.warnings + notes, retrial_policy=model._retrial_policy)


def _decomposed(model: Model) -> Stability:
    from fastqn._engines.decomposition.load_limit import decomposed_stability

    catalog.require(model, catalog.DECOMPOSED_LIMIT)
    return decomposed_stability(as_network(model))


def _exact_with_bottlenecks(model: Model) -> Stability:
    """A small network's true limits, with the decomposition's account of its nodes."""
    decomposed, found, chain = _decomposed(model), _analytic(model, "exact"), small_chain(model)
    assert chain is not None
    found |= {"recovery_rate": found["max_arrival_rate"], "max_throughput": chain.flood()}
    return replace(
        decomposed,
        method="exact",
        warnings=(),
        decomposition_limit=decomposed.max_arrival_rate,
        **found,
    )


def _with_recovery(model: Model, method: str) -> Stability:
    """An exact limit, which is the recovery rate too unless retrials can lower the goodput."""
    found: dict[str, Any] = _analytic(model, method) | {"drain_rate": None}
    if wastes_work(model):
        finding = "whether a retry storm would drain is not known by this method"
        found["warnings"] = (
            ResultWarning(WarningKind.UNDECIDED, finding, advice='use "simulation"'),
        )
    else:
        found["recovery_rate"] = found["max_arrival_rate"]
    return Stability(method=method, arrival_rate=as_network(model)._total_rate, **found)


def _decide(model: Model, method: str, by_default: bool, simulation: Any) -> Stability:
    """`by_default` says that the user did not name this method, so others may add to its result."""
    unlimited = isinstance(model, FiniteSource) or (
        model._gives_up and orbit_is_bounded(as_network(model)._flat.retries)
    )
    if method == "decomposition" and not unlimited:
        return _decomposed(model)
    if catalog.GOODPUT_CURVE.takes(model):
        if method == "simulation":
            fields = failure_fields(model, *simulation)
            return Stability(method=method, arrival_rate=as_network(model)._total_rate, **fields)
        return _with_recovery(model, method)
    network = not isinstance(model, RetrialQueue) and catalog.DECOMPOSED_LIMIT.takes(model)
    if method == "exact" and by_default and network:
        return _exact_with_bottlenecks(model)
    if catalog.BOUNDED.takes(model):
        name = catalog.BOUNDED.name
        return Stability(
            method="exact", stable=True, basis="exact", criterion=name, max_arrival_rate=math.inf
        )
    found = {} if method == "simulation" else _analytic(model, method)
    if method == "simulation" or (by_default and found["stable"] is None):
        from fastqn._engines.stability.simulated import simulated_fields

        method, found = "simulation", simulated_fields(model, *simulation)
    rate = as_network(model)._total_rate
    return Stability(method=method, arrival_rate=rate, **(_comparison_fields(model) | found))


def simulation_options(
    customers: Any, precision: Any, seed: Any, auto: bool = False
) -> tuple[int, int, float]:
    """Check the options and fill in defaults. Returns the seed, customer limit and precision."""
    most = check.count(20_000_000 if customers is None else customers, "customers", 10**14, 1000)
    if auto:
        seed, precision = auto_defaults.seed(seed), auto_defaults.precision(precision)
    return check.seed(seed), most, check.precision(PRECISION if precision is None else precision)


def may_be_simulated(model: Model) -> bool:
    """Whether the caller cannot tell that the default method will not need simulation's options."""
    return isinstance(model, RetrialQueue) or model._gives_up or bool(model._general_times())


def require_unused(options: Mapping[str, Any], simulated: bool) -> None:
    """Refuse any of these simulation options that is set when nothing will be simulated."""
    for name, value in options.items():
        if value is not None and not simulated:
            raise InputError(f'{name} is an option of the method "simulation" only')


def _analytic(model: Model, method: str) -> dict[str, Any]:
    """The fields of a `Stability` result, from the criterion of the method "exact" or "nbu"."""
    test, rate = criterion(model, method), as_network(model)._total_rate
    margin, sufficient = test.margin(rate), method == "nbu"
    found: dict[str, Any] = {
        "stable": margin > LEAST_MARGIN or (None if sufficient else False),
        "basis": "sufficient" if sufficient else "exact",
        "criterion": test.name,
        "max_arrival_rate": test.limit() if test.limit else load_limit(test.margin, rate),
        "drain_rate": None if sufficient else rate * margin,
    }
    further = test.fields(rate, margin) if test.fields else {}
    return found | {name: float(value) for name, value in further.items()}


def _comparison_fields(model: Model) -> dict[str, Any]:
    """Values from other methods, which the result reports for comparison.

    For a network, this is the decomposition's load limit. For a retrial queue, it is the
    `renewed_...` fields and `nbu_bound` of `Stability` (equations 12, 13 and 16).
    """
    try:
        if not isinstance(model, RetrialQueue):
            if not catalog.DECOMPOSED_LIMIT.takes(model):
                return {}
            return {"decomposition_limit": math.exp(criterion(model, "decomposition").margin(1.0))}
        if not catalog.RENEWED_SERVER.takes(model):
            return {}
        gaps = single_queue.InterarrivalTimes(model.interarrival)
    except ConvergenceError:
        return {}
    rates = single_queue.QueueRates(model.arrival_rate, model.service_rate, model.retrial_rate)
    return {name: float(value) for name, value in renewed_fields(gaps, rates).items()}
