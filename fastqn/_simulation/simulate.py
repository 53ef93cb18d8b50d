"""`simulate`: a network's measures by Monte Carlo."""

import secrets
from numbers import Integral

from fastqn import _checks as check
from fastqn._analytic.decomposition import limit_is_exact
from fastqn._analytic.stability import decompose, metastable_warnings, require_stable
from fastqn._errors import ConvergenceError, InputError
from fastqn._models.network import Network, require_network
from fastqn._progress import Progress
from fastqn._results.network import Simulation
from fastqn._simulation import measures
from fastqn._simulation.engine import Engine
from fastqn._simulation.lanes import LaneEngine, fits_lanes
from fastqn._simulation.run import Run
from fastqn._simulation.settling import Verdict
from fastqn._simulation.uniformised import UniformisedEngine
from fastqn.kernels.arrays import LOST

CUSTOMERS = 1_000_000
_MOST_CUSTOMERS = 10**14


def simulate(
    model: Network,
    *,
    customers: int = CUSTOMERS,
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> Simulation:
    """Simulate the network itself, with no approximation, and give each measure a 95% interval.

    Independent replications start empty and warm up until they have forgotten it. Memory does not
    grow with the length of the run.

    Args:
        model: The network.
        customers: How many arrivals to measure, at least, over all replications.
        seed: The same seed gives the same result at any `n_jobs`. By default a fresh one, which
            the result reports.
        n_jobs: Threads to use; -1 for every CPU.
        progress: Report on standard error when the run is long.

    Raises:
        OverloadError: The network is overloaded.
        ConvergenceError: The run is too short for the network to settle.
    """
    network = require_network(model)._flat
    customers = check.count(customers, "customers", _MOST_CUSTOMERS)
    seed, n_jobs = clean_seed(seed), check.jobs(n_jobs)
    _refuse_overload(model, certain=True)
    counted = fits_lanes(network) and not model.classes
    engine: Engine = LaneEngine(network) if counted else UniformisedEngine(network)
    with Progress(progress) as report:
        run = Run(network, engine, customers, seed, n_jobs, report)
        verdict = run.warm_up()
        if verdict.settled and not (verdict := run.measure()).settled:
            verdict = run.measure()
    if not verdict.settled:
        _refuse_overload(model, certain=False)
        raise _unsettled(verdict, run.warmup_customers + run.arrivals())
    tally, journeys = run.tally(), run.journeys()
    return Simulation(
        method="simulation",
        warnings=_metastable(model) + measures.rare_warnings(model, tally),
        **measures.system_measures(network, tally, journeys, engine.tick),
        nodes=measures.node_measures(model, tally, engine.tick),
        queues=measures.queue_measures(network, tally, engine.tick),
        **measures.class_measures(model, tally, journeys),
        engine=engine.name,
        customers=run.arrivals(),
        warmup_customers=run.warmup_customers,
        replications=run.replications,
        seed=seed,
    )


def clean_seed(seed: object) -> int:
    if seed is None:
        return secrets.randbits(32)
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"seed must be a whole number from 0 up; found {check.shown(seed)}")
    return int(seed)


def _refuse_overload(model: Network, certain: bool) -> None:
    """Where the load limit is approximate, only a run that fails to settle may confirm it."""
    network = model._flat
    if network.policy != LOST and limit_is_exact(network) == certain:
        require_stable(model)


def _metastable(model: Network) -> tuple[str, ...]:
    """A run that settled may simply not have met the storm that would never end."""
    if not model._several_classes or model._flat.policy == LOST:
        return ()
    try:
        return metastable_warnings(model, decompose(model).limits(precise=False))
    except ConvergenceError:
        return ("whether this mix of classes is metastable could not be found",)


def _unsettled(verdict: Verdict, customers: int) -> ConvergenceError:
    cause = (
        "its orbit was still growing, so the network is overloaded or close to it"
        if verdict.orbit_growing
        else "it still remembered its start, as happens near the load limit or with slow retrials"
    )
    return ConvergenceError(
        f"the simulation did not settle in {customers:,} customers: {cause}; "
        "lower the load, or raise customers"
    )
