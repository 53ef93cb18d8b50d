"""`solve` by the method "auto": the cheapest route that can vouch for a precision.

Costs are compared as estimated work, never as measured time, so the route and the answer are the
same on every machine. Neither cost is known in advance: a simulation learns its warm-up and its
variance as it runs, and a chain the length of its orbit. So the two take turns. The chain is
offered a multiple of what the simulation is about to have cost, and the first to finish answers.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._dispatch import auto_defaults
from fastqn._dispatch.empty import empty_solution
from fastqn._dispatch.quantile_options import chosen_quantiles
from fastqn._dispatch.simulated_means import solved_levels
from fastqn._engines import catalog
from fastqn._engines.margins import require_margin
from fastqn._engines.stability.criteria import small_chain
from fastqn._errors import ConvergenceError, InputError, located
from fastqn._models.failures import can_lose
from fastqn._models.features import Feature
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.tandem import Tandem
from fastqn._models.usage import usable_servers
from fastqn._results.auto import (
    CHAIN,
    CLOSED_FORM,
    SIMULATION,
    AutoSolution,
    AutoSourceSolution,
    fields_for,
    means_of,
)
from fastqn._results.base import held
from fastqn._results.deferred import Deferred
from fastqn._results.selection import (
    MeasurePath,
    choose_measures,
    level_sizes,
    quantile_measures,
    shared_measures,
)
from fastqn._results.waiting import starters_are_delivered
from fastqn._results.warnings import ResultWarning, WarningKind

# A 95% interval covers slightly less often than that in practice. The stated error is this many
# times its half-width, so that it holds at least 95% of the time.
SAFETY = 1.2
# Work is counted as in `exact.orbits`. Where one exact answer stands for many runs, as in a design,
# a chain that takes less than the first is always preferred. No route gets more than the second.
_CHEAP, _MOST_WORK = 2e8, 6e10
# The chain's first budget is that of a few of the shortest simulations. Later it is offered
# _PREFERENCE times the simulation's work, since it gives more, whenever that has grown by _GROWTH.
_FIRST_WORK, _PREFERENCE, _GROWTH = 4e7, 2.0, 2.5
_WORK_PER_EVENT = 20
_FEWEST_CUSTOMERS, _MOST_CUSTOMERS = 10**6, 10**10
# Below this probability, splitting is faster than plain simulation.
RARE_BELOW = 1e-4


def solve_auto(
    model: Model,
    precision: float | None = None,
    precision_of: str | None = None,
    customers: int | None = None,
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool = True,
    quantiles: Sequence[float] | None = None,
) -> Any:
    routes = Routes(model, precision, precision_of, customers, seed, n_jobs, progress, quantiles)
    return routes.by_cheapest()


class _Solved(Exception):  # noqa: N818
    """Ends a simulation that the exact route has overtaken. Its argument is the answer."""


def _events(model: Model) -> tuple[float, float]:
    """Roughly, the events that a simulation takes for each customer, and to warm up."""
    if isinstance(model, FiniteSource):
        return 5.0, 0.0
    flat = as_network(model)._flat
    arrivals, retrials = float(flat.traffic.arrival_rate.sum()), float(flat.retries.rate[0])
    rate = arrivals + retrials + float(usable_servers(flat) @ flat.nodes.service_rate)
    slowest = min(float(flat.nodes.service_rate.min()), retrials or math.inf)
    return rate / arrivals, 200 * rate / slowest


class Routes:
    """The ways to answer one request. The arguments are those of `solve_auto`."""

    def __init__(
        self,
        model: Model,
        precision: float | None = None,
        precision_of: str | None = None,
        customers: int | None = None,
        seed: int | None = None,
        n_jobs: int = 1,
        progress: bool = True,
        quantiles: Sequence[float] | None = None,
    ) -> None:
        self._model, self.precision = model, auto_defaults.precision(precision)
        self._path = "sojourn_time" if precision_of is None else precision_of
        self._quantiles: Any = chosen_quantiles(False, quantiles, precision_of)
        offered, sizes = dict(shared_measures(model)), level_sizes(model)
        if self._quantiles is not None:
            offered["quantiles"], sizes["quantiles"] = (
                quantile_measures(model),
                self._quantiles.size,
            )
        with located("precision_of: "):
            chosen = choose_measures([self._path], offered, model, sizes)
        if self._path not in chosen:
            raise InputError(f"precision_of must be one measure; found {check.shown(self._path)}")
        self._measure: MeasurePath = chosen[self._path]
        self._running: dict[str, Any] = {
            "seed": auto_defaults.seed(seed),
            "n_jobs": check.jobs(n_jobs),
            "progress": progress,
        }
        each, warm_up = _events(model)
        self.expected_customers = round(
            min(max(200 / self.precision**2, _FEWEST_CUSTOMERS), _MOST_CUSTOMERS)
        )
        self.expected_work = _WORK_PER_EVENT * (each * self.expected_customers / 4 + warm_up)
        most = round(
            min(max(_MOST_WORK / (_WORK_PER_EVENT * each), _FEWEST_CUSTOMERS), _MOST_CUSTOMERS)
        )
        self.most_customers = (
            most if customers is None else check.count(customers, "customers", 10**14)
        )
        self._customers, self._tried, self._spent = customers, 0.0, 0.0

    def by_cheapest(self) -> Any:
        """The answer by whichever route reaches the precision first."""
        if (exact := self._within(_FIRST_WORK)) is not None:
            return exact
        # A short run shows whether the measure is rare.
        short = min(self.expected_customers, self.most_customers)
        try:
            if self.can_split and short < self.most_customers:
                with suppress(ConvergenceError):
                    if (found := self._race(short)).error <= self.precision:
                        return found
                    if self.is_rare(found):
                        return self._within(math.inf) or self.by_splitting(self.precision)
            found = self._race(self.most_customers)
        except _Solved as solved:
            return solved.args[0]
        except ConvergenceError:
            if (exact := self._within(math.inf)) is None:
                raise
            return exact
        if found.error <= self.precision:
            return found
        return self._within(self.expected_work if self._customers else math.inf) or found

    def _race(self, customers: int) -> Any:
        """Simulate to the precision, or raise `_Solved` once the chain has proved cheaper."""
        before = self._spent

        def offer(work: float) -> None:
            self._spent = before + work
            self._require_margin(budget := _PREFERENCE * self._spent)
            if (exact := self._within(budget)) is not None:
                raise _Solved(exact)

        return self._simulated(self._to_precision(customers), self.precision, offer)

    def exactly(self, budget: float) -> Any:
        """The answer by a closed form, or by a chain within the budget of work; or else None."""
        return self._within(max(budget, _CHEAP))

    def _within(self, budget: float) -> Any:
        if self._model._is_empty:
            return empty_solution(self._model, "auto", self._path, self._quantiles)
        if budget < _GROWTH * self._tried or self._tried == (budget := min(budget, _MOST_WORK)):
            return None
        self._tried, tolerance = budget, min(self.precision / 10, 1e-7)
        progress, name = self._running["progress"], self._measure.name
        try:
            asked = name if self._measure.level in ("", "classes") else None
            found = _solve_exactly(self._model, tolerance, budget, progress, self._quantiles, asked)
            # A deferred measure may turn out to be too costly only when it is read.
            if found is None or np.isnan(self._measure.of(found[1])).all():
                return None
        except (InputError, ConvergenceError):
            return None
        route, solution = found
        if any(
            self._measure._replace(row=None).path in each.measures
            for each in solution.warnings
            if each.kind in (WarningKind.LEFT_OUT, WarningKind.IMPRECISE)
        ):
            return None
        sources = isinstance(self._model, FiniteSource)
        error = solution.residual if sources else solution.convergence.error
        wait = held(solution, "waiting_time")
        if wait is None or (isinstance(wait, Deferred) and not wait.is_known and self._has_routing):
            options = {"precision": self.precision, "customers": self._customers, **self._running}
            later = Deferred(partial(_wait_by_any_route, wait, self._model, options))
            solution = solution._with(waiting_time=later)
        return self._answer(solution, route, max(error, tolerance), None)

    @property
    def _has_routing(self) -> bool:
        return bool(as_network(self._model)._flat.routing.target.size)

    @property
    def can_split(self) -> bool:
        """Whether the measure is one that splitting can estimate in this model."""
        if self._measure.name == "blocking":
            return catalog.SPLITTING.takes(self._model)
        is_loss = self._path == "loss_probability" and catalog.SPLITTING_OF_LOSSES.takes(
            self._model
        )
        return is_loss and can_lose(as_network(self._model)._flat.retries)

    def is_rare(self, found: Any) -> bool:
        """Whether a simulated answer shows that splitting would do better."""
        if not self.can_split:
            return False
        estimate = self._measure.of(found.simulation)
        return bool(np.any((estimate.mean < RARE_BELOW) & (estimate.high > 0)))

    def by_splitting(self, precision: float) -> Any:
        stop = {"precision": max(precision / SAFETY, 1e-6), "rare": self._measure.path}
        return self._simulated({"customers": self._customers, **stop}, precision)

    def by_simulation(self, customers: int, to_precision: bool = True) -> Any:
        """The answer from at most this many customers, or from that many without `to_precision`."""
        if not to_precision:
            return self._simulated({"customers": customers}, None)
        return self._simulated(self._to_precision(customers), self.precision)

    def _to_precision(self, customers: int) -> dict[str, Any]:
        precision = max(self.precision / SAFETY, 1e-6)
        return {"customers": customers, "precision": precision, "precision_of": self._measure.path}

    @cached_property
    def _saturated(self) -> Any:
        """The chain under an endless orbit, until it has shown that the model is stable."""
        return small_chain(self._model)

    def _require_margin(self, budget: float = math.inf) -> None:
        """A simulation that starts empty may never meet the storm that makes the model unstable."""
        if (chain := self._saturated) is not None and chain.work <= budget:
            require_margin(chain.margin, as_network(self._model))
            self._saturated = None

    def _simulated(
        self,
        stop: dict[str, Any],
        precision: float | None,
        watcher: Callable[[float], None] | None = None,
    ) -> Any:
        from fastqn._dispatch.simulate import run_simulation
        from fastqn._engines.simulation.stopping import relative_error

        model = self._model
        # `simulate` looks for a storm in a classical orbit itself, and often rules it out cheaply.
        classical = Feature.CLASSICAL_ORBIT in model._features
        if not (watcher and classical and catalog.STORM_ESTIMATE.takes(model)):
            self._require_margin()
        simulated = run_simulation(
            model, **stop, **self._running, levels=self._quantiles, watcher=watcher
        )
        if simulated.warnings:
            self._require_margin()
        error = SAFETY * relative_error(self._measure.of(simulated))
        warnings = tuple(
            each for each in simulated.warnings if each.kind is not WarningKind.IMPRECISE
        )
        if precision is not None and not error <= precision:
            reached = f"is known to {error:.2g}" if math.isfinite(error) else "was not seen"
            finding = (
                f"{self._path} {reached} in {simulated.customers:,} customers, not to the "
                f"{precision:g} asked for"
            )
            note = ResultWarning(
                WarningKind.IMPRECISE, finding, [self._path], "allow more customers"
            )
            warnings = (note, *warnings)
        found = means_of(simulated) | solved_levels(simulated, error) | {"warnings": warnings}
        return self._answer(SimpleNamespace(**found), SIMULATION, error, simulated)

    def _answer(self, found: Any, route: str, error: float, simulation: Any) -> Any:
        kind: Any = AutoSourceSolution if isinstance(self._model, FiniteSource) else AutoSolution
        own = {"route": route, "error": error, "simulation": simulation}
        return kind(**fields_for(kind, found) | {"method": "auto"}, **own, precision_of=self._path)


def _wait_by_any_route(exact: Deferred | None, model: Model, options: dict[str, Any]) -> Any:
    """The system's `waiting_time`, even if the route that gave the other measures cannot."""
    with suppress(InputError, ConvergenceError):
        if exact and (wait := exact.value()) is not None and not math.isnan(wait):
            return wait
    return solve_auto(model, precision_of="waiting_time", **options).waiting_time


