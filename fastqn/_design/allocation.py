"""Sharing buffer places among a network's nodes, and capacity among its queues."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from fastqn._design.goal import NO_ANSWER, Goal
from fastqn._design.search import Sizes
from fastqn._dispatch.sensitivities import sensitivities
from fastqn._dispatch.solve import solve
from fastqn._errors import ConvergenceError, FastqnError
from fastqn._models.network import Network
from fastqn._models.paths.parameter import Parameter
from fastqn._models.sharing import shared_places
from fastqn.kernels.arrays import Floats, Ints, array_named, with_array


def _with_entries(model: Network, changed: Parameter, entries: Ints, values: Any) -> Network:
    """A copy of the model with some entries of one kernel array replaced.

    It is far cheaper than building a new model, but only the analytic engines can use it.
    """
    assert changed.field.array is not None
    array = array_named(model._flat, changed.field.array).copy()
    array[entries] = values
    return model._with_flat(with_array(model._flat, changed.field.array, array), changed)


def buffer_cost(model: Network, nodes: Ints, goal: Goal) -> Callable[[Sizes], float]:
    """The goal's cost as a cached function of these nodes' buffer sizes."""
    buffers = model._parameter("nodes.buffer")
    reserved = (model._flat.nodes.buffer - shared_places(model._flat.nodes, model._flat.sharing))[
        nodes
    ]

    @cache
    def cost(sizes: Sizes) -> float:
        if lacking := int(np.maximum(reserved - sizes, 0).sum()):
            # This leads a search towards buffers that hold their reserved places.
            return 1e60 * NO_ANSWER * lacking
        return goal.cost(_with_entries(model, buffers, nodes, sizes))

    return cost


def best_rates(model: Network, queues: Ints, total: float, goal: Goal) -> Floats:
    """The service rates of these queues that minimize the goal's cost, for a fixed total capacity.

    A queue's capacity is its service rate times its servers. The search runs over the logarithms of
    the queues' shares of `total`, so it needs no constraints.
    """
    from scipy.optimize import minimize

    service_rates = model._parameter("nodes.service_rates")
    servers, (measure, *others) = model._flat.nodes.servers[queues], goal.choices.values()
    adjoint = goal.method == "decomposition" and not (others or measure.level)
    adjoint &= measure.name != "waiting_time"
    adjoint &= measure.name != "delivered_time" or not model._several_classes

    def rates(logs: Floats) -> Floats:
        shares = np.exp(np.maximum(logs - logs.max(), -20))
        return np.asarray(total * shares / (shares.sum() * servers))

    def cost(logs: Floats) -> float:
        return goal.cost(_with_entries(model, service_rates, queues, rates(logs)))

    # Estimate each queue's share of the work from its utilization when servers are so fast that
    # nothing is blocked. The search starts from the best of three splits: in proportion to that
    # work, in proportion to its square root, and the model's own.
    fast = _with_entries(
        model, service_rates, np.arange(model._flat.nodes.servers.size), 1e12 * model._total_rate
    )
    if fast._flat.retries.rate[0]:
        fast = fast._with_flat(
            with_array(fast._flat, "retries.rate", fast._flat.nodes.service_rate[:1])
        )
    log_work = np.log(solve(fast).queues.utilization[queues] * servers + 1e-30)
    start = min(
        [log_work, log_work / 2, np.log(model._flat.nodes.service_rate[queues] * servers)], key=cost
    )
    if queues.size == 1 or not 0 < (start_cost := cost(start)) < NO_ANSWER:
        return rates(start)

    def loss(logs: Floats) -> Any:
        """The objective, with its gradient if the adjoint method provides one.

        It is the logarithm of the cost relative to the starting cost. Above the starting cost it
        levels off towards 1 instead, because the cost grows without bound near overload.
        """
        slopes = np.zeros(queues.size)
        if not adjoint:
            relative_cost = cost(logs) / start_cost
        else:
            try:
                answer = sensitivities(
                    _with_entries(model, service_rates, queues, rates(logs)), measure.name
                )
                relative_cost = answer.value / goal.bounds[measure.name] / start_cost
                slopes = answer.queues.elasticity[queues]
            except FastqnError:
                relative_cost = NO_ANSWER
        value = np.log(max(relative_cost, 1e-300)) if relative_cost < 1 else 1 - 1 / relative_cost
        slopes = (slopes - slopes.sum() * rates(logs) * servers / total) / max(relative_cost, 1)
        return (value, slopes) if adjoint else value

    options: Any = {"ftol": 1e-13, "gtol": 1e-9, "maxiter": 2000}
    found: Any = minimize(
        loss, start, jac=True if adjoint else "3-point", method="L-BFGS-B", options=options
    )
    # Convergence is checked only for a single system measure with an adjoint gradient. The maximum
    # of several measures has kinks, so its gradient need not vanish at the optimum.
    if adjoint and np.abs(found.jac).max() > 1e-3 and found.fun > -600:
        raise ConvergenceError("the best split of capacity was not found; try a larger total")
    return rates(found.x)
