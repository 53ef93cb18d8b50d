"""The results for a model whose arrival rate is 0.

Nobody is present and nothing flows. The times are those that a lone customer would take.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fastqn._dispatch.quantile_options import chosen_quantiles
from fastqn._models.failures import NO_RETRIES
from fastqn._models.features import Feature
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._results.auto import CLOSED_FORM, AutoSolution, fields_for
from fastqn._results.estimate import Estimate
from fastqn._results.levels import Level
from fastqn._results.network import NodeMeasures, Simulation, Solution
from fastqn._results.tails import Quantiles

_OF_ONE_CUSTOMER = ("sojourn_time", "delivered_time", "mean_time", "services_per_customer")


def _lone_customer(given: Model) -> Solution:
    from fastqn._engines.decomposition.solution import solve_decomposed

    model = as_network(given)
    nodes, traffic = model._flat.nodes, model._flat.traffic
    rates = np.full(traffic.arrival_rate.size, 1e-30 * nodes.service_rate.min())
    flat = model._flat._replace(traffic=traffic._replace(arrival_rate=rates), retries=NO_RETRIES)
    return solve_decomposed(model._with_flat(flat)._copied(_features={}))


def empty_solution(
    model: Model, method: str, precision_of: str | None = None, quantiles: Any = None
) -> Solution:
    """Of the `quantiles`, only those of the wait are known."""
    found, timed = _lone_customer(model), Feature.TIMEOUT in model._features

    def emptied(measures: dict[str, Any]) -> dict[str, Any]:
        """Timeouts can strike even a lone customer, whose times are then left out."""
        scale = dict.fromkeys(_OF_ONE_CUSTOMER, math.nan if timed else 1.0)
        return {
            name: value * scale.get(name, 0.0)
            for name, value in measures.items()
            if value is not None
        }

    levels = {
        name: replace(level, **emptied(level._measures()))
        for name, level in found._levels().items()
    }
    system = emptied(found._system()) | dict.fromkeys(
        ("timeouts_per_customer", "wasted_work") * timed, 0.0
    )
    system["waiting_time"] = 0.0
    if Feature.SERVICE_LEVEL in model._features:
        targets = as_network(model)._flat.patience.target_wait
        levels["nodes"] = replace(levels["nodes"], service_level=np.where(targets < 0, np.nan, 1.0))  # type: ignore[call-arg]
    changes: dict[str, Any] = (
        system
        | levels
        | {"method": method, "warnings": (), "retrial_policy": model._retrial_policy}
    )
    if (chosen := chosen_quantiles(False, quantiles, precision_of)) is not None:
        unknown = dict.fromkeys(("sojourn_time", "delivered_time"), np.full(chosen.size, np.nan))
        changes["quantiles"] = Quantiles(probability=chosen, waiting_time=0 * chosen, **unknown)
    found = replace(found, **changes)
    if method != "auto":
        return found
    own: dict[str, Any] = {"route": CLOSED_FORM, "error": 0.0, "simulation": None}
    return AutoSolution(
        **fields_for(AutoSolution, found), **own, precision_of=precision_of or "sojourn_time"
    )


def empty_simulation(model: Model, seed: int, quantiles: Any) -> Simulation:
    found = empty_solution(model, "simulation", quantiles=quantiles)

    def certain(measures: dict[str, Any]) -> dict[str, Any]:
        return {name: Estimate(value, value, value) for name, value in measures.items()}

    levels: dict[str, Level] = found._levels() | {
        "nodes": NodeMeasures(**fields_for(NodeMeasures, found.nodes))
    }
    fields = fields_for(Simulation, found) | certain(found._system())
    fields |= {name: replace(level, **certain(level._measures())) for name, level in levels.items()}
    fields |= dict.fromkeys(("retrials", "orbit"))
    fields |= dict.fromkeys(("customers", "warmup_customers", "replications"), 0)
    return Simulation(**fields, engine="no", control_variates=False, duration=0.0, seed=seed)
