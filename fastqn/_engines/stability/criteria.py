"""The analytic criteria of stability: which applies to a model, and its margin at any load."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from fastqn._engines import catalog
from fastqn._engines.declaration import Engine, first_that_takes
from fastqn._engines.stability import single_queue
from fastqn._engines.stability.single_queue import InterarrivalTimes, Saturated
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._models.usage import decomposed_limit_is_exact

if TYPE_CHECKING:
    from fastqn._engines.exact.saturated import SaturatedNetwork


class Criterion(NamedTuple):
    """A test of stability.

    `margin(arrival_rate)` is dimensionless, and is positive where the criterion shows stability.
    `saturated(arrival_rate)`, if there is one, is a single queue's state under an infinite orbit.
    `limit()`, if there is one, finds the margin's root faster than a general search does.
    """

    name: str
    margin: Callable[[float], float]
    saturated: Callable[[float], Saturated] | None = None
    limit: Callable[[], float] | None = None


def nbu_margin(
    gaps: InterarrivalTimes, arrival_rate: Any, service_rate: Any, retrial_rate: Any
) -> Any:
    """The margin of condition (8) of Avrachenkov et al. (2016), which is λ (ES + Eγ) < 1.

    S is the service time, and γ the idle time of `single_queue.renewed_idle_time`. The condition is
    sufficient for stability if the interarrival times are new better than used (NBU).
    """
    idle = single_queue.renewed_idle_time(gaps, arrival_rate, retrial_rate)
    return 1 - arrival_rate * (1 / service_rate + idle)


def _saturated_queue(engine: Engine, model: RetrialQueue) -> Callable[[float], Saturated]:
    """The queue's state under an endless constant-rate orbit, as a function of the arrival rate."""
    if engine is catalog.ERLANG_CRITERION:
        return partial(single_queue.erlang, model)
    gaps = InterarrivalTimes(model.interarrival)
    if engine is catalog.EMBEDDED_CHAIN:
        return partial(single_queue.embedded, model, gaps)
    return lambda rate: single_queue.one_server(gaps, rate, model.service_rate, model.retrial_rate)


def _queue_criterion(engine: Engine, model: RetrialQueue) -> Criterion:
    if engine is catalog.SERVER_CAPACITY:
        return Criterion(engine.name, lambda rate: model.servers * model.service_rate / rate - 1)
    if engine is catalog.NBU_CONDITION:
        gaps, rates = (
            InterarrivalTimes(model.interarrival),
            (model.service_rate, model.retrial_rate),
        )
        return Criterion(engine.name, lambda rate: float(nbu_margin(gaps, rate, *rates)))
    saturated = _saturated_queue(engine, model)
    return Criterion(
        engine.name,
        lambda rate: float(saturated(rate).drain_rate(1, model.retrial_rate / rate)),
        saturated,
    )


def small_chain(model: Model) -> "SaturatedNetwork | None":
    """The model's chain under an endless orbit, if it has one that is quick to solve."""
    if not catalog.ORBIT_DRIFT.takes(model):
        return None
    from fastqn._engines.exact.saturated import SaturatedNetwork

    return chain if (chain := SaturatedNetwork(as_network(model)._flat)).small else None


def criterion(model: Model, method: str) -> Criterion:
    """The criterion of the method "exact", "nbu" or "decomposition" for this model."""
    if catalog.BOUNDED.takes(model):
        return Criterion(catalog.BOUNDED.name, lambda rate: 1.0)
    engine = catalog.select(model, "stability", method)
    if engine is catalog.DECOMPOSED_LIMIT:
        from fastqn._engines.decomposition.load_limit import decompose

        limit = decompose(as_network(model)).limits().peak
        return Criterion(engine.name, lambda rate: math.log(limit / rate))
    if engine is catalog.ORBIT_DRIFT:
        if (chain := small_chain(model)) is not None:
            return Criterion(engine.name, chain.margin, limit=chain.limit)
        from fastqn._engines.exact.small_network import SmallNetwork

        return Criterion(engine.name, SmallNetwork(model, solving=False).margin)
    assert isinstance(model, RetrialQueue)
    return _queue_criterion(engine, model)


def default_method(model: Model, approximate: bool = True) -> str:
    """The method that `stability` starts with, if it is given none.

    Without `approximate`, it is one that can give the true limit.
    """
    if isinstance(model, RetrialQueue):
        for method in ("exact", "nbu")[: 1 + approximate]:
            if first_that_takes(catalog.engines_of("stability", method), model):
                return method
    elif catalog.DECOMPOSED_LIMIT.takes(model):
        if decomposed_limit_is_exact(as_network(model)._flat):
            return "decomposition"
        if small_chain(model):
            return "exact"
        return "decomposition" if approximate else "simulation"
    return "exact" if catalog.BOUNDED.takes(model) else "simulation"
