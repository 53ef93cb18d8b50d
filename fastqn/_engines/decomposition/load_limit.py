"""The load limit of a network, and the nodes that set it."""

from typing import TYPE_CHECKING

import numpy as np

from fastqn._engines.decomposition.limits import LoadLimits
from fastqn._engines.decomposition.one_class import Decomposition
from fastqn._engines.margins import APPROXIMATE_LIMIT
from fastqn._errors import OverloadError
from fastqn._models.network import Network
from fastqn._models.usage import decomposed_limit_is_exact
from fastqn._results.stability import NodeLimits, Stability
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings, untrusted
from fastqn.kernels.arrays import CONSTANT
from fastqn.kernels.decomposition.fixed_point import LIMIT_MARGIN
from fastqn.kernels.decomposition.storms import STORM_WORK

if TYPE_CHECKING:
    from fastqn._engines.decomposition.several_classes import ClassDecomposition

_MOST_BOTTLENECKS = 10
_APPROXIMATE = ResultWarning(
    WarningKind.APPROXIMATION,
    "the verdict and the limit rest on the decomposition, and the true limit may be far from it",
    ("stable", "max_arrival_rate", "recovery_rate", "max_throughput"),
    'the method "auto" can tell',
)


def decomposed_stability(model: Network) -> Stability:
    """The result of `stability` by decomposition.

    The bottlenecks are the nodes whose elasticity is at least half of the largest.
    """
    network = model._flat
    decomposition = decompose(model)
    flooded, limits = decomposition.flood(), decomposition.limits()
    nodes, bottlenecks = None, []
    if (found := decomposition.at_limit()) is not None:
        nodes = NodeLimits(name=model._names, **found._asdict())
        gain = np.nan_to_num(found.elasticity, nan=-1.0).round(4 if model._several_classes else 9)
        ranked = np.argsort(-gain, kind="stable")[:_MOST_BOTTLENECKS]
        bottlenecks = [model._names[node] for node in ranked if gain[node] >= 0.5 * gain.max()]
    exact = decomposed_limit_is_exact(network)
    return Stability(
        method="decomposition",
        warnings=(() if exact else (_APPROXIMATE,)) + metastable_warnings(model, limits),
        stable=not limits.exceeded_by(model._total_rate),
        arrival_rate=model._total_rate,
        max_arrival_rate=limits.peak,
        recovery_rate=_recovery_rate(limits),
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


def _recovery_rate(limits: LoadLimits) -> float:
    """The recovery rate to report. One that is negligible beside the peak is reported as 0."""
    return limits.recovery if limits.recovery >= 1e-5 * limits.peak else 0.0


def metastable(model: Network, recovery: float | None) -> Warnings:
    """The warning that a storm would not drain. `recovery` is the load below which it would."""
    carried = "" if recovery is None else f"{recovery:.4g}, "
    finding = (
        f"metastable: this state holds only until a retry storm starts, since the network "
        f"flooded with retrials carries {carried}less than the {model._total_rate:.6g} that arrive"
    )
    return (ResultWarning(WarningKind.METASTABLE, finding, EVERY_MEASURE),)


def metastable_warnings(model: Network, limits: LoadLimits) -> Warnings:
    """A warning if, by the decomposition, the load has a steady state but a storm never drains."""
    if model._total_rate < limits.recovery or limits.exceeded_by(model._total_rate):
        return ()
    return metastable(model, _recovery_rate(limits))


def storm_warnings(model: Network, limits: LoadLimits) -> Warnings:
    """`metastable_warnings`, or for one class a check of the true limit where it may be lower."""
    if model._several_classes or model._total_rate < limits.safe:
        return metastable_warnings(model, limits)
    from fastqn._engines.exact.saturated import SaturatedNetwork

    if (saturated := SaturatedNetwork(model._flat, STORM_WORK)).small:
        return metastable(model, limit) if (limit := saturated.limit()) <= model._total_rate else ()
    cause = (
        "full shared buffers send out bursts, so a retry storm may not drain at loads above "
        f"{limits.safe:.3g}"
    )
    return (untrusted(cause, EVERY_MEASURE),)


def _overload_error(model: Network) -> OverloadError:
    found, rate = decomposed_stability(model), model._total_rate
    limit = found.max_arrival_rate
    worst = model._names.one((found.bottlenecks or "0")[0], "bottleneck")
    remedy = f"add capacity at {model._names.quoted(worst)}"
    if model._flat.policy == CONSTANT and found.nodes and np.nansum(found.nodes.elasticity) < 0.75:
        remedy = f"raise orbit.rate, or {remedy}"
    relation, digits = "at", 5
    if rate > limit * (1 + LIMIT_MARGIN):
        relation = "above"
        digits = next(n for n in range(5, 18) if f"{limit:.{n}g}" != f"{rate:.{n}g}")
    how, advice = "", f"lower it, or {remedy}"
    if found.basis != "exact":
        how, advice = " by decomposition", f"{APPROXIMATE_LIMIT}; otherwise {advice}"
    whose = "the classes' total " if model.classes else ""
    return OverloadError(
        f"{whose}arrival_rate {rate:.{max(digits, 6)}g} is {relation} this network's limit "
        f"of {limit:.{digits}g}{how}{model._with_orbit}; {advice}",
        limit,
    )
