"""What a simulation may conclude about its model's stability, and when it must give no answer."""

import math
from typing import NoReturn

from fastqn._engines.decomposition.load_limit import decompose, metastable_warnings, require_stable
from fastqn._engines.decomposition.one_class import limit_is_exact
from fastqn._engines.margins import require_margin
from fastqn._engines.simulation.durations import tail_share
from fastqn._engines.simulation.run import Run
from fastqn._engines.stability.criteria import always_stable, criterion, exact_for_queue
from fastqn._errors import ConvergenceError, OverloadError
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._models.usage import log_phases
from fastqn.kernels.arrays import LOST

# A tail is too heavy if this share of the mean square rests on this few of a run's values.
_HEAVY, _FEW_VALUES = 0.15, 100
_FEW_STATES = 300


def refuse_certain_overload(given: Model) -> None:
    """Where an exact limit comes cheaply."""
    if always_stable(given):
        return
    model = as_network(given)
    nodes, markovian = model._flat.nodes, not model._not_exponential()
    # A saturated queue carries the same with any distribution; a shared buffer does not.
    if limit_is_exact(model._flat) and (markovian or nodes.servers.size == nodes.buffer.size):
        require_stable(model)
    elif isinstance(given, RetrialQueue) and nodes.buffer[0] <= _FEW_STATES:
        if found := exact_for_queue(given):
            require_margin(found.margin, model._total_rate)
    elif (
        markovian
        and not model._several_classes
        and log_phases(model._flat) <= math.log(_FEW_STATES)
    ):
        require_margin(criterion(model, "exact").margin, model._total_rate)


def refuse_unsettled(given: Model, run: Run) -> NoReturn:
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


def tail_warnings(model: Model, customers: int) -> tuple[str, ...]:
    return tuple(
        f"{path} has a tail too heavy for this run to sample, so means may be too low, or even "
        "infinite, and intervals too narrow"
        for path, law in model._distributions().items()
        if tail_share(law, min(_FEW_VALUES / customers, 1e-3)) > _HEAVY
    )


def model_warnings(model: Model, customers: int) -> tuple[str, ...]:
    """What a run that settled may simply not have met: a very long time, or an endless storm."""
    notes = tail_warnings(model, customers)
    if isinstance(model, FiniteSource):
        return notes
    network = as_network(model)
    if not network._several_classes or network._flat.policy == LOST:
        return notes
    try:
        return notes + metastable_warnings(network, decompose(network).limits(precise=False))
    except ConvergenceError:
        return (*notes, "whether this mix of classes is metastable could not be found")
