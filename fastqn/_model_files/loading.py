"""Model files: TOML or JSON, with the constructors' own field names."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from fastqn import _checks as check
from fastqn._atomic_files import user_path
from fastqn._errors import InputError, located
from fastqn._formats.text import read_text, warn
from fastqn._formats.toml_json import parse
from fastqn._models.finite_source import FiniteSource
from fastqn._models.model import Model
from fastqn._models.network import Network
from fastqn._models.retrial_queue import RetrialQueue
from fastqn._models.tandem import Tandem
from fastqn._models.topology import Topology

# The current version of the file format, which is also assumed if a file has no field `format`.
MODEL_FORMAT = 1
MODELS: dict[str, type[Model]] = {
    "network": Network,
    "tandem": Tandem,
    "retrial-queue": RetrialQueue,
    "finite-source": FiniteSource,
}
_FILE_FIELDS = ("routing", "schedule", "samples", "file")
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
        table = parse(read_text(file := user_path(path)), file.suffix.lower())
        sweep, routings = table.pop("sweep", None), _resolve_csv_paths(table, file.parent)
        model = model_from(table)
    if isinstance(model, Network) and _exits_by_rounding(model):
        warn(
            f"{os.fspath(path)}: every row of routing is within {check.ROUNDING:g} of 1, so almost "
            "nobody exits; if the rows were meant to sum to 1, the network has no way out"
        )
    return ModelFile(model, [file, *routings], sweep)


def _exits_by_rounding(model: Network) -> bool:
    """Whether every exit probability is so small that it may be only rounding in the routing.

    A topology is exempt, because it states its exit probabilities explicitly.
    """
    stated = isinstance(model.routing, Topology)
    return not stated and float(model._flat.routing.exit.max()) <= check.ROUNDING


def model_from(table: Mapping[str, Any]) -> Model:
    """Build a model from a parsed file, whose field `model` says which kind it is."""
    fields = dict(table)
    version = check.count(fields.pop("format", MODEL_FORMAT), "format", 10**6)
    if version > MODEL_FORMAT:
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


def _resolve_csv_paths(table: Any, folder: Path) -> list[Path]:
    """Resolve the CSV file names within a table against `folder`, in place. Returns the paths."""
    paths = []
    for name, value in table.items() if isinstance(table, dict) else ():
        if name in _FILE_FIELDS and isinstance(value, str):
            table[name] = folder / user_path(value)
            paths.append(table[name])
        for part in value if name in ("nodes", "classes") and isinstance(value, list) else [value]:
            paths += _resolve_csv_paths(part, folder) if name != "routing" else []
    return paths
