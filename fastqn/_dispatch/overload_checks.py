"""Checks for overload before and after a simulation, and the errors and warnings they give."""

import math
from typing import NoReturn

from fastqn._engines import catalog
from fastqn._engines.declaration import first_that_takes
from fastqn._engines.decomposition.load_limit import (
    decompose,
    metastable_warnings,
    require_stable,
)
from fastqn._engines.decomposition.wording import metastable
from fastqn._engines.exact.sizes import has_quick_chain, log_chain_states
from fastqn._engines.margins import require_margin
from fastqn._engines.simulation.run import Run
from fastqn._engines.stability.criteria import criterion, default_method, small_chain
from fastqn._engines.stability.with_failures import second_regime_warnings
from fastqn._engines.transforms import second_moment
from fastqn._errors import ConvergenceError, InputError, OverloadError
from fastqn._models.failures import orbit_is_bounded
from fastqn._models.features import Feature
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._models.usage import decomposed_limit_is_exact
from fastqn._results.warnings import ResultWarning, WarningKind, Warnings

# Up to this many states, an exact load limit costs far less than a simulation.
_FEW_STATES = 300
# The most customers that are simulated under an endless orbit, to see whether a storm would drain.
_STORM_CUSTOMERS = 250_000


def refuse_certain_overload(given: Model) -> None:
    """Raise `OverloadError` before simulating, where an exact limit is cheap to find."""
    if catalog.BOUNDED.takes(given) or orbit_is_bounded((model := as_network(given))._flat.retries):
        return
    if catalog.FULL_NODES.takes(given):
        require_stable(model)
        return
    if model._gives_up or model._has_policy:
        cheap = has_quick_chain(given)
    elif isinstance(given, RetrialQueue) or catalog.ONE_SERVER_LIMIT.takes(given):
        cheap = (
            model._flat.nodes.buffer[0] <= _FEW_STATES and default_method(given, False) == "exact"
        )
    else:
        cheap = has_quick_chain(given) and log_chain_states(model._flat) <= math.log(_FEW_STATES)
    if cheap and first_that_takes(catalog.engines_of("stability", "exact"), given):
        require_margin(criterion(given, "exact").margin, model)
    elif model._has_policy and default_method(given, approximate=False) == "decomposition":
        require_margin(criterion(given, "decomposition").margin, model)


def refuse_unsettled(given: Model, run: Run) -> NoReturn:
    """Raise the error for a run that never reached a steady state.

    That is `OverloadError` if its orbit grew steadily, and `ConvergenceError` otherwise.
    """
    unsettled = (
        f"the simulation did not settle in {run.warmup_customers + run.arrivals():,} customers"
    )
    if isinstance(given, FiniteSource):
        raise ConvergenceError(
            f"{unsettled}: it still remembered its start, as happens with slow retrials; ask for "
            "a longer run"
        )
    model = as_network(given)
    rate = model._total_rate
    if storms := second_regime_warnings(given):
        unsettled += f" ({storms[0].finding})"
    if not orbit_is_bounded(model._flat.retries) and (growth := run.steady_growth()) is not None:
        storm = "; with several classes a retry storm can cause this below the limit"
        cause = storm if model._several_classes else ""
        hint = '. stability by the method "simulation" finds the limit'
        raise OverloadError(
            f"arrival_rate {rate:.6g} overloads this model{model._with_orbit}: in simulation it "
            f"carries about {rate - growth:.3g} and its orbit grows steadily{cause}; "
            f"lower it, or add capacity{'' if model._can_fall_in_step else hint}",
            rate - growth,
        )
    cause = (
        "its orbit was still growing"
        if run.warm_up_check.orbit_growing
        else "it remembered its start"
    )
    storm = " when a retry storm starts," if model._several_classes and model.orbit else ""
    raise ConvergenceError(
        f"{unsettled}: {cause}, as happens near or above the load limit,{storm} or with slow "
        "retrials; lower the load, or ask for a longer run"
    )


def storm_warnings(model: Model, seed: int) -> Warnings:
    """Warn if a retry storm (a very large orbit) would never drain once it had formed.

    A run can settle without ever meeting such a storm, so it is checked separately.
    """
    if not catalog.STORM_ESTIMATE.takes(model):
        return second_regime_warnings(model)
    network = as_network(model)
    try:
        if network._several_classes:
            return metastable_warnings(network, decompose(network).limits(precise=False))
        return _one_class_storm(network, seed)
    except (ConvergenceError, InputError):
        return _undecided_storm()


def _undecided_storm() -> Warnings:
    finding = "whether a retry storm would drain at this load could not be found"
    return (
        ResultWarning(WarningKind.UNDECIDED, finding, advice='use stability by the method "auto"'),
    )


def _one_class_storm(model: Network, seed: int) -> Warnings:
    """With one class, only a node that sends out bursts when it is full can keep a storm going."""
    services = (law for path, law in model._general_times().items() if path.endswith("service"))
    spread = max([2.0, *map(second_moment, services)]) / 2
    bursty = spread > 1 or Feature.SHARED_BUFFER in model._features
    if not bursty or decomposed_limit_is_exact(model._flat):
        return ()
    if (rate := model._total_rate) < decompose(model).limits().safe / spread:
        return ()
    if (chain := small_chain(model)) is not None:
        return (metastable(rate, limit),) if (limit := chain.limit()) <= rate else ()
    from fastqn._engines.simulation.saturation import Saturation

    drains = Saturation(model, seed, _STORM_CUSTOMERS, 1).decide(_STORM_CUSTOMERS)
    return _undecided_storm() if drains is None else () if drains else (metastable(rate, None),)
