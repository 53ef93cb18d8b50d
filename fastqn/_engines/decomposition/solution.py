"""A network's solution by decomposition."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._engines.decomposition.distributions import NodeDistributions, service_levels
from fastqn._engines.decomposition.load_limit import (
    decompose,
    needs_attempts,
    require_stable,
    storm_warnings,
)
from fastqn._engines.decomposition.shapes import shapes_of
from fastqn._engines.decomposition.small_networks import take_workspace
from fastqn._engines.decomposition.wording import Wording, metastable
from fastqn._errors import ConvergenceError
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._results.network import Convergence, Solution, solved_fields
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings
from fastqn.kernels.arrays import Floats
from fastqn.kernels.decomposition import measures as kernels
from fastqn.kernels.decomposition.measures import Measures
from fastqn.kernels.decomposition.trust import SECOND_SOLUTION, TRUSTED
from fastqn.kernels.outcomes import SYSTEM_NAMES


def solve_decomposed(
    given: Model,
    algorithm: str = "newton",
    tolerance: float = check.TOLERANCE,
    max_iterations: int | None = None,
    history: bool = False,
    check_uniqueness: bool = False,
) -> Solution:
    model = as_network(given)
    check.one_of(algorithm, "algorithm", ("newton", "substitution"))
    if max_iterations is not None:
        max_iterations = check.count(max_iterations, "max_iterations", 10**12)
    tolerance = check.tolerance(tolerance)
    check.flag(check_uniqueness, "check_uniqueness")
    plain = not (check.flag(history, "history") or check_uniqueness or max_iterations)
    if plain and algorithm == "newton" and (found := _if_small(given, model, tolerance)):
        return found
    decomposition = decompose(model)
    require_stable(
        model, limits := decomposition.solve(algorithm, tolerance, max_iterations, history)
    )
    if (out := decomposition.measure()) is None:
        raise ConvergenceError(
            "the mean time is infinite or beyond the range of floating point, as when almost no "
            "customer gets through, or backoff has no max_delay and many attempts fail"
        )
    how = Convergence(
        algorithm=decomposition.algorithm,
        iterations=decomposition.iterations,
        error=decomposition.error,
        history=decomposition.history,
    )
    diagnosis = decomposition.diagnose(out, shapes_of(given))
    storms, doubts = storm_warnings(model, limits), Wording.of(model).doubts(diagnosis)
    if (stuck := decomposition.has_second_regime()) and model._total_rate < limits.recovery:
        storms = (metastable(model._total_rate, None),)
    if check_uniqueness:
        if stuck:
            differences = _not_unique("started full, the network never drains")
        else:
            differences = _differences(model, out, decomposition.other_starts(), how.error)
        if diagnosis == SECOND_SOLUTION:
            doubts, differences = (), differences or _not_unique("a full network settles elsewhere")
        how, doubts = replace(how, unique=not differences), doubts + differences
    return _solution(model, out, how, storms + doubts)


def _if_small(given: Model, model: Network, tolerance: float) -> Solution | None:
    """The solution of a small network of one class, unless an error is to be raised."""
    if needs_attempts(model) or (workspace := take_workspace(model._flat)) is None:
        return None
    solution = None
    if (found := workspace.solve(model._flat, tolerance, shapes_of(given))) is not None:
        warnings, out = storm_warnings(model, found.limits), found.out
        if found.diagnosis != TRUSTED:
            warnings += Wording.of(model).doubts(found.diagnosis)
        how = Convergence(algorithm="newton", iterations=found.iterations, error=found.error)
        copies = out.nodes.copy(), out.queues.copy(), out.offered.copy()
        kept = Measures._make((*out[:3], *copies, *out[6:]))
        solution = _solution(model, kept, how, warnings, workspace.labels)
    workspace.put_back()
    return solution


def _not_unique(finding: str) -> Warnings:
    return (ResultWarning(WarningKind.NOT_UNIQUE, f"not unique: {finding}", EVERY_MEASURE),)


def _differences(
    model: Network, out: Measures, others: Iterable[tuple[str, Floats]], error: float
) -> Warnings:
    """A warning if another starting point leads to different offered rates."""
    offered = out.nodes[kernels.OFFERED]
    for start, other in others:
        gap = np.abs(other - offered) / (np.maximum(other, offered) + 1e-9 * offered.max())
        if gap[node := int(gap.argmax())] > max(1e-5, 100 * error):
            return _not_unique(
                f"{model._names.quoted(node)} is offered {offered[node]:.6g} when the "
                f"network starts empty, as reported, but {other[node]:.6g} when it starts {start}"
            )
    return ()


def _named(names: tuple[str, ...], rows: Any) -> dict[str, Any]:
    return dict(zip(names, rows, strict=False))


def _solution(
    model: Network,
    out: Measures,
    convergence: Convergence,
    warnings: Warnings,
    labels: dict[str, Any] | None = None,
) -> Solution:
    by_node, by_class = _named(kernels.NODE_NAMES, out.nodes), None
    if model._has_target:
        by_node["service_level"] = service_levels(model._flat, out.offered)
    if model._several_classes:
        visits = _named(kernels.NODE_NAMES, out.class_nodes.swapaxes(0, 1))
        by_class = _named(SYSTEM_NAMES, out.classes.T), visits
    system = _named(SYSTEM_NAMES, out.system.tolist())
    by_queue = _named(kernels.QUEUE_NAMES, out.queues) | (labels or {})
    return Solution(
        method="decomposition",
        warnings=warnings,
        **solved_fields(model, system, by_node, by_queue, by_class),
        convergence=convergence,
        _distributions=NodeDistributions(model, out.offered),
    )
