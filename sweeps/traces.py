"""What the task "trace" needs: its checks, and the numbers that it keeps of each run."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

from fastqn import _checks as check
from fastqn._engines import catalog
from fastqn._models.features import Feature
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._results.estimate import Estimate
from fastqn._results.selection import MeasureNames
from fastqn._results.trace import OF_COLLAPSE, OF_INTERVALS

_OPTIONS = ("duration", "occupancy", "orbit_size", "level", "quantiles")
_OF_RECOVERY = ("recovered", "recovery_time", "backlog")
PATHS = 100


def check_trace(models: Sequence[Model], method: Any, options: Mapping[str, Any]) -> str:
    """Check the options of `trace` before any point is run. Returns the method."""
    exact = check.one_of(method or "simulation", "method", ("simulation", "exact")) == "exact"
    check.table(
        options, 'the task "trace"', (*_OPTIONS, "tolerance" if exact else "paths"), ["duration"]
    )
    check.rate(options["duration"], "duration")
    check.count(options.get("paths", PATHS), "paths", 10**9)
    catalog.select(models[0], "trace", method or "simulation")
    return method or "simulation"


def trace_measures(models: Sequence[Model], method: str | None) -> MeasureNames:
    """Recovery, the backlog at the end, and the totals but `arrival_rate`, which names an axis."""
    exact = method == "exact"
    found = {"": [*_OF_RECOVERY, *OF_INTERVALS[1 : 4 if exact else 6]]}
    if not (exact or isinstance(models[0], FiniteSource)):
        found[""] += OF_COLLAPSE
    found["quantiles"] = ["recovery_time"]
    targeted = not exact and all(Feature.SERVICE_LEVEL in each._features for each in models)
    return found | {"nodes": ["service_level"] * targeted}


def run_trace(model: Model, method: Any, options: Mapping[str, Any], seed: int) -> Any:
    from fastqn._dispatch.trace import trace

    sampled: dict[str, Any] = {} if method == "exact" else {"paths": PATHS, "seed": seed}
    found = trace(model, method=method, points=2, progress=False, **sampled | dict(options))
    values = {name: getattr(found, name) for name in (*_OF_RECOVERY[:2], *OF_COLLAPSE)}
    kept: dict[str, Any] = values | {"backlog": found.backlog[-1], **(found.totals or {})}
    kept["times"] = found.quantiles.recovery_time
    if method == "exact":
        kept = {name: own.mean for name, own in kept.items() if isinstance(own, Estimate)}
    return SimpleNamespace(
        warnings=found.warnings,
        nodes=SimpleNamespace(service_level=kept.pop("service_level", None)),
        quantiles=SimpleNamespace(recovery_time=kept.pop("times")),
        **kept,
    )
