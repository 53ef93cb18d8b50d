"""`solve` for a tandem."""

from functools import partial
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._engines import catalog
from fastqn._engines.decomposition.solution import solve_decomposed
from fastqn._engines.steady_flows import NoDistributions, SteadyFlows, measures_of
from fastqn._engines.tandem.mean_values import Journey, passing, tandem_orbit_wait
from fastqn._engines.tandem.two_queues import two_queues
from fastqn._errors import InputError
from fastqn._models.tandem import Tandem
from fastqn._results.auto import fields_for
from fastqn._results.deferred import Deferred
from fastqn._results.network import Convergence, Solution
from fastqn._results.tandem import TandemSolution
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings, untrusted
from fastqn.kernels.arrays import Floats
from fastqn.kernels.outcomes import TIME_BOUND


def solve_fixed_point(
    model: Tandem,
    algorithm: str = "newton",
    tolerance: float = check.TOLERANCE,
    max_iterations: int | None = None,
    history: bool = False,
    check_uniqueness: bool = False,
) -> Solution:
    """The paper's fixed-point approximation, which is the decomposition of the tandem's network."""
    found = solve_decomposed(model, algorithm, tolerance, max_iterations, history, check_uniqueness)
    if model.orbit is None:
        return found
    journey = Journey(model, found.nodes.blocking)
    kept = fields_for(Solution, found)
    return TandemSolution(**kept, sojourn_time_variance=journey.variance, _journey=journey)


def solve_exactly(
    model: Tandem,
    tolerance: float = check.TOLERANCE,
    quantiles: Any = None,
    progress: bool = True,
) -> Solution:
    """The closed form for two queues where it applies, and otherwise the exact Markov chain."""
    from fastqn._engines.exact.distributions import ChainDistributions
    from fastqn._engines.exact.solution import solve_within

    tolerance = check.tolerance(tolerance)
    if (
        quantiles is not None
        or not catalog.TWO_QUEUES.takes(model)
        or (flows := two_queues(model)) is None
    ):
        catalog.require(model, catalog.EXACT_CHAIN)
        return solve_within(model, tolerance, quantiles=quantiles, progress=progress)
    measures = measures_of(model._network, flows)
    error = abs(
        measures["retrials_per_customer"]
        + 1
        - measures["nodes"].offered_rate[0] / model.arrival_rate
    )
    measures["waiting_time"] = Deferred(partial(_wait_by_chain, model, tolerance))
    return Solution(
        method="exact",
        warnings=(),
        **measures,
        convergence=Convergence(algorithm="closed form", iterations=0, error=float(error)),
        _distributions=ChainDistributions(model._network._names, model._network._flat, tolerance),
    )


def _wait_by_chain(model: Tandem, tolerance: float) -> float | None:
    from fastqn._engines.exact.solution import solve_within

    return solve_within(model, tolerance).waiting_time


def clean_blocking(model: Tandem, blocking: Any) -> Floats:
    """Check the user's blocking probabilities, and return one for each stage."""
    given = check.numbers(blocking, "blocking", (0, 1))
    if given.ndim:
        check.same_length(given, "blocking", len(model.service_rates), "stage")
    check.require((given >= 0) & (given < 1), given, "blocking", "at least 0 and below 1")
    if passing(chances := np.full(len(model.service_rates), given))[0] < 1e-100:
        raise InputError("blocking lets almost no customer through; lower it")
    return chances


def _orbit_warnings(model: Tandem, measures: dict[str, Any], exact: Solution | None) -> Warnings:
    """A warning if the wait in a constant-rate orbit, which is taken as M/M/1, may matter.

    Every other mean follows exactly from the blocking probabilities.
    """
    if exact is not None:
        error = measures["sojourn_time"] / exact.sojourn_time - 1
        cause = f"the exact sojourn time is {exact.sojourn_time:.4g}"
    else:
        error = (
            (model._retrial_policy == "constant") * measures["orbit_size"] / measures["mean_number"]
        )
        cause = f"the constant-rate orbit holds {error:.0%} of all customers, and may hold far more"
    doubtful = (
        "sojourn_time",
        "delivered_time",
        "waiting_time",
        "mean_number",
        "orbit_size",
        "sojourn_time_variance",
    )
    return (untrusted(cause, doubtful),) if abs(error) > TIME_BOUND else ()


def solve_mean_values(model: Tandem, blocking: Any = None) -> TandemSolution:
    """Mean value analysis at the given blocking probabilities, or by default at the exact ones."""
    exact = solve_exactly(model) if blocking is None else None
    how = "given blocking" if exact is None else "exact blocking"
    blocking = clean_blocking(model, blocking if exact is None else exact.nodes.blocking)
    journey = Journey(model, blocking)
    offered = model.arrival_rate / passing(blocking)
    blocked, busy = offered[:-1] * blocking, offered[1:] / np.asarray(model.service_rates)
    flows = SteadyFlows(blocked, busy, busy, blocked.sum() * tandem_orbit_wait(model, blocking))
    measures = measures_of(model._network, flows)
    overloaded = np.flatnonzero(busy > np.asarray(model.servers))[:1]
    return TandemSolution(
        method="mean-value",
        warnings=_orbit_warnings(model, measures, exact)
        + tuple(
            ResultWarning(
                WarningKind.INCONSISTENT,
                f"at these blocking probabilities stage {stage} keeps {busy[stage]:.3g} servers "
                "busy, more than it has",
                EVERY_MEASURE,
            )
            for stage in overloaded
        ),
        **measures,
        convergence=Convergence(algorithm=how, iterations=0, error=0.0),
        _distributions=NoDistributions("mean-value"),
        sojourn_time_variance=journey.variance,
        _journey=journey,
    )
