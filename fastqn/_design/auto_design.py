"""`optimize` by the method "auto": a search that starts from the decomposition's design."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastqn._design import local_search, search
from fastqn._design.auto_goal import AutoGoal
from fastqn._design.choice import Choice
from fastqn._design.policies import best_policy
from fastqn._errors import InputError
from fastqn._models.field_table import Role
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn.kernels.arrays import Floats

Chosen = dict[str, Any]
# A design that fails its last, independent run is ruled out, and the search goes on this often.
_MOST_ROUNDS = 6


def checked_design(
    model: Model, choice: Choice, shared: bool, goal: AutoGoal, start: Chosen
) -> tuple[Chosen, Any]:
    """The values and their solution. `shared` says that there is no target, as with a total."""
    costs, parameter = dict[str, float](), choice.parameter

    def cost(values: Chosen) -> float:
        if (key := json.dumps(values)) not in costs:
            costs[key] = goal.cost_at(model, values)
        return costs[key]

    for draw in range(1, _MOST_ROUNDS + 1):
        if choice.policy is not None:
            values = best_policy(model, choice, cost, goal)
        elif shared and not parameter.is_whole:
            values = _capacity(model, cost, start, goal)
        elif parameter.path not in start or shared:
            values = _buffers(cost, start, shared)
        else:
            values = _one_value(choice, cost, start[parameter.path], goal)
        solution = goal.solution(model.with_values(values), draw)
        if shared or cost(values) > 1 or (reached := goal.ratio_of(solution)) <= 1:
            break
        costs[json.dumps(values)] = reached
    return values, solution


def _one_value(
    choice: Choice, cost: Callable[[Chosen], float], start: Any, goal: AutoGoal
) -> Chosen:
    parameter = choice.parameter
    path, largest = parameter.path, parameter.field.role is Role.LOAD

    def cost_at(value: float) -> float:
        return cost(choice.values(value))

    if parameter.is_whole:
        count = local_search.nearby_count(cost_at, start, int(parameter.field.least), largest)
        if not (largest and count == min(int(local_search.REACH * start), search.LARGEST_COUNT)):
            return choice.values(count)
    else:
        rate = local_search.nearby_rate(cost_at, start, largest, goal.noise)
        if not largest and rate > 0 and cost_at(rate) > 1:
            # A higher rate need not help: faster retrials are blocked more often.
            lower = (choice.present() / local_search.REACH**power for power in (0, 0.5, 1))
            if met := next((value for value in lower if cost_at(value) <= 1), None):
                rate = local_search.nearby_rate(cost_at, met, largest, goal.noise)
        if 0 < rate < np.inf:
            return choice.values(rate)
    raise InputError(f"target holds at any {path} that was tried, so none is best; tighten it")


def _buffers(cost: Callable[[Chosen], float], start: Chosen, shared: bool) -> Chosen:
    def of_sizes(sizes: search.Sizes) -> float:
        return cost(dict(zip(start, sizes, strict=True)))

    sizes = tuple(start.values())
    sizes = (
        search.best_split(of_sizes, sum(sizes), sizes, 10)
        if shared
        else local_search.nearby_sizes(of_sizes, sizes)
    )
    return dict(zip(start, sizes, strict=True))


def _capacity(
    model: Model, cost: Callable[[Chosen], float], start: Mapping[str, Any], goal: AutoGoal
) -> Chosen:
    """Move capacity between the service rates in `start`, keeping its total."""
    rates = np.hstack(list(start.values()))
    ends = np.cumsum([np.size(each) for each in start.values()])

    def as_values(flat: Floats) -> Chosen:
        parts = zip(start.items(), np.split(flat, ends[:-1]), strict=True)
        return {path: part.reshape(np.shape(old)).tolist() for (path, old), part in parts}

    def capacity(flat: Floats) -> float:
        nodes = as_network(model.with_values(as_values(flat)))._flat.nodes
        return float(nodes.service_rate @ nodes.servers)

    def changed(logs: Floats) -> Chosen:
        # Doubling the rates adds their own capacity to that of the whole network.
        moved = rates * np.exp(logs)
        return as_values(moved * total / (capacity(2 * moved) - capacity(moved)))

    total = capacity(2 * rates) - capacity(rates)
    return changed(local_search.descend(lambda logs: cost(changed(logs)), rates.size, goal.noise))
