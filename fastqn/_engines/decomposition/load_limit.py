"""The load limit of a network, and the nodes that set it."""

from typing import TYPE_CHECKING

import numpy as np

from fastqn._engines import catalog
from fastqn._engines.decomposition.limits import LoadLimits
from fastqn._engines.decomposition.one_class import Decomposition
from fastqn._engines.decomposition.wording import (
    APPROXIMATE_VERDICT,
    Wording,
    has_exact_limit,
    metastable,
    storm_doubt,
)
from fastqn._errors import OverloadError
from fastqn._models.network import Network
from fastqn._results.stability import NodeLimits, Stability
from fastqn._results.warnings import Warnings
from fastqn.kernels.decomposition.limits import diagnose_overload, is_overloaded, reported_recovery
from fastqn.kernels.decomposition.storms import STORM_WORK

if TYPE_CHECKING:
    from fastqn._engines.decomposition.by_attempts import AttemptDecomposition

_MOST_BOTTLENECKS = 10


def decomposed_stability(model: Network) -> Stability:
    """The result of `stability` by decomposition.

    The bottlenecks are the nodes whose elasticity is at least half of the largest.
    """
    decomposition = decompose(model)
    flooded, limits = decomposition.flood(), decomposition.limits()
    nodes, bottlenecks = None, []
    if (found := decomposition.at_limit()) is not None:
        nodes = NodeLimits(name=model._names, **found._asdict())
        gain = np.round(np.nan_to_num(found.elasticity, nan=-1.0) / decomposition.resolution)
        ranked = np.argsort(-gain, kind="stable")[:_MOST_BOTTLENECKS]
        bottlenecks = [model._names[node] for node in ranked if gain[node] >= 0.5 * gain.max()]
    exact = has_exact_limit(model)
    return Stability(
        method="decomposition",
        warnings=(() if exact else (APPROXIMATE_VERDICT,)) + metastable_warnings(model, limits),
        stable=not is_overloaded(model._total_rate, limits.peak),
        arrival_rate=model._total_rate,
        max_arrival_rate=limits.peak,
        recovery_rate=reported_recovery(limits.recovery, limits.peak),
        max_throughput=flooded,
        basis="exact" if exact else "approximate",
        criterion="decomposition",
        bottlenecks=tuple(bottlenecks),
        nodes=nodes,
    )


def needs_attempts(model: Network) -> bool:
    """Whether a model is beyond Newton's method for one class, which is the faster."""
    return model._several_classes or model._gives_up or model._has_policy


def decompose(model: Network) -> "Decomposition | AttemptDecomposition":
    if not needs_attempts(model):
        return Decomposition(model._flat)
    from fastqn._engines.decomposition.by_attempts import AttemptDecomposition

    return AttemptDecomposition(model._flat)


def require_stable(model: Network, limits: LoadLimits | None = None) -> None:
    """Raise `OverloadError` unless the load is below these limits, or else the decomposition's."""
    if not is_overloaded(model._total_rate, (limits or decompose(model).limits(False)).peak):
        return
    decomposition, rate = decompose(model), model._total_rate
    limit, nodes = decomposition.limits().peak, decomposition.at_limit()
    assert nodes is not None
    policy, exact = model._flat.retries.policy, has_exact_limit(model)
    found = diagnose_overload(policy, nodes.elasticity, decomposition.resolution)
    raise OverloadError(Wording.of(model).overload(rate, limit, found, exact), limit)


def metastable_warnings(model: Network, limits: LoadLimits) -> Warnings:
    """A warning if, by the decomposition, the load has a steady state but a storm never drains."""
    if model._total_rate < limits.recovery or is_overloaded(model._total_rate, limits.peak):
        return ()
    return (metastable(model._total_rate, reported_recovery(limits.recovery, limits.peak)),)


def storm_warnings(model: Network, limits: LoadLimits) -> Warnings:
    """`metastable_warnings`, or for one class a check of the true limit where it may be lower."""
    if model._total_rate < limits.safe or model._total_rate >= limits.recovery:
        return metastable_warnings(model, limits)
    from fastqn._engines.exact.saturated import SaturatedNetwork

    saturated = catalog.ORBIT_DRIFT.takes(model) and SaturatedNetwork(model._flat, STORM_WORK)
    if saturated and saturated.small:
        limit = saturated.limit()
        return (metastable(model._total_rate, limit),) if limit <= model._total_rate else ()
    return (storm_doubt(limits.safe),)
