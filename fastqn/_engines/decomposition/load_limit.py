"""The load limit of a network, and the nodes that set it."""

from typing import TYPE_CHECKING

import numpy as np

from fastqn._engines.decomposition.limits import LimitFinder, LoadLimits
from fastqn._engines.decomposition.one_class import Decomposition
from fastqn._engines.decomposition.wording import (
    APPROXIMATE_VERDICT,
    Wording,
    metastable,
    reported_recovery,
    storm_doubt,
)
from fastqn._errors import OverloadError
from fastqn._models.network import Network
from fastqn._models.usage import decomposed_limit_is_exact
from fastqn._results.stability import NodeLimits, Stability
from fastqn._results.warnings import Warnings
from fastqn.kernels.decomposition.limits import remedy_code
from fastqn.kernels.decomposition.storms import STORM_WORK

if TYPE_CHECKING:
    from fastqn._engines.decomposition.several_classes import ClassDecomposition

_MOST_BOTTLENECKS = 10


def decomposed_stability(model: Network, decomposition: LimitFinder | None = None) -> Stability:
    """The result of `stability` by decomposition.

    The bottlenecks are the nodes whose elasticity is at least half of the largest.
    """
    network = model._flat
    decomposition = decomposition or decompose(model)
    flooded, limits = decomposition.flood(), decomposition.limits()
    nodes, bottlenecks = None, []
    if (found := decomposition.at_limit()) is not None:
        nodes = NodeLimits(name=model._names, **found._asdict())
        gain = np.nan_to_num(found.elasticity, nan=-1.0).round(
            4 if model._several_classes or (model._gives_up or model._has_policy) else 9
        )
        ranked = np.argsort(-gain, kind="stable")[:_MOST_BOTTLENECKS]
        bottlenecks = [model._names[node] for node in ranked if gain[node] >= 0.5 * gain.max()]
    exact = decomposed_limit_is_exact(network)
    return Stability(
        method="decomposition",
        warnings=(() if exact else (APPROXIMATE_VERDICT,)) + metastable_warnings(model, limits),
        stable=not limits.exceeded_by(model._total_rate),
        arrival_rate=model._total_rate,
        max_arrival_rate=limits.peak,
        recovery_rate=reported_recovery(limits.recovery, limits.peak),
        max_throughput=flooded,
        basis="exact" if exact else "approximate",
        criterion="decomposition",
        bottlenecks=tuple(bottlenecks),
        nodes=nodes,
    )


def decompose(model: Network) -> "Decomposition | ClassDecomposition":
    if not model._several_classes:
        return Decomposition(model._flat)
    from fastqn._engines.decomposition.several_classes import ClassDecomposition

    return ClassDecomposition(model._flat)


def require_stable(model: Network) -> tuple["Decomposition | ClassDecomposition", LoadLimits]:
    """The model's decomposition and its load limits. Raises `OverloadError` if it is overloaded."""
    decomposition = decompose(model)
    limits = decomposition.limits(precise=False)
    if limits.exceeded_by(model._total_rate):
        raise _overload_error(model)
    return decomposition, limits


def metastable_warnings(model: Network, limits: LoadLimits) -> Warnings:
    """A warning if, by the decomposition, the load has a steady state but a storm never drains."""
    if model._total_rate < limits.recovery or limits.exceeded_by(model._total_rate):
        return ()
    return (metastable(model._total_rate, reported_recovery(limits.recovery, limits.peak)),)


def storm_warnings(model: Network, limits: LoadLimits) -> Warnings:
    """`metastable_warnings`, or for one class a check of the true limit where it may be lower."""
    if model._several_classes or model._total_rate < limits.safe:
        return metastable_warnings(model, limits)
    from fastqn._engines.exact.saturated import SaturatedNetwork

    if (saturated := SaturatedNetwork(model._flat, STORM_WORK)).small:
        limit = saturated.limit()
        return (metastable(model._total_rate, limit),) if limit <= model._total_rate else ()
    return (storm_doubt(limits.safe),)


def _overload_error(model: Network) -> OverloadError:
    decomposition, network = decompose(model), model._flat
    limit, nodes = decomposition.limits().peak, decomposition.at_limit()
    assert nodes is not None
    remedy = remedy_code(
        network.retries.policy, nodes.elasticity, 1e-4 if model._several_classes else 1e-9
    )
    exact = decomposed_limit_is_exact(network)
    return OverloadError(Wording.of(model).overload(model._total_rate, limit, remedy, exact), limit)
