"""Model files: TOML or JSON, with the constructors' own field names."""

import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from fastqn import _checks as check
from fastqn._errors import InputError, located
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._models.network import Network
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._models.tandem import Tandem
from fastqn._models.text import read_text

# The version that a file without the field `format` has.
FORMAT = 1
_DEEPEST = 64
_TOO_DEEP = f"is nested too deeply to be a model; the limit is {_DEEPEST} levels"
MODELS: dict[str, type[Model]] = {
    "network": Network,
    "tandem": Tandem,
    "retrial-queue": RetrialQueue,
    "finite-source": FiniteSource,
}
_EXAMPLES = Path(__file__).parent.parent / "examples"


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model from a TOML or JSON file.

    Raises:
        InputError: The file cannot be read, or a field is wrong. The message names both.
    """
    return read_model_file(path).model


class ModelFile(NamedTuple):
    """A model, every file that it was read from, and the file's table `sweep` if it has one."""

    model: Model
    files: list[Path]
    sweep: Any


def read_model_file(path: str | os.PathLike[str]) -> ModelFile:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a TOML or JSON file; found {check.shown(path)}")
    with located(f"{os.fspath(path)}: "):
        table = parse(read_text(Path(path)), Path(path).suffix.lower())
        sweep, routings = table.pop("sweep", None), _resolve_csv_paths(table, Path(path).parent)
        return ModelFile(model_from(table), [Path(path), *routings], sweep)


def model_from(table: Mapping[str, Any]) -> Model:
    fields = dict(table)
    version = check.count(fields.pop("format", FORMAT), "format", 10**6)
    if version > FORMAT:
        raise InputError(f"format {version} is newer than this fastqn reads; upgrade fastqn")
    return MODELS[check.one_of(fields.pop("model", "network"), "model", MODELS)]._from(fields, "")


def example(name: str) -> Model:
    """One of the models shipped with fastqn; `fastqn example` lists them."""
    return load(example_path(name))


def example_paths() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_EXAMPLES.glob("*.toml"))}


def example_path(name: str) -> Path:
    paths = example_paths()
    return paths[check.one_of(name, "the example's name", paths)]


def _resolve_csv_paths(table: dict[str, Any], folder: Path) -> list[Path]:
    classes, paths = table.get("classes"), []
    for owner in [table, *(classes if isinstance(classes, list) else ())]:
        if isinstance(owner, dict) and isinstance(owner.get("routing"), str):
            owner["routing"] = folder / owner["routing"]
            paths.append(owner["routing"])
    return paths


def parse(text: str, suffix: str) -> dict[str, Any]:
    is_json = suffix == ".json" or text.lstrip().startswith("{")
    try:
        table = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"is not valid {'JSON' if is_json else 'TOML'}: {error}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    if not isinstance(table, dict):
        raise InputError(
            f"must hold one object with the model's fields; found {check.shown(table)}"
        )
    level: list[Any] = [table]
    for _ in range(_DEEPEST):
        items = (part.values() if isinstance(part, dict) else part for part in level)
        level = [item for each in items for item in each if isinstance(item, dict | list)]
    if level:
        raise InputError(_TOO_DEEP)
    return table


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"gives the field {check.shown(key)} twice; keep one")
        table[key] = value
    return table
