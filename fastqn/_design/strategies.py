"""Picks the search that suits what `optimize` is to choose, and runs it."""

import math
from functools import cache, partial
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._design import allocation, local_search, search
from fastqn._design.choice import Choice
from fastqn._design.goal import RISING, Goal
from fastqn._design.policies import best_policy
from fastqn._dispatch.solve import clean_method
from fastqn._engines import catalog
from fastqn._errors import InputError
from fastqn._models.features import Feature
from fastqn._models.field_table import Role
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._models.network import Network, NetworkCase, as_network
from fastqn._models.paths.parameter import Parameter
from fastqn._models.size_limits import LARGEST_BUFFER
from fastqn.kernels.arrays import owners

_MOST_NODES = 200
LOSS_MEASURES = ("loss_probability", "blocking", "abandonment", "throughput")
# At a lone node these only improve as servers are added.
_MONOTONE = (*LOSS_MEASURES, "service_level", "waiting_time")


def rough_design(model: Model, choice: Choice, bounds: Any, field: str) -> dict[str, Any]:
    """Where the method "auto" starts: the default method's design, with exponential times."""
    parameter, total = choice.parameter, choice.total
    if choice.policy is not None:
        return {}
    if isinstance(model, FiniteSource) and total is None and parameter.field.role is not None:
        # The default method is the exact one, which may be out of reach.
        present = getattr(model, parameter.key)
        return {parameter.path: 1 if present is None else np.max(present).item()}
    plain = model._with_exponential_times()
    beyond = (model._gives_up or model._has_policy) and not catalog.DECOMPOSITION.takes(plain)
    if parameter.concerns_failures or beyond:
        return _present_design(model, choice)
    goal, vary = Goal(plain, bounds, field, clean_method(plain, None)), parameter.path
    if total is not None or parameter.is_whole or parameter.field.role is None:
        return search_design(plain, choice, goal)
    cost = cache(lambda value: goal.cost(plain.with_values({vary: value})))
    start, largest = _typical_rate(plain), parameter.field.role is Role.LOAD
    if 0 < (rate := search.best_rate(cost, start, largest)) < math.inf:
        return {vary: rate}
    # The target holds throughout by that method, but in truth it may fail where it comes closest.
    return {vary: max(search.scan_rates(cost, start, largest), key=cost)}


def _present_design(model: Model, choice: Choice) -> dict[str, Any]:
    """The model's own values, in the form that `search_design` returns."""
    parameter, total, network = choice.parameter, choice.total, as_network(model)
    if (shared := choice.shared_array) is None:
        _require_one_number(parameter, total)
        return {parameter.path: choice.present()}
    nodes, flat = np.array(parameter.nodes(network._names)), network._flat.nodes
    if shared == "nodes.buffer":
        sizes = tuple(flat.buffer[nodes].tolist())
        if total is not None:
            places = check.count(total, "total", LARGEST_BUFFER, least=nodes.size)
            sizes = search.best_split(lambda _: 0.0, places, sizes, 0)
        return _as_buffers(network, nodes, sizes)
    queues = np.flatnonzero(np.isin(owners(flat.first_queue), nodes))
    rates = flat.service_rate[queues]
    return _as_rates(
        model, nodes, rates * check.rate(total, "total") / (rates @ flat.servers[queues])
    )


def _require_one_number(parameter: Parameter, total: Any) -> None:
    if total is not None:
        raise InputError(f"total is shared among buffers or service rates, not {parameter.path}")
    if parameter.field.role is None:
        raise InputError(f"vary must be a rate or a count; to explore {parameter.path}, sweep it")


