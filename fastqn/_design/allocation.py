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
from fastqn.kernels.arrays import Floats, Ints, settable_array, settable_copy


def _with_entries(model: Network, changed: Parameter, entries: Ints, values: Any) -> Network:
    """A stand-in with some entries of an array replaced, which is far cheaper than a new model."""
    assert changed.field.array is not None
    flat = settable_copy(model._flat)
    settable_array(flat, changed.field.array)[entries] = values
    return model._with_flat(flat, changed)


def buffer_cost(model: Network, nodes: Ints, goal: Goal) -> Callable[[Sizes], float]:
    buffers = model._parameter("nodes.buffer")
    return cache(lambda sizes: goal.cost(_with_entries(model, buffers, nodes, sizes)))


def best_rates(model: Network, queues: Ints, total: float, goal: Goal) -> Floats:
    """The service rates of these queues, whose servers have this capacity in all."""
    from scipy.optimize import minimize

    service_rates = model._parameter("nodes.service_rates")
    servers, (measure, *others) = model._flat.nodes.servers[queues], goal.choices.values()
    adjoint = goal.method == "decomposition" and not (others or measure.level)
    adjoint &= measure.name != "delivered_time" or not model._several_classes

    def rates(logs: Floats) -> Floats:
        shares = np.exp(np.maximum(logs - logs.max(), -20))
        return np.asarray(total * shares / (shares.sum() * servers))

    def cost(logs: Floats) -> float:
        return goal.cost(_with_entries(model, service_rates, queues, rates(logs)))

    # Where nothing is blocked, utilization shows each queue's share of the work.
    fast = _with_entries(
        model, service_rates, np.arange(model._flat.nodes.servers.size), 1e12 * model._total_rate
    )
    if fast._flat.orbit_rate[0]:
        fast = fast._with_flat(fast._flat._replace(orbit_rate=fast._flat.nodes.service_rate[:1]))
    work = np.log(solve(fast).queues.utilization[queues] * servers + 1e-30)
    start = min(
        [work, work / 2, np.log(model._flat.nodes.service_rate[queues] * servers)], key=cost
    )
    if queues.size == 1 or not 0 < (first := cost(start)) < NO_ANSWER:
        return rates(start)

    def loss(logs: Floats) -> Any:
        """The logarithm of the cost where that is below its start, and level where it soars."""
        slopes = np.zeros(queues.size)
        if not adjoint:
            share = cost(logs) / first
        else:
            try:
                answer = sensitivities(
                    _with_entries(model, service_rates, queues, rates(logs)), measure.name
                )
                share = answer.value / goal.bounds[measure.name] / first
                slopes = answer.queues.elasticity[queues]
            except FastqnError:
                share = NO_ANSWER
        value = np.log(max(share, 1e-300)) if share < 1 else 1 - 1 / share
        slopes = (slopes - slopes.sum() * rates(logs) * servers / total) / max(share, 1)
        return (value, slopes) if adjoint else value

    options: Any = {"ftol": 1e-13, "gtol": 1e-9, "maxiter": 2000}
    found: Any = minimize(
        loss, start, jac=True if adjoint else "3-point", method="L-BFGS-B", options=options
    )
    # The worst of several measures has corners, at which no slope vanishes.
    if adjoint and np.abs(found.jac).max() > 1e-3 and found.fun > -600:
        raise ConvergenceError("the best split of capacity was not found; try a larger total")
    return rates(found.x)
