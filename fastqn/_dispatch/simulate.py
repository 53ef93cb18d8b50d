"""`simulate`: a model's measures by Monte Carlo."""

from collections.abc import Sequence
from functools import partial
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from fastqn import _checks as check
from fastqn._dispatch import overload_checks
from fastqn._dispatch.model_notes import model_warnings
from fastqn._dispatch.quantile_options import chosen_quantiles
from fastqn._engines import catalog
from fastqn._engines.simulation import measures
from fastqn._engines.simulation.attempts import AttemptSimulator
from fastqn._engines.simulation.choice import choose_simulator, wait_counter
from fastqn._engines.simulation.control_variates import ControlVariates
from fastqn._engines.simulation.heavy_tails import backoff_warnings, tail_warnings
from fastqn._engines.simulation.lane_batch import LaneBatch
from fastqn._engines.simulation.run import Run, Watcher
from fastqn._engines.simulation.simulator import (
    Simulator,
    network_time_scales,
)
from fastqn._engines.simulation.source_measures import source_measures
from fastqn._engines.simulation.sources import SourceSimulator
from fastqn._engines.simulation.stopping import (
    Stop,
    clean_stop,
    extend_to_precision,
    relative_error,
)
from fastqn._engines.simulation.tails import tail_measures
from fastqn._errors import located
from fastqn._models.features import Feature
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model, require_model
from fastqn._models.network import Network, NetworkCase, as_network
from fastqn._progress import Progress
from fastqn._results.deferred import Deferred
from fastqn._results.estimate import Estimate
from fastqn._results.network import Simulation
from fastqn._results.sources import SourceSimulation
from fastqn._results.waiting import starters_are_delivered
from fastqn.kernels.arrays import Floats


class _Options(TypedDict, total=False):
    customers: int | None
    duration: float | None
    precision: float | None
    precision_of: str | None
    rare: str | None
    tails: bool
    quantiles: Sequence[float] | None
    control_variates: bool
    seed: int | None
    n_jobs: int
    progress: bool


