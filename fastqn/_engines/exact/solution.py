"""`solve` by the method "exact", from a network's Markov chain."""

import math
from functools import partial
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._engines import catalog
from fastqn._engines.exact.distributions import (
    ChainDistributions,
    follows_cheaply,
    require_following,
)
from fastqn._engines.exact.listed_orbit import (
    ACCEPTED_ERROR,
    Steady,
    require_least_work,
    steady_state,
)
from fastqn._engines.exact.long_queue import LongLine, is_long_queue
from fastqn._engines.exact.orbits import MOST_WORK, SolvedChain
from fastqn._engines.exact.rewards import OF_WAITS, TOTAL_ROWS, flows_of, needs_waits, reward_rates
from fastqn._engines.exact.saturated import SaturatedNetwork
from fastqn._engines.exact.sizes import require_size
from fastqn._engines.margins import require_margin
from fastqn._engines.steady_flows import measure_arrays
from fastqn._errors import ConvergenceError
from fastqn._models.failures import can_lose, fills_an_orbit, orbit_is_bounded
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._progress import Progress
from fastqn._results.deferred import Deferred, applied
from fastqn._results.network import VISIT_NAMES, Convergence, Solution, solved_fields
from fastqn._results.tails import Quantiles
from fastqn._results.warnings import ResultWarning, WarningKind
from fastqn.kernels.arrays import EXPONENTIAL_TIMES, FlatNetwork, Floats
from fastqn.kernels.exact.runs import class_of


def chain_arrays(model: Model, with_quantiles: bool = False) -> FlatNetwork:
    """The network's arrays. In Erlang's model only the mean service time affects the means."""
    flat = as_network(model)._flat
    if with_quantiles:
        catalog.require(model, catalog.EXACT_CHAIN)
    elif flat.phases.law.size and catalog.ERLANG_CHAIN.takes(model):
        return flat._replace(phases=EXPONENTIAL_TIMES)
    return flat


def _totals(solved: SolvedChain, classes: int) -> Floats:
    half = solved.plain.size // 2
    return (solved.plain[:half] + solved.retrying[half:]).reshape(TOTAL_ROWS, classes, -1)


def _measures(
    model: Network,
    solved: SolvedChain,
    totals: Floats,
    steady: Steady | None,
    asked: ChainDistributions,
) -> tuple[Any, float]:
    """The fields of the solution that are measures, and the relative error that they reveal."""
    flat, follows = asked.network, steady and follows_cheaply(steady)
    rates, level = flat.traffic.arrival_rate, steady.chain.layout.level if steady else 0
    in_level = solved.orbit_size * (np.arange(rates.size) == class_of(level))
    own = flat._replace(traffic=flat.traffic._replace(arrival_rate=rates[:, None]))
    by_class, imbalance = flows_of(own, totals, in_level)
    flows = flows_of(flat, totals.sum(axis=1), solved.orbit_size)[0]
    if can_lose(flat.retries):
        assert by_class.waits is not None
        # With no routing and no orbit, whoever starts a service is delivered.
        delivered: Any = by_class.waits.waited.sum(axis=1) + by_class.busy.sum(axis=1)
        if fills_an_orbit(flat) or flat.routing.target.size:
            delivered = Deferred(asked.to_be_delivered) if follows else math.nan * rates
        by_class = by_class._replace(delivered=delivered)
        flows = flows._replace(delivered=applied(math.fsum, delivered))
    system, by_node, by_queue = measure_arrays(flat, flows)
    if flat.routing.target.size:
        system["waiting_time"] = Deferred(asked.waiting_time) if follows else None
    classes = None
    if rates.size > 1:
        of_classes, visits, _ = measure_arrays(own, by_class)
        reached = flat.traffic.reached.reshape(rates.size, -1)
        classes = of_classes, {name: visits[name] * reached for name in VISIT_NAMES}
    assert by_class.fates is not None
    leaving = (by_class.fates.delivered + by_class.fates.lost) / rates
    error = np.max([solved.error, *np.abs(leaving - 1), *imbalance])
    return solved_fields(model, system, by_node, by_queue, classes), float(error)


def solve_within(
    model: Model,
    tolerance: float,
    budget: float = MOST_WORK,
    quantiles: Any = None,
    progress: bool = False,
    needed: str | None = None,
) -> Solution:
    """The exact solution, or an `InputError` if it would take more work than `budget`.

    A deferred measure is outside the budget, unless it is the one `needed`.
    Where the load limit has no exact criterion, `_dispatch/chain.py` adds the checks for overload.
    """
    network, flat = as_network(model), chain_arrays(model, quantiles is not None)
    if quantiles is not None:
        quantiles = check.quantile_levels(quantiles, "quantiles").ravel()
    asked, steady = ChainDistributions(network._names, flat, tolerance), None
    long = LongLine(flat, budget) if is_long_queue(flat) else None
    with Progress(progress) as report:
        if not long or needs_waits(flat) or quantiles is not None:
            whole = long.shortened() if long else flat
            require_least_work(whole, require_size(whole), budget)
            if catalog.ORBIT_DRIFT.takes(model) and not orbit_is_bounded(flat.retries):
                require_margin(SaturatedNetwork(flat).margin, network)
            rewards = partial(reward_rates, budget=budget)
            solved = (steady := steady_state(whole, rewards, tolerance, budget, report)).solved
        totals = _totals(
            solved := long.solved() if long else solved, flat.traffic.arrival_rate.size
        )
        if long and steady:
            totals[OF_WAITS:] = _totals(steady.solved, 1)[OF_WAITS:]
        measures, error = _measures(network, solved, totals, steady, asked)
        routed = needed == "waiting_time" and flat.routing.target.size
        if (
            steady
            and (routed or needed == "delivered_time")
            and isinstance(measures[needed], Deferred)
        ):
            require_following(steady, budget, needed)
        if quantiles is not None:
            times = asked.arriving(steady, budget).quantiles(
                quantiles, can_lose(flat.retries), budget
            )
            measures["quantiles"] = Quantiles(probability=quantiles, **times)
    warnings: tuple[ResultWarning, ...] = ()
    if isinstance(delivered := measures["delivered_time"], float) and math.isnan(delivered):
        finding = "delivered_time is left out, as following one customer takes too many states"
        warnings += (
            ResultWarning(WarningKind.LEFT_OUT, finding, ["delivered_time"], "simulate it"),
        )
    if not error <= max(ACCEPTED_ERROR, tolerance):
        raise ConvergenceError(
            f"the chain cannot be solved to better than a relative error of {error:.1g}; the load "
            "is too close to the limit, or the rates lie too far apart"
        )
    how = {name: getattr(solved, name) for name in ("algorithm", "iterations")}
    return Solution(
        method="exact",
        warnings=warnings,
        **measures,
        convergence=Convergence(**how, error=error),
        _distributions=asked,
    )
