"""`solve`: a model's steady state, calculated by its default method or the one asked for."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from typing import Any, overload

from fastqn import _checks as check
from fastqn._dispatch.model_notes import model_warnings
from fastqn._engines import catalog
from fastqn._engines.declaration import Engine, first_that_takes
from fastqn._errors import InputError
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model, require_model
from fastqn._models.network import Network, NetworkCase
from fastqn._models.tandem import Tandem
from fastqn._results.network import Solution
from fastqn._results.sources import SourceSolution

# Each engine's module and function. The function's parameters are the method's options.
_SOLVERS: dict[Engine, str] = {
    catalog.TANDEM_FIXED_POINT: "_engines.tandem.solution:solve_fixed_point",
    catalog.DECOMPOSITION: "_engines.decomposition.solution:solve_decomposed",
    catalog.MEAN_VALUES: "_engines.tandem.solution:solve_mean_values",
    catalog.REFINED: "_engines.refined.solution:solve_refined",
    catalog.TWO_QUEUES: "_engines.tandem.solution:solve_exactly",
    catalog.ONE_SERVER: "_engines.one_server.solution:solve_one_server",
    catalog.ERLANG_CHAIN: "_dispatch.chain:solve_exact",
    catalog.EXACT_CHAIN: "_dispatch.chain:solve_exact",
    catalog.SOURCE_CHAIN: "_engines.finite_source.solution:solve_sources",
    catalog.AUTO: "_dispatch.auto:solve_auto",
}
_METHODS_BY_KIND: dict[type[Model], list[str]] = {}


def clean_method(model: Model, method: str | None) -> str:
    """Check that this kind of model has the method, and return it. None gives the default."""
    if (kind := type(require_model(model))) not in _METHODS_BY_KIND:
        _METHODS_BY_KIND[kind] = catalog.methods_of("solve", model)
    known = _METHODS_BY_KIND[kind]
    return known[0] if method is None else check.one_of(method, "method", known)


@overload
def solve(model: FiniteSource, method: str | None = None, **options: Any) -> SourceSolution: ...
@overload
def solve(model: Tandem, method: str | None = None, **options: Any) -> Any: ...
@overload
def solve(model: Network | NetworkCase, method: str | None = None, **options: Any) -> Solution: ...
@overload
def solve(model: Model, method: str | None = None, **options: Any) -> Any: ...
def solve(model: Model, method: str | None = None, **options: Any) -> Any:
    """The steady state of a model.

    Args:
        model: The model.
        method: "decomposition" (Vinarskiy 2017, 2018), the default for networks, takes the flow
            into each node to be Poisson. It is an approximation, and the result's `warnings` say
            which measures it may have wrong. "refined" stays closer under congestion, for
            one class with an orbit. "exact" solves the Markov chain itself, if it is small enough.
            For a tandem, "mean-value" takes fixed blocking probabilities. All of these need
            exponential times, with few exceptions. "auto" takes any model, and uses the cheapest of
            a closed form, the chain and simulation that reaches a given precision.
        **options: Those of the method, which refuses any other. Every method takes `progress`, and
            `seed` is allowed whenever no method is named.

    Options of the decomposition:
        algorithm: "newton", or the paper's "substitution", which takes one class only and is
            slow near the load limit. With classes, giving up or a sharing policy, Anderson's
            quasi-Newton method takes the place of Newton's.
        tolerance: The relative error allowed in the offered rates (1e-10).
        max_iterations: By default 500 for Newton and a million for substitution.
        history: Keep every iteration's offered rates, in `convergence.history`.
        check_uniqueness: Solve again from a full network, and say in `convergence.unique` and the
            warnings whether the answer differs. With several classes it can.

    Options of "auto":
        precision: The relative error allowed (0.01).
        precision_of: The measure that must be that precise; "sojourn_time" by default.
        quantiles: The probabilities at which to give quantiles of the sojourn and waiting times.
            `precision_of` can then be one, such as "quantiles.1.waiting_time".
        customers: The most to simulate; by default about a minute's worth.
        seed, n_jobs, progress: As for `simulate`, except that the default seed is fixed.

    Options of the others:
        tolerance: For "exact" with a classical orbit, the relative error allowed from truncating
            the orbit.
        blocking: For "mean-value", each stage's blocking probability; by default the exact ones.

    Raises:
        OverloadError: The arrival rate is not below the load limit.
        ConvergenceError: The answer was not reached.
    """
    given, method = method, clean_method(model, method)
    notes, model = model_warnings(model), model._simplified()
    engine = catalog.select(model, "solve", method)
    if options:
        options = needed_options(model, given, options)
    if model._is_empty:
        from fastqn._dispatch.empty import empty_solution

        return empty_solution(model, method, options.get("precision_of"), options.get("quantiles"))
    found = _solver(engine)(model, **options)
    notes = tuple(note for note in notes if note not in found.warnings)
    return found._with(warnings=found.warnings + notes) if notes else found


@cache
def _solver(engine: Engine) -> Callable[..., Any]:
    module, _, name = _SOLVERS[engine].partition(":")
    solver: Callable[..., Any] = getattr(import_module(f"fastqn.{module}"), name)
    return solver


@cache
def _options_of(engine: Engine) -> list[str]:
    return list(inspect.signature(_solver(engine)).parameters)[1:]


def needed_options(model: Model, method: str | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that the method has. Any other is refused, but for `progress` and `seed`.

    A caller who names no method cannot know whether a seed will be needed.
    """
    engines = catalog.engines_of("solve", chosen := clean_method(model, method))
    known = _options_of(
        first_that_takes(engines, model) or next(each for each in engines if each.knows_kind(model))
    )
    for option in options.keys() - known:
        if option == "seed" and method is None:
            check.seed(options[option])
        elif option != "progress":
            advice = check.suggestion(option, known) if known else "it takes none"
            if option == "quantiles":
                advice = 'use the method "auto", or simulate'
            raise InputError(f'{option} is no option of the method "{chosen}"; {advice}')
    return {option: value for option, value in options.items() if option in known}
