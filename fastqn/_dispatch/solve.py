"""`solve`: a model's measures by calculation, by the method that suits it or the one asked for."""

import inspect
from collections.abc import Callable, Iterable
from functools import cache
from importlib import import_module
from typing import Any, overload

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model, require_model
from fastqn._models.network import Network, NetworkCase
from fastqn._models.tandem import Tandem
from fastqn._results.network import Solution
from fastqn._results.sources import SourceSolution

# For each kind of model, its methods' modules and functions; the first is its default.
_SOLVERS: dict[type[Model], dict[str, str]] = {
    FiniteSource: {"exact": "_engines.finite_source.solution:solve_sources"},
    Tandem: {
        "decomposition": "_engines.tandem.solution:solve_fixed_point",
        "mean-value": "_engines.tandem.solution:solve_mean_values",
        "refined": "_engines.refined.solution:solve_refined",
        "exact": "_engines.tandem.solution:solve_exactly",
    },
    Model: {
        "decomposition": "_engines.decomposition.solution:solve_decomposed",
        "refined": "_engines.refined.solution:solve_refined",
        "exact": "_engines.exact.solution:solve_exact",
    },
}


def methods(model: Model) -> dict[str, str]:
    return next(known for kind, known in _SOLVERS.items() if isinstance(model, kind))


def clean_method(model: Model, method: str | None) -> str:
    known = methods(require_model(model))
    return next(iter(known)) if method is None else check.one_of(method, "method", known)


@overload
def solve(model: FiniteSource, method: str | None = None) -> SourceSolution: ...
@overload
def solve(model: Tandem, method: str | None = None, **options: Any) -> Any: ...
@overload
def solve(model: Network | NetworkCase, method: str | None = None, **options: Any) -> Solution: ...
@overload
def solve(model: Model, method: str | None = None, **options: Any) -> Any: ...
def solve(model: Model, method: str | None = None, **options: Any) -> Any:
    """The steady state of a model whose times are exponential.

    Args:
        model: The model.
        method: "decomposition" (Vinarskiy 2017, 2018), the default for networks, takes the flow
            into each node to be Poisson. It is an approximation, and the result's `warnings` say
            when the network is too congested for it. "refined" stays closer under congestion, for
            one class with an orbit. "exact" solves the Markov chain itself, if it is small enough.
            For a tandem, "mean-value" takes fixed blocking probabilities.
        **options: Those of the method, which refuses any other.

    Options of the decomposition:
        algorithm: "newton", or the paper's "substitution", which takes one class only and is
            slow near the load limit.
        tolerance: The relative error allowed in the offered rates (1e-10).
        max_iterations: By default 500 for Newton and a million for substitution.
        history: Keep every iteration's offered rates, in `convergence.history`.
        check_uniqueness: Solve again from a full network, and say in `convergence.unique` and the
            warnings whether the answer differs. With several classes it can.

    Options of the others:
        tolerance: For "exact" with a classical orbit, the relative error allowed for cutting it.
        blocking: For "mean-value", each stage's blocking probability; by default the exact ones.

    Raises:
        OverloadError: The arrival rate is not below the load limit.
        ConvergenceError: The answer was not reached.
    """
    return solver_for(model, clean_method(model, method), options)(model, **options)


@cache
def _options_of(solver: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(solver).parameters)[1:]


def solver_for(model: Model, method: str, options: Iterable[str]) -> Callable[..., Any]:
    """The method's function, if it takes all these options."""
    module, _, name = methods(model)[method].partition(":")
    solver: Callable[..., Any] = getattr(import_module(f"fastqn.{module}"), name)
    known = _options_of(solver)
    for option in options:
        if option not in known:
            advice = check.suggestion(option, known) if known else "it takes none"
            raise InputError(f'{option} is no option of the method "{method}"; {advice}')
    return solver
