"""The best order of a tandem's stages, and the best split of its capacity.

See sections 5 and 8 of Avrachenkov and Yechiali (2010).
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._dispatch.solve import clean_method, solve
from fastqn._engines import catalog
from fastqn._engines.tandem.mean_values import orbit_visits, passing, tandem_orbit_wait
from fastqn._engines.tandem.solution import clean_blocking
from fastqn._errors import ConvergenceError, InputError, OverloadError
from fastqn._models.tandem import Tandem
from fastqn.kernels.arrays import Floats

_MOST_STAGES_TO_PERMUTE = 6


def lemma_blocking(loads: Floats) -> Floats | None:
    """The fixed point's blocking probabilities for single servers with loads λ/μ, in closed form.

    This is the paper's Lemma 1. Returns None unless the loads sum to less than 1.
    """
    later = np.append(loads[::-1].cumsum()[::-1], 0.0)
    return loads / (1 - later[1:]) if later[0] < 1 else None


def _checked(model: Tandem, method: str | None, blocking: Any) -> tuple[str, Floats | None]:
    """Check the arguments. Returns the method, and the fixed blocking probabilities if any."""
    if not isinstance(model, Tandem):
        raise InputError(f"model must be a Tandem; found {type(model).__name__}")
    if model.orbit is None:
        raise InputError("orbit is missing; the paper's methods for a tandem need one")
    if blocking is None:
        catalog.select(model, "solve", method := clean_method(model, method))
        return method, None
    catalog.require(model, catalog.FIXED_BLOCKING)
    if method not in (None, "mean-value"):
        raise InputError(f'blocking is no option of the method "{method}"; give one or the other')
    return "mean-value", clean_blocking(model, blocking)


def _has_closed_form(model: Tandem, method: str) -> bool:
    return method == "decomposition" and catalog.LEMMA_BLOCKING.takes(model)


def _sojourn_time(model: Tandem, method: str, values: dict[str, Any], progress: bool) -> float:
    try:
        return float(solve(model.with_values(values), method, progress=progress).sojourn_time)
    except OverloadError:
        return math.inf


def best_order(
    model: Tandem, method: str | None = None, *, blocking: Any = None, progress: bool = True
) -> tuple[int, ...]:
    """The positions of a tandem's stages, in the order with the least mean sojourn time.

    With fixed `blocking` probabilities p, the stages are sorted by increasing (1 − p) / (p μ). For
    the decomposition with single servers, the slowest comes first. Otherwise every order is solved
    by `method`, which limits the tandem to six stages.
    """
    method, fixed = _checked(model, method, blocking)
    rates, servers = np.asarray(model.service_rates), np.asarray(model.servers)
    if fixed is not None or _has_closed_form(model, method):
        index = rates if fixed is None else -rates * fixed / (1 - fixed)
        return tuple(np.argsort(index, kind="stable").tolist())
    check.count(rates.size, "the stages, whose every order must be tried,", _MOST_STAGES_TO_PERMUTE)

    def time(order: Sequence[int]) -> float:
        values = {"service_rates": rates[list(order)], "servers": servers[list(order)]}
        laws = [model._services[stage] for stage in order]
        return float(f"{_sojourn_time(model, method, values | {'service': laws}, progress):.9g}")

    if time(best := min(itertools.permutations(range(rates.size)), key=time)) == math.inf:
        # Every order is overloaded, so let `solve` raise its OverloadError.
        solve(model, method)
    return best


def allocate_capacity(
    model: Tandem,
    total: float | None = None,
    method: str | None = None,
    *,
    blocking: Any = None,
    progress: bool = True,
) -> Tandem:
    """The tandem whose service rates sum to `total` and give the least mean sojourn time.

    `total` is by default their present sum. With fixed `blocking` probabilities the answer is in
    closed form (section 8.1). Otherwise `method` recomputes the blocking for each set of rates that
    is tried (section 8.2).
    """
    method, fixed = _checked(model, method, blocking)
    total = float(np.sum(model.service_rates)) if total is None else check.rate(total, "total")

    def rates(shares: Floats) -> Floats:
        return np.asarray(total * shares / shares.sum())

    def time(shares: Floats) -> float:
        if not _has_closed_form(model, method):
            return _sojourn_time(model, method, {"service_rates": rates(shares)}, progress)
        if (chances := lemma_blocking(model.arrival_rate / rates(shares))) is None:
            return math.inf
        served = (1 / (rates(shares) * passing(chances)[1:])).sum()
        return float(served + orbit_visits(chances)[-1] * tandem_orbit_wait(model, chances))

    if fixed is not None:
        return model.with_values({"service_rates": rates(passing(fixed)[1:] ** -0.5)})
    starts = [np.asarray(model.service_rates), *(np.power(model.servers, -p) for p in (1.0, 0.5))]
    if time(start := min(starts, key=time)) == math.inf:
        # Every starting point is overloaded, so let `solve` raise its OverloadError.
        solve(model.with_values({"service_rates": rates(starts[1])}), method)
    return model.with_values({"service_rates": rates(_best_shares(time, start))})


def _best_shares(time: Callable[[Floats], float], start: Floats) -> Floats:
    from scipy.optimize import minimize

    scale = time(start)

    def loss(logs: Floats) -> float:
        # Minimize −1 / time, which unlike the time stays finite at the load limit and beyond.
        return -scale / time(start * np.exp(np.append(0.0, logs.clip(-30, 30))))

    if start.size == 1:
        return start
    found: Any = minimize(loss, np.zeros(start.size - 1), jac="3-point", options={"gtol": 1e-8})
    if np.abs(found.jac).max() > 1e-4:
        raise ConvergenceError("the best allocation was not found; try a larger total")
    return np.asarray(start * np.exp(np.append(0.0, found.x)))
