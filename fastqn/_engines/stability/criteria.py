"""The analytic criteria of stability: which applies to a model, and its margin at any load."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from fastqn._engines.stability import single_queue
from fastqn._engines.stability.single_queue import InterarrivalTimes, Saturated
from fastqn._engines.transforms import is_nbu
from fastqn._errors import InputError
from fastqn._models.distribution import is_exponential
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._models.network import as_network, markovian_network
from fastqn._models.retrial_queue import RetrialQueue


class Criterion(NamedTuple):
    """`margin` of an arrival rate is positive where stability is shown, and free of units."""

    name: str
    margin: Callable[[float], float]
    saturated: Callable[[float], Saturated] | None = None


def always_stable(model: Model) -> bool:
    return isinstance(model, FiniteSource) or as_network(model).orbit is None


def _saturated(model: RetrialQueue) -> tuple[str, Callable[[float], Saturated]] | None:
    if not is_exponential(model.retrial):
        return None
    exponential = is_exponential(model.service)
    if is_exponential(model.interarrival) and (exponential or not model.waiting_room):
        return "Erlang's formula", partial(single_queue.erlang, model)
    if not exponential or model.servers + model.waiting_room > single_queue.MOST_EMBEDDED:
        return None
    gaps = InterarrivalTimes(model.interarrival)
    if not model._is_bare_server:
        return "the chain embedded at arrivals", partial(single_queue.embedded, model, gaps)
    return "the GI/M/1/0 criterion", lambda rate: single_queue.one_server(
        gaps, rate, model.service_rate, model.retrial_rate
    )


def exact_for_queue(model: RetrialQueue) -> Criterion | None:
    if model.policy == "classical":
        capacity = model.servers * model.service_rate
        known = is_exponential(model.retrial)
        return (
            Criterion("the servers' capacity", lambda rate: capacity / rate - 1) if known else None
        )
    if (found := _saturated(model)) is None:
        return None
    name, saturated = found
    return Criterion(
        name,
        lambda rate: float(saturated(rate).drain_rate(1, model.retrial_rate / rate)),
        saturated,
    )


def nbu_applies(model: Model) -> bool:
    bare = isinstance(model, RetrialQueue) and model._is_bare_server
    return bare and is_nbu(model._distributions()["interarrival"])


def nbu_margin(
    gaps: InterarrivalTimes, arrival_rate: Any, service_rate: Any, retrial_rate: Any
) -> Any:
    """Condition (8), which is λ (ES + Eγ) < 1."""
    idle = single_queue.renewed_idle_time(gaps, arrival_rate, retrial_rate)
    return 1 - arrival_rate * (1 / service_rate + idle)


def criterion(model: Model, method: str) -> Criterion:
    """For the method "exact", "nbu" or "decomposition"."""
    if always_stable(model):
        return Criterion("the lack of an endless orbit", lambda rate: 1.0)
    if method == "decomposition":
        from fastqn._engines.decomposition.load_limit import decompose

        limit = decompose(markovian_network(model, means_only=True)).limits().peak
        return Criterion(method, lambda rate: math.log(limit / rate))
    if method == "nbu":
        if not (isinstance(model, RetrialQueue) and nbu_applies(model)):
            raise InputError(
                'the method "nbu" needs a retrial queue with one server, no waiting room, a '
                "constant-rate exponential orbit, and interarrival times that are new better than "
                "used (NBU); choose another"
            )
        gaps, rates = (
            InterarrivalTimes(model.interarrival),
            (model.service_rate, model.retrial_rate),
        )
        return Criterion("the NBU condition", lambda rate: float(nbu_margin(gaps, rate, *rates)))
    if isinstance(model, RetrialQueue):
        if (found := exact_for_queue(model)) is None:
            raise InputError('no exact criterion covers this queue; use the method "simulation"')
        return found
    from fastqn._engines.exact.small_network import SmallNetwork

    return Criterion("the orbit's drift", SmallNetwork(model, solving=False).margin)


def strongest_method(model: Model) -> str:
    """For a retrial queue, the first of "exact", "nbu" and "simulation" that applies."""
    if isinstance(model, FiniteSource):
        return "exact"
    if isinstance(model, RetrialQueue):
        return "exact" if exact_for_queue(model) else "nbu" if nbu_applies(model) else "simulation"
    if model._decomposable():
        return "decomposition"
    return "exact" if always_stable(model) else "simulation"
