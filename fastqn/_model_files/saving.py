"""Converting a model to plain data, and saving it as TOML or JSON."""

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._atomic_files import destination, replacing
from fastqn._errors import InputError
from fastqn._model_files.loading import MODEL_FORMAT, MODELS
from fastqn._models.model import Model, require_model
from fastqn._models.part import Part, is_sparse
from fastqn._models.random_variables import as_frozen, is_random_variable
from fastqn._models.routing import ROUTE_LISTS


def as_written(value: Any, describe: bool | Callable[[Any], Any] = False) -> Any:
    """Convert a value to the dicts, lists, text and numbers that a file can hold.

    A SciPy distribution is refused, unless `describe` is set. It then becomes its name and a few
    quantiles, which cannot be loaded again; or, if `describe` is a function, what that returns.
    """
    if isinstance(value, Part):
        value = value._table()
    if isinstance(value, Mapping) and not is_sparse(value):
        return {str(key): as_written(item, describe) for key, item in value.items()}
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.object_:
        return [as_written(item, describe) for item in value]
    if is_sparse(value):
        routes = value.tocoo()
        return as_written(
            dict(zip(ROUTE_LISTS, (routes.row, routes.col, routes.data), strict=True))
        )
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if is_random_variable(value):
        value = as_frozen(value)
    if not hasattr(value, "rvs"):
        return os.fspath(value) if isinstance(value, os.PathLike) else value
    if callable(describe):
        return describe(value)
    if not describe:
        raise InputError(
            "a SciPy distribution cannot be saved in a file; use a fastqn.Distribution"
        )
    name = getattr(getattr(value, "dist", value), "name", "")
    return {
        "scipy": name,
        "quantiles": [f"{x:.10g}" for x in value.ppf([0.01, 0.2, 0.5, 0.8, 0.99])],
    }


def model_table(model: Model, describe: bool = False) -> dict[str, Any]:
    """The contents of a model's file, as plain data. `describe` is as for `as_written`."""
    kind = next(name for name, known in MODELS.items() if isinstance(model, known))
    return {"format": MODEL_FORMAT, "model": kind, **as_written(model, describe)}


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model as a .toml or .json file that `load` reads back unchanged."""
    import tomli_w

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a TOML or JSON file; found {check.shown(path)}")
    table = model_table(require_model(model))
    is_json = Path(path).suffix.lower() == ".json"
    with replacing(destination(path, (".toml", ".json"))) as file:
        file.write(json.dumps(table) + "\n" if is_json else tomli_w.dumps(table))