def search_design(model: Model, choice: Choice, goal: Goal) -> dict[str, Any]:
    """Run the search that suits the parameter, and return the chosen values by dotted path."""
    parameter, total = choice.parameter, choice.total
    if choice.policy is not None:
        return best_policy(model, choice, partial(goal.cost_at, model), goal)
    vary, field = parameter.path, parameter.field
    if (shared := choice.shared_array) is not None:
        nodes = np.array(parameter.nodes(as_network(model)._names))
        if shared == "nodes.buffer":
            return _buffers(as_network(model), nodes, total, goal)
        return _capacity(model, nodes, check.rate(total, "total"), goal)
    _require_one_number(parameter, total)
    largest, least = field.role is Role.LOAD, int(field.least)

    @cache
    def cost(value: float) -> float:
        return goal.cost_at(model, choice.values(value))

    if field.array == "nodes.servers" and (load := _lone_load(model, goal)):
        return choice.values(local_search.nearby_count(cost, math.ceil(load), least, False))
    if parameter.is_whole:
        return choice.values(search.best_count(cost, least, largest))
    start = choice.present() if parameter.concerns_failures else _typical_rate(model)
    rate = search.best_rate(cost, start, largest)
    if rate in (0.0, math.inf):
        lossy = ", or bound loss_probability too" if Feature.LOSSES in model._features else ""
        raise InputError(
            f"target holds at any {vary} that was tried, so none is best; tighten it{lossy}"
        )
    return choice.values(rate)


def _lone_load(model: Model, goal: Goal) -> float | None:
    """The offered load of a single queue, if more servers can only help with this goal."""
    nodes = as_network(model)._flat.nodes
    helped = (
        each.name in _MONOTONE and (each.name in RISING) == (path in goal.lower)
        for path, each in goal.choices.items()
    )
    if nodes.servers.size > 1 or not all(helped):
        return None
    return min(as_network(model)._total_rate / float(nodes.service_rate[0]), search.LARGEST_COUNT)


def _typical_rate(model: Any) -> float:
    if isinstance(model, Network | NetworkCase):
        network = as_network(model)
        return (
            float(network._flat.nodes.service_rate.min())
            if model._is_empty
            else network._total_rate
        )
    return float(np.mean(model.request_rates))


def _buffers(model: Network, nodes: Any, total: Any, goal: Goal) -> dict[str, Any]:
    if nodes.size > _MOST_NODES:
        raise InputError(
            f"vary covers {nodes.size:,} nodes; choose at most {_MOST_NODES}, or uniform"
        )
    cost = allocation.buffer_cost(model, nodes, goal)
    if total is None:
        sizes = search.smallest_sizes(cost, nodes.size)
    else:
        places = check.count(total, "total", LARGEST_BUFFER, least=nodes.size)
        sizes = search.best_split(cost, places, (1,) * nodes.size)
    return _as_buffers(model, nodes, sizes)


def _as_buffers(model: Network, nodes: Any, sizes: search.Sizes) -> dict[str, Any]:
    return {
        f"nodes.{model._names[node]}.buffer": size
        for node, size in zip(nodes.tolist(), sizes, strict=True)
    }


def _capacity(model: Model, nodes: Any, total: float, goal: Goal) -> dict[str, Any]:
    network = as_network(model)
    if goal.method == "mean-value":
        raise InputError('method cannot be "mean-value" with total; use allocate_capacity')
    catalog.select(model, "solve", goal.method)
    # A method that takes other distributions uses only their means.
    network = network._with_exponential_times()
    first = network._flat.nodes.first_queue
    queues = [np.arange(first[node], first[node + 1]) for node in nodes]
    return _as_rates(
        model, nodes, allocation.best_rates(network, np.concatenate(queues), total, goal)
    )


def _as_rates(model: Model, nodes: Any, rates: Any) -> dict[str, Any]:
    if isinstance(model, Network):
        parts = np.split(rates, np.diff(model._flat.nodes.first_queue)[nodes].cumsum()[:-1])
        return {
            f"nodes.{model._names[node]}.service_rates": own.tolist()
            for node, own in zip(nodes.tolist(), parts, strict=True)
        }
    if "service_rate" in model._field_names():
        return {"service_rate": float(rates[0])}
    return {f"service_rates.{node}": rate for node, rate in zip(nodes, rates.tolist(), strict=True)}
