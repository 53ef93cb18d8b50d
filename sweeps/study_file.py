"""A study in one file: a model with a table `sweep`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fastqn import _checks as check
from fastqn._errors import InputError, located
from fastqn._models.files import ModelFile

_FIELDS = (
    "axes",
    "task",
    "method",
    "design",
    "samples",
    "measures",
    "seed",
    "common_random_numbers",
)
_OPTIONS = ("customers", "duration", "precision", "precision_of", "tails", "quantiles")
_SOLVER_OPTIONS = ("algorithm", "tolerance", "max_iterations", "blocking")


def sweep_arguments(file: ModelFile) -> dict[str, Any]:
    """The file's arguments to `sweep`."""
    if file.sweep is None:
        return {}
    with located(f"{os.fspath(file.files[0])}: "):
        table = check.table(file.sweep, "sweep", (*_FIELDS, *_OPTIONS, *_SOLVER_OPTIONS), ())
        if isinstance(axes := table.get("axes"), str):
            table["axes"] = Path(file.files[0]).parent / axes
        elif isinstance(axes, Mapping):
            table["axes"] = _by_path(axes, "")
        return table


def _by_path(table: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """TOML reads a dotted path without quotes as tables within tables."""
    axes: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, Mapping) and not {"start", "stop", "num"} & set(value)
        found = _by_path(value, f"{prefix}{key}.") if nested else {prefix + key: value}
        if twice := axes.keys() & found.keys():
            raise InputError(f"sweep.axes gives {min(twice)} twice; keep one")
        axes |= found
    return axes