@overload
def simulate(model: FiniteSource, **options: Unpack[_Options]) -> SourceSimulation: ...
@overload
def simulate(model: Network | NetworkCase, **options: Unpack[_Options]) -> Simulation: ...
@overload
def simulate(model: Model, **options: Unpack[_Options]) -> Any: ...
def simulate(
    model: Model,
    *,
    customers: int | None = None,
    duration: float | None = None,
    precision: float | None = None,
    precision_of: str | None = None,
    rare: str | None = None,
    tails: bool = False,
    quantiles: Sequence[float] | None = None,
    control_variates: bool = True,
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> Any:
    """Simulate the model itself, with no approximation, and give each measure a 95% interval.

    Independent replications start empty, and warm up until that start no longer affects them. The
    fastest engine that supports the model is used. Memory does not grow with the length of the run.

    Args:
        model: The model.
        customers: How many arrivals to measure, at least, over all replications. A million by
            default.
        duration: In place of `customers`, how much time to measure, over all replications.
        precision: Stop once the interval's half-width is this share of the mean. `customers` or
            `duration` is then the most to spend, by default a billion customers.
        precision_of: The measure that must be that precise; "sojourn_time" by default. A quantile,
            such as "quantiles.1.waiting_time", implies `tails`.
        rare: A measure to estimate by splitting, as it may be too rare to be seen otherwise:
            "loss_probability", or a blocking such as "nodes.core.blocking" or "queues.2.blocking".
            `precision` (0.1 by default) is then for this measure, unless `precision_of` is another.
            Only with `precision` can `customers` lower the most that splitting spends.
        tails: Also give quantiles of the sojourn and waiting times, and the distributions of a
            customer's retrials and of the orbit's size.
        quantiles: The probabilities of those quantiles. Implies `tails`.
        control_variates: Narrow the intervals of a small Markovian network, where that works,
            by subtracting averages whose true mean is zero.
        seed: The same seed gives the same result at any `n_jobs`. By default a fresh one, which
            the result reports.
        n_jobs: Threads to use; -1 for every CPU.
        progress: Report on standard error when the run is long.

    Returns:
        A `Simulation`; for a `FiniteSource`, a `SourceSimulation`. Where the engine only counts
        customers and there is routing, `waiting_time` takes a second run when it is first read.

    Raises:
        OverloadError: The model is overloaded.
        ConvergenceError: The run is too short for the model to settle.
    """
    stop = customers, duration, precision, precision_of
    levels = chosen_quantiles(tails, quantiles, precision_of)
    return run_simulation(model, *stop, rare, levels, control_variates, seed, n_jobs, progress)


def run_simulation(
    model: Model,
    customers: int | None = None,
    duration: float | None = None,
    precision: float | None = None,
    precision_of: str | None = None,
    rare: str | None = None,
    levels: Floats | None = None,
    control_variates: bool = True,
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool = True,
    watcher: Watcher | None = None,
) -> Any:
    """`simulate`, with the `levels` of its quantiles, and a `watcher` of its estimated work."""
    seed, n_jobs = check.seed(seed), check.jobs(n_jobs)
    check.flag(control_variates, "control_variates")
    catalog.select(require_model(model), "simulate")
    notes, model = model_warnings(model), model._simplified()
    if model._is_empty:
        from fastqn._dispatch.empty import empty_simulation

        return empty_simulation(model, seed, levels)
    simulator: Simulator
    if isinstance(model, FiniteSource):
        simulator = SourceSimulator(model._flat, levels is not None)
        scales = simulator.scales
    else:
        network = as_network(model)
        simulator = choose_simulator(network, levels is not None, control_variates)
        counted = levels is None and not starters_are_delivered(network._flat)
        if counted and precision_of == "waiting_time":
            simulator = AttemptSimulator(network)
        scales = network_time_scales(network)
    stop = clean_stop(customers, duration, precision, precision_of, scales.arrival_rate)
    request = None
    if rare is not None:
        from fastqn._engines.rare_events import measures as rare_events

        measure, wanted = rare_events.clean_rare(model, rare), None
        most = None if stop.patient else stop.most * (scales.arrival_rate if stop.by_time else 1)
        if stop.precision is not None and precision_of in (None, rare, measure.path):
            wanted, stop = stop.precision, stop._replace(precision=None)
        request = rare_events.RareRequest(measure, wanted, most, seed, n_jobs)
    overload_checks.refuse_certain_overload(model)

    controls, latest = None, dict[int, Simulation | SourceSimulation]()

    def result() -> Simulation | SourceSimulation:
        if (arrivals := sum(each.arrivals() for each in runs)) not in latest:
            latest.clear()
            latest[arrivals] = _simulation(model, simulator, runs, controls, levels, seed)
        return latest[arrivals]

    def error() -> float:
        """It is not known while more customers would show delays that matter to the measure."""
        doubts = backoff_warnings(model, result(), run.warmup_time)
        capped = doubts and as_network(model)._flat.retries.max_delay[0] < np.inf
        if capped and stop.measure in doubts[0].measures:
            return max(relative_error(result()[stop.measure]), 2 * (stop.precision or 0.0))
        found = relative_error(result()[stop.measure])
        # The share of the noise that control variates keep shrinks too as the run grows.
        shortfall = found / (stop.precision or 1.0)
        run.expect(shortfall if result().control_variates else shortfall * shortfall)
        return found

    def extend(amount: float) -> None:
        for each in runs:
            each.extend(amount)

    with Progress(progress) as report:
        runs = [run := Run(scales, simulator, stop, seed, n_jobs, report, watcher)]
        if Feature.SERVICE_LEVEL in model._features and run.totals("wait_counts") is None:
            # A target wait must change no other measure, so the service level has its own run.
            runs.append(Run(scales, wait_counter(network), stop, seed, n_jobs, report))
        if stop.precision is not None:
            # Look the measure up now, so that a wrong name is refused before the run.
            with located("precision_of: "):
                result()[stop.measure]
        for each in runs:
            if not each.settle():
                overload_checks.refuse_unsettled(model, each)
        if simulator.functions:
            controls = ControlVariates([b for b in run.batches if isinstance(b, LaneBatch)])
        latest.clear()
        imprecise = extend_to_precision(stop, error, extend)
        found = result()
        if found.waiting_time is None:
            length = stop._replace(amount=run.measured(), precision=None)
            again = partial(_followed_wait, network, length, seed, n_jobs, progress)
            found = found._with(waiting_time=Deferred(again))
        if request is not None and isinstance(found, Simulation):
            found = rare_events.RareMeasures(network, run, request, report).replace_in(found)
    doubts = tail_warnings(model, found.customers) + backoff_warnings(model, found, run.warmup_time)
    doubts += overload_checks.storm_warnings(model, seed) + run.warnings() + imprecise
    return found._with(warnings=doubts + notes + found.warnings)


def _followed_wait(
    network: Network, stop: Stop, seed: int, n_jobs: int, progress: bool
) -> Estimate[float]:
    """The system's `waiting_time`, from a run of the customer core."""
    with Progress(progress) as report:
        run = Run(
            network_time_scales(network), AttemptSimulator(network), stop, seed, n_jobs, report
        )
        if not run.settle():
            overload_checks.refuse_unsettled(network, run)
    return measures.mean_wait(network._flat, run.totals("first_waits"), 0.0)


def _simulation(
    model: Model,
    simulator: Simulator,
    runs: Sequence[Run],
    controls: ControlVariates | None,
    levels: Floats | None,
    seed: int,
) -> Simulation | SourceSimulation:
    run, controlled = runs[0], controls.totals() if controls else None
    tally: Any
    tally, times = controlled or (run.tally(), run.totals("customer_times"))
    if isinstance(model, FiniteSource):
        found, stay = source_measures(model, tally), float(1 / model._flat.retrial_rate.max())
    else:
        network = as_network(model)
        waits = runs[-1].totals("wait_counts") if Feature.SERVICE_LEVEL in model._features else None
        attempts = run.totals("attempt_totals")
        found = measures.network_measures(network, tally, times, simulator.tick, attempts, waits)
        first = run.totals("first_waits")
        if first is None and starters_are_delivered(network._flat):
            first = measures.counted_waits(network._flat, tally, times, attempts)
        found["waiting_time"] = first and measures.mean_wait(network._flat, first, simulator.tick)
        stay = measures.orbit_stay(network._flat, 0.0)
    found |= dict.fromkeys(("quantiles", "retrials", "orbit"))
    if levels is not None and isinstance(simulator, AttemptSimulator | SourceSimulator):
        followed = [batch.recorded() for batch in run.batches]
        tails, notes = tail_measures(followed, levels, simulator.time_unit, stay)
        found |= tails | {"warnings": found["warnings"] + notes}
    kind: Any = Simulation
    if isinstance(model, FiniteSource):
        # This simulator skips retrials that would fail, so it has no distribution of their number.
        kind, found["retrials"] = SourceSimulation, None
    simulation: Simulation | SourceSimulation = kind(
        method="simulation",
        retrial_policy=model._retrial_policy,
        **found,
        engine=simulator.name,
        control_variates=controlled is not None,
        customers=run.arrivals(),
        duration=float(tally.time.sum()),
        warmup_customers=run.warmup_customers,
        replications=run.replications,
        seed=seed,
    )
    return simulation