def _solve_exactly(
    model: Model, tolerance: float, budget: float, progress: bool, quantiles: Any, asked: str | None
) -> tuple[str, Any] | None:
    """The route and its solution, or None if the model has no exact route within the budget.

    The budget must also cover the measure `asked` for, of the system or of its classes. Only the
    chain of a network gives `quantiles`, or the waiting time of one with routing.
    """
    if isinstance(model, FiniteSource):
        from fastqn._engines.finite_source.solution import solve_sources, solving_work

        work = solving_work(model)
        return (
            (CHAIN if work else CLOSED_FORM, solve_sources(model, progress))
            if work <= budget and quantiles is None
            else None
        )
    waits = asked == "waiting_time"
    means = quantiles is None and (not waits or starters_are_delivered(as_network(model)._flat))
    if means and catalog.PRODUCT_FORM.takes(model):
        from fastqn._engines.decomposition.solution import solve_decomposed

        return CLOSED_FORM, solve_decomposed(model)
    if means and isinstance(model, Tandem) and catalog.TWO_QUEUES.takes(model):
        from fastqn._engines.tandem.solution import solve_exactly

        found = solve_exactly(model, tolerance)
        return CLOSED_FORM if found.convergence.algorithm == CLOSED_FORM else CHAIN, found
    if means and catalog.ONE_SERVER.takes(model):
        from fastqn._engines.one_server import solution

        found = solution.solve_within(model, tolerance, budget)
        return CLOSED_FORM if found.convergence.algorithm == CLOSED_FORM else CHAIN, found
    if not catalog.EXACT_CHAIN.takes(model):
        return None
    from fastqn._dispatch.chain import solve_chain

    return CHAIN, solve_chain(model, tolerance, budget, quantiles, progress, asked)
