"""How a command reads its model."""

from collections.abc import Iterable
from pathlib import Path

from fastqn._atomic_files import destination
from fastqn._cli.values import parse_settings
from fastqn._errors import InputError, located
from fastqn._model_files.loading import ModelFile, read_model_file
from fastqn._models.model import Model
from fastqn._models.network import Network
from fastqn._plots import style
from fastqn._results import export


def read_file(
    file: Path, settings: list[str] | None, out: Path | None, plot: Path | None = None
) -> ModelFile:
    """Read a model file and apply `--set`.

    The output paths are checked here too, so that a bad one is refused before any work is done.
    """
    found, values = read_model_file(file), parse_settings(settings)
    if out is not None:
        named = (Path(value) for value in values.values() if isinstance(value, str))
        destination(out, export.SUFFIXES, [*found.files, *named])
    if plot is not None:
        destination(plot, style.PICTURE_SUFFIXES)
    with located(f"{file} with --set: "):
        return found._replace(model=found.model.with_values(values)) if values else found


def read_model(
    file: Path, settings: list[str] | None, out: Path | None, plot: Path | None = None
) -> Model:
    return read_file(file, settings, out, plot).model


def require_kept(
    model: Model, settings: list[str] | None, varied: Iterable[str], remedy: str = ""
) -> None:
    """Refuse a `--set` whose value would be overwritten by one of the `varied` paths."""
    names = model._names if isinstance(model, Network) else None
    for path, value in parse_settings(settings).items():
        for axis in varied:
            if model._parameter(axis).covers(model._parameter(path), names):
                remedy = remedy or f"drop it, or give it as --vary {path}={value}"
                raise InputError(f"--set {path} would be overwritten by the axis {axis}; {remedy}")
