"""The analytic criteria of stability: which applies to a model, and its margin at any load."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from fastqn._engines import catalog
from fastqn._engines.declaration import Engine, first_that_takes
from fastqn._engines.stability import single_queue
from fastqn._engines.stability.single_queue import InterarrivalTimes, QueueRates, Saturated
from fastqn._engines.stability.with_failures import method_for
from fastqn._engines.transforms import is_nbu
from fastqn._models.failures import orbit_is_bounded
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._models.usage import decomposed_limit_is_exact

if TYPE_CHECKING:
    from fastqn._engines.exact.saturated import SaturatedNetwork


class Criterion(NamedTuple):
    """A test of stability.

    `margin(arrival_rate)` is dimensionless, and is positive where the criterion shows stability.
    `fields(arrival_rate, margin)`, if there is one, gives further fields of the result.
    `limit()`, if there is one, finds the margin's root faster than a general search does.
    """

    name: str
    margin: Callable[[float], float]
    fields: Callable[[float, float], dict[str, Any]] | None = None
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


class QueueCriterion:
    """A retrial queue's criterion as a function of its rates, which may be arrays.

    The exception is the embedded chain, which takes only the model's own service and retrial rates.
    """

    def __init__(self, engine: Engine, model: RetrialQueue) -> None:
        self._engine, self._model = engine, model
        self.has_saturated_state = engine not in (catalog.SERVER_CAPACITY, catalog.NBU_CONDITION)

    @cached_property
    def gaps(self) -> InterarrivalTimes:
        return InterarrivalTimes(self._model.interarrival)

    def saturated(self, rates: QueueRates) -> Saturated:
        """The queue's state under an endless constant-rate orbit."""
        if self._engine is catalog.ERLANG_CRITERION:
            return single_queue.erlang(self._model, rates)
        if self._engine is catalog.EMBEDDED_CHAIN:
            return single_queue.embedded(self._model, self.gaps, rates.arrival)
        return single_queue.one_server(self.gaps, *rates)

    def margin(self, rates: QueueRates) -> Any:
        if self._engine is catalog.SERVER_CAPACITY:
            return self._model.servers * rates.service / rates.arrival - 1
        if self._engine is catalog.NBU_CONDITION:
            return nbu_margin(self.gaps, *rates)
        return self.saturated(rates).drain_rate(1, rates.retrial / rates.arrival)

    def saturated_fields(self, rates: QueueRates, margin: Any) -> dict[str, Any]:
        """The result's `saturated_...` fields, given the margin at these rates."""
        if not self.has_saturated_state:
            return {}
        state, (arrivals, service, retrials) = self.saturated(rates), rates
        blocked = arrivals * state.blocked + retrials * state.full
        return {
            "saturated_loss": blocked / (arrivals + retrials),
            "saturated_utilization": arrivals * (1 + margin) / (self._model.servers * service),
        }


def renewed_fields(gaps: InterarrivalTimes, rates: QueueRates) -> dict[str, Any]:
    """The result's `renewed_...` fields, and `nbu_bound` if it holds (equations 12, 13 and 16)."""
    idle = single_queue.renewed_idle_time(gaps, rates.arrival, rates.retrial)
    busy = 1 / (1 + rates.service * idle)
    loss = 1 - rates.service * busy / (rates.arrival + rates.retrial)
    found = {"renewed_idle_time": idle, "renewed_utilization": busy, "renewed_loss": loss}
    return found | ({"nbu_bound": loss} if is_nbu(gaps.law) else {})


def _queue_criterion(engine: Engine, model: RetrialQueue) -> Criterion:
    test, others = QueueCriterion(engine, model), (model.service_rate, model.retrial_rate)
    return Criterion(
        engine.name,
        lambda rate: float(test.margin(QueueRates(rate, *others))),
        lambda rate, margin: test.saturated_fields(QueueRates(rate, *others), margin),
    )


def small_chain(model: Model) -> "SaturatedNetwork | None":
    """The model's chain under an endless orbit, if it has one that is quick to solve."""
    if not catalog.ORBIT_DRIFT.takes(model) or orbit_is_bounded(as_network(model)._flat.retries):
        return None
    from fastqn._engines.exact.saturated import SaturatedNetwork

    return chain if (chain := SaturatedNetwork(as_network(model)._flat)).small else None


def criterion(model: Model, method: str) -> Criterion:
    """The criterion of the method "exact", "nbu" or "decomposition" for this model."""
    if catalog.BOUNDED.takes(model):
        return Criterion(catalog.BOUNDED.name, lambda rate: 1.0)
    engine = catalog.select(model, "stability", method)
    if orbit_is_bounded(as_network(model)._flat.retries):
        return Criterion(catalog.GIVING_UP.name, lambda rate: 1.0, limit=lambda: math.inf)
    if engine is catalog.DECOMPOSED_LIMIT:
        from fastqn._engines.decomposition.load_limit import decompose

        limit = decompose(as_network(model)).limits().peak
        return Criterion(engine.name, lambda rate: math.log(max(limit / rate, 1e-300)))
    if engine is catalog.ONE_SERVER_LIMIT:
        from fastqn._engines.one_server.retrials import RetrialRates

        rates = RetrialRates.of(as_network(model)._flat)
        return Criterion(engine.name, rates.margin, limit=lambda: float(rates.limit))
    if engine is catalog.ORBIT_DRIFT:
        from fastqn._engines.exact.saturated import SaturatedNetwork

        chain = SaturatedNetwork(as_network(model)._flat)
        return Criterion(engine.name, chain.margin, limit=chain.limit)
    assert isinstance(model, RetrialQueue)
    return _queue_criterion(engine, model)


def default_method(model: Model, approximate: bool = True) -> str:
    """The method that `stability` starts with, if it is given none.

    Without `approximate`, it is one that can give the true limit.
    """
    if catalog.GOODPUT_CURVE.takes(model):
        return method_for(model, approximate)
    if isinstance(model, RetrialQueue):
        for method in ("exact", "nbu")[: 1 + approximate]:
            engine = first_that_takes(catalog.engines_of("stability", method), model)
            if engine and (engine is not catalog.ORBIT_DRIFT or small_chain(model)):
                return method
    elif catalog.DECOMPOSED_LIMIT.takes(model):
        if decomposed_limit_is_exact(as_network(model)._flat):
            return "decomposition"
        if small_chain(model):
            return "exact"
        return "decomposition" if approximate else "simulation"
    exact = first_that_takes([catalog.BOUNDED, catalog.ONE_SERVER_LIMIT], model)
    return "exact" if exact or small_chain(model) else "simulation"
