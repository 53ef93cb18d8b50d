"""`compare`: the engines side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

from fastqn import _checks as check
from fastqn._analytic.solve import solve
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._results.comparison import Comparison, Comparisons
from fastqn._results.selection import choose_measures, level_sizes
from fastqn._simulation.simulate import simulate
from fastqn.kernels.measures import CLASS_NAMES, NODE_NAMES, QUEUE_NAMES, SYSTEM_NAMES

_SHARED = {
    "": SYSTEM_NAMES,
    "nodes": [name for name in NODE_NAMES if name != "log_normalization"],
    "queues": QUEUE_NAMES,
    "classes": CLASS_NAMES,
}
_NODES_SHOWN = 8


def compare(
    model: Model,
    *,
    measures: Sequence[str] | None = None,
    customers: int | None = None,
    duration: float | None = None,
    precision: float | None = None,
    seed: int | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> Comparison:
    """Solve and simulate a model, and line the answers up.

    Args:
        model: The network.
        measures: The dotted paths of the measures that the table shows. By default those of the
            system and of each class, and the blocking and mean time of the eight nodes that block
            most.
        customers, duration, precision, seed, n_jobs, progress: As for `simulate`.
    """
    sizes = level_sizes(network := as_network(model))
    solution = solve(model)
    if measures is None:
        worst = sorted((-solution.nodes.blocking).argsort(kind="stable")[:_NODES_SHOWN].tolist())
        by_node = (f"nodes.{node}.{name}" for name in ("blocking", "mean_time") for node in worst)
        measures = [*SYSTEM_NAMES, *by_node, *(["classes"] if network.classes else [])]
    paths = [
        choice._replace(row=row).path
        for choice in choose_measures(measures, _SHARED, network).values()
        for row in (
            range(sizes[choice.level]) if choice.level and choice.row is None else [choice.row]
        )
    ]
    simulation = simulate(
        model,
        customers=customers,
        duration=duration,
        precision=precision,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    return Comparison(
        solutions={solution.method: solution},
        simulation=simulation,
        measures=tuple(paths),
        warnings=tuple(
            f"{result.method}: {warning.removesuffix('; check it with simulate')}"
            for result in (solution, simulation)
            for warning in result.warnings
        ),
    )


def compare_at(model: Model, settings: Sequence[Mapping[str, Any]], **options: Any) -> Comparisons:
    """`compare` at each setting of some paths, with one seed. Solves all before simulating any."""
    models = [model.with_values(values) for values in settings]
    for changed in models:
        solve(changed)
    options["seed"] = check.seed(options.get("seed"))
    comparisons = [compare(changed, **options) for changed in models]
    warnings = tuple(
        f"at {check.settings(values)}, {warning}"
        for values, found in zip(settings, comparisons, strict=True)
        for warning in found.warnings
    )
    return Comparisons(settings=settings, comparisons=comparisons, warnings=warnings)
