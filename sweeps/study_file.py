"""A study in one file: a model with a table `sweep`."""

import os
from collections.abc import Mapping
from typing import Any

from fastqn import _checks as check
from fastqn._atomic_files import user_path
from fastqn._errors import InputError, located
from fastqn._model_files.loading import ModelFile

# The arguments of `sweep` that say what is to be computed, and those that it passes to its task.
STUDY_ARGUMENTS = (
    *("axes", "points", "replications", "task", "method", "design", "samples", "measures"),
    *("seed", "common_random_numbers", "verify"),
)
TASK_OPTIONS = (
    *("customers", "duration", "precision", "precision_of"),
    *("tails", "quantiles", "control_variates", "rare"),
    *("algorithm", "tolerance", "max_iterations", "check_uniqueness", "blocking"),
    *("paths", "level", "occupancy", "orbit_size"),
    *("vary", "target", "total", "minimize", "uniform"),
)


def sweep_arguments(file: ModelFile, given: Mapping[str, Any]) -> dict[str, Any]:
    """Merge the given arguments with those of the file's table `sweep`. The given ones win.

    Giving `customers` or `duration` overrides both of them. Giving a different task drops the
    file's settings for its own task. Giving `points` alone replaces the file's axes, unless the
    file crosses them with points of its own.
    """
    table, replaced = _file_arguments(file), set[str]()
    if given.keys() & {"customers", "duration"}:
        replaced |= {"customers", "duration"}
    if "points" in given and "points" not in table:
        replaced.add("axes")
    if "task" in given and given["task"] != table.get("task", "solve"):
        replaced |= {"method", "common_random_numbers", "replications", "verify", *TASK_OPTIONS}
        if "samples" not in table and given["task"] not in ("simulate", "trace"):
            replaced.add("seed")
    return {name: value for name, value in table.items() if name not in replaced} | dict(given)


def _file_arguments(file: ModelFile) -> dict[str, Any]:
    if file.sweep is None:
        return {}
    with located(f"{os.fspath(file.files[0])}: "):
        table = check.table(file.sweep, "sweep", (*STUDY_ARGUMENTS, *TASK_OPTIONS), ())
        for name in "axes", "points", "target":
            if isinstance(given := table.get(name), Mapping):
                table[name] = _by_path(given, "", name)
            elif isinstance(given, str) and name != "target":
                table[name] = file.files[0].parent / user_path(given)
        return table


def _by_path(table: Mapping[str, Any], prefix: str, field: str) -> dict[str, Any]:
    """Flatten nested tables into dotted paths, since TOML nests a dotted key that is unquoted."""
    axes: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, Mapping) and not {"start", "stop", "num"} & set(value)
        found = _by_path(value, f"{prefix}{key}.", field) if nested else {prefix + key: value}
        if twice := axes.keys() & found.keys():
            raise InputError(f"sweep.{field} gives {min(twice)} twice; keep one")
        axes |= found
    return axes
