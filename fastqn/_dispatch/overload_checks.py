"""Checks for overload before and after a simulation, and the errors and warnings they give."""

import math
from typing import NoReturn

from fastqn._engines import catalog
from fastqn._engines.declaration import first_that_takes
from fastqn._engines.decomposition.load_limit import decompose, metastable_warnings, require_stable
from fastqn._engines.margins import require_margin
from fastqn._engines.simulation.run import Run
from fastqn._engines.stability.criteria import criterion
from fastqn._errors import ConvergenceError, OverloadError
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._models.usage import log_phases
from fastqn._results.warnings import ResultWarning, WarningKind, Warnings

# Up to this many states, an exact load limit costs far less than a simulation.
_FEW_STATES = 300


def refuse_certain_overload(given: Model) -> None:
    """Raise `OverloadError` before simulating, where an exact limit is cheap to find."""
    if catalog.BOUNDED.takes(given):
        return
    model = as_network(given)
    if catalog.FULL_NODES.takes(given):
        require_stable(model)
        return
    if isinstance(given, RetrialQueue):
        cheap = model._flat.nodes.buffer[0] <= _FEW_STATES
    else:
        cheap = catalog.ORBIT_DRIFT.takes(given) and log_phases(model._flat) <= math.log(
            _FEW_STATES
        )
    if cheap and first_that_takes(catalog.engines_of("stability", "exact"), given):
        require_margin(criterion(given, "exact").margin, model)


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
    if (growth := run.steady_growth()) is not None:
        storm = "; with several classes a retry storm can cause this below the limit"
        cause = storm if model._several_classes else ""
        hint = '. stability by the method "simulation" finds the limit'
        raise OverloadError(
            f"arrival_rate {rate:.6g} overloads this model: in simulation it carries about "
            f"{rate - growth:.3g} and its orbit grows steadily{cause}; "
            f"lower it, or add capacity{'' if model._can_fall_in_step else hint}",
            rate - growth,
        )
    cause = (
        "its orbit was still growing"
        if run.warm_up_check.orbit_growing
        else "it remembered its start"
    )
    raise ConvergenceError(
        f"{unsettled}: {cause}, as happens near or above the load limit, or with slow retrials; "
        "lower the load, or ask for a longer run"
    )


def storm_warnings(model: Model) -> Warnings:
    """Warn if a retry storm (a very large orbit) would never drain once it had formed.

    A run can settle without ever meeting such a storm, so the decomposition is used to check.
    """
    if not catalog.STORM_ESTIMATE.takes(model) or not as_network(model)._several_classes:
        return ()
    network = as_network(model)
    try:
        return metastable_warnings(network, decompose(network).limits(precise=False))
    except ConvergenceError:
        finding = "whether this mix of classes is metastable could not be found"
        return (ResultWarning(WarningKind.UNDECIDED, finding),)
