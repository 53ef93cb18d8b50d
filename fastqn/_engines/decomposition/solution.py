"""A network's solution by decomposition."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._engines.decomposition.load_limit import require_stable, storm_warnings
from fastqn._engines.decomposition.normalization import ProductForm
from fastqn._engines.decomposition.small_networks import take_workspace
from fastqn._engines.decomposition.trust import shapes_of, trust_warnings
from fastqn._engines.decomposition.wording import Wording
from fastqn._errors import ConvergenceError
from fastqn._models.features import Feature
from fastqn._models.model import Model
from fastqn._models.network import Network, as_network
from fastqn._results.network import (
    ClassMeasures,
    ClassNodeMeasures,
    Convergence,
    Solution,
    SolvedNodes,
    queue_labels,
    queues_of,
)
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings
from fastqn.kernels.arrays import Floats
from fastqn.kernels.decomposition import measures as kernels
from fastqn.kernels.decomposition.measures import Measures
from fastqn.kernels.outcomes import CLASS_NAMES, SYSTEM_NAMES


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
    decomposition, limits = require_stable(model)
    decomposition.solve(algorithm, tolerance, max_iterations, history)
    if (out := decomposition.measure()) is None:
        raise ConvergenceError(
            "the measures are beyond the range of floating point: almost no customer gets through"
        )
    convergence = Convergence(
        algorithm=algorithm,
        iterations=decomposition.iterations,
        error=decomposition.error,
        history=decomposition.history,
        unique=None,
    )
    warnings = storm_warnings(model, limits)
    warnings += trust_warnings(model, out, *decomposition.errors(out, shapes_of(given)))
    if check_uniqueness:
        differences = _differences(model, out, decomposition.other_starts(), convergence.error)
        convergence = replace(convergence, unique=not differences)
        warnings += differences
    return solution_of(model, out, queue_labels(model._flat.nodes), convergence, warnings)


def _if_small(given: Model, model: Network, tolerance: float) -> Solution | None:
    """The solution of a small network of one class, unless an error is to be raised."""
    if model._several_classes or (workspace := take_workspace(model._flat)) is None:
        return None
    solution = None
    if (found := workspace.solve(model._flat, tolerance, shapes_of(given))) is not None:
        warnings = storm_warnings(model, found.limits)
        if found.diagnosis >= 0:
            warnings += (Wording.of(model).doubt(found.diagnosis),)
        how = Convergence(algorithm="newton", iterations=found.iterations, error=found.error)
        out = found.out
        kept = Measures(
            *out[:3],
            out.nodes.copy(),
            out.queues.copy(),
            out.class_nodes,
            out.load.copy(),
            *out[7:],
        )
        solution = solution_of(model, kept, workspace.labels, how, warnings)
    workspace.put_back()
    return solution


def _not_unique(finding: str) -> Warnings:
    return (ResultWarning(WarningKind.NOT_UNIQUE, f"not unique: {finding}", EVERY_MEASURE),)


def _differences(
    model: Network, out: Measures, others: Iterable[tuple[str, Floats | None]], error: float
) -> Warnings:
    """A warning if another starting point leads to different offered rates, or never drains."""
    offered = out.nodes[kernels.OFFERED]
    for start, other in others:
        if other is None:
            return _not_unique(f"started {start}, the network never drains")
        gap = np.abs(other - offered) / (np.maximum(other, offered) + 1e-9 * offered.max())
        if gap[node := int(gap.argmax())] > max(1e-5, 100 * error):
            return _not_unique(
                f"{model._names.quoted(node)} is offered {offered[node]:.6g} when the "
                f"network starts empty, as reported, but {other[node]:.6g} when it starts {start}"
            )
    return ()


def _named(names: tuple[str, ...], rows: Any) -> dict[str, Any]:
    return dict(zip(names, rows, strict=False))


def solution_of(
    model: Network,
    out: Measures,
    labels: dict[str, Any],
    convergence: Convergence,
    warnings: Warnings,
    distributions: Any = None,
) -> Solution:
    nodes = model._flat.nodes
    names = kernels.NODE_NAMES[: None if Feature.SERVICE_LEVEL in model._features else -1]
    queues = queues_of(model, **labels, **_named(kernels.QUEUE_NAMES, out.queues))
    return Solution(
        method="decomposition",
        retrial_policy=model._retrial_policy,
        warnings=warnings,
        **_named(SYSTEM_NAMES, out.system.tolist()),
        nodes=SolvedNodes(name=model._names, **_named(names, out.nodes)),
        queues=queues,
        **_by_class(model, out),
        convergence=convergence,
        _distributions=distributions or ProductForm(nodes, model._names, out.load),
    )


def _by_class(model: Network, out: Measures) -> dict[str, Any]:
    if not model.classes:
        return {"classes": None, "class_nodes": None}
    streams, visits = out.classes, out.class_nodes
    if not model._several_classes:
        streams, visits = out.system[None].copy(), (out.nodes * model._flat.traffic.reached)[None]
    names = model._class_names
    by_node = _named(kernels.CLASS_NODE_NAMES, visits.swapaxes(0, 1))
    return {
        "classes": ClassMeasures(name=names, **_named(CLASS_NAMES, streams.T)),
        "class_nodes": ClassNodeMeasures(classes=names, nodes=model._names, **by_node),
    }
