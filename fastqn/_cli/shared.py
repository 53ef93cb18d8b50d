"""The options that commands share, and how a command reads its model and reports its result."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from fastqn._cli.values import parse_settings
from fastqn._errors import InputError, located
from fastqn._files import destination
from fastqn._models.files import ModelFile, read_model_file
from fastqn._models.model import Model
from fastqn._plots import style
from fastqn._results import export
from fastqn._results.base import Readable
from fastqn._results.display import write_blocks


def option(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


File = Annotated[Path, typer.Argument(metavar="FILE", help="A model, in TOML or JSON.")]
Settings = Annotated[
    list[str] | None, option("--set", "PATH=VALUE", "Change a field, as in orbit.rate=0.5.")
]
Vary = Annotated[
    list[str] | None, option("--vary", "PATH=VALUES", "An axis: start:stop:num, or a,b,c.")
]
Measures = Annotated[
    list[str] | None, option("--measures", "PATHS", "Measures, as in sojourn_time,nodes.blocking.")
]
Customers = Annotated[
    float | None, option("--customers", "N", "Arrivals to simulate after warm-up (1e6).")
]
Duration = Annotated[float | None, option("--duration", "TIME", "Time to simulate instead.")]
Precision = Annotated[
    float | None, option("--precision", "SHARE", "Stop at this relative half-width, as 0.01.")
]
Seed = Annotated[int | None, option("--seed", "N", "Repeats a run; by default a fresh one.")]
Jobs = Annotated[int, option("--jobs", "N", "Workers to use (1); -1 for every CPU.")]
AsJson = Annotated[bool, option("--json", None, "Print one JSON object instead of tables.")]
Out = Annotated[Path | None, option("--out", "FILE", "Also save the result as .csv or .json.")]


Plot = Annotated[Path | None, option("--plot", "FILE", "Also draw it, as .png, .pdf or .svg.")]
Method = Annotated[
    str | None, option("--method", "NAME", "Such as decomposition, refined or exact.")
]
Methods = Annotated[
    list[str] | None, option("--method", "NAMES", "Methods, as in decomposition,exact.")
]
Quantiles = Annotated[
    str | None, option("--quantiles", "P,P,...", "Quantiles of the sojourn time to simulate.")
]


def read_file(
    file: Path, settings: list[str] | None, out: Path | None, plot: Path | None = None
) -> ModelFile:
    """The file with `--set` applied. Checks where results go too, so that no work is lost."""
    found, values = read_model_file(file), parse_settings(settings)
    if out is not None:
        named = (Path(value) for value in values.values() if isinstance(value, str))
        destination(out, export.SUFFIXES, [*found.files, *named])
    if plot is not None:
        destination(plot, style.SUFFIXES)
    with located(f"{file} with --set: "):
        return found._replace(model=found.model.with_values(values)) if values else found


def read_model(
    file: Path, settings: list[str] | None, out: Path | None, plot: Path | None = None
) -> Model:
    return read_file(file, settings, out, plot).model


def require_kept(settings: list[str] | None, axes: Any) -> None:
    """Refuse a `--set` that an axis would overwrite."""
    for path, value in parse_settings(settings).items():
        for axis in axes if isinstance(axes, dict) else ():
            wider = iter(path.split("."))
            if (
                all(word in wider for word in axis.split("."))
                and path.split(".")[0] == axis.split(".")[0]
            ):
                raise InputError(
                    f"--set {path} would be overwritten by the axis {axis}; drop it, or give it "
                    f"as --vary {path}={value}"
                )


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set; the function's own defaults stand for the rest."""
    return {name: value for name, value in options.items() if value is not None}


def report(result: Readable, as_json: bool, out: Path | None, plot: Path | None = None) -> None:
    try:
        if out is not None:
            result.save(out)
    finally:
        if as_json:
            print(export.json_text(result._layout()))
        else:
            from rich.console import Console

            write_blocks(Console(), result._blocks())
        sys.stdout.flush()
        for warning in result._warnings():
            print(f"warning: {warning}", file=sys.stderr)
    if plot is not None:
        figure = style.new_figure()
        draw(result, None, figure.axes[0])
        style.save_figure(figure, plot)


def draw(result: Any, measure: str | None, ax: Any, **options: Any) -> None:
    """A sweep, or the layout of another result."""
    if hasattr(result, "design"):
        result.plot(measure, ax=ax, **options)
        return
    from fastqn._plots.results import plot_layout

    if options:
        raise InputError(f"--{min(options)} is for sweeps only")
    plot_layout(result._layout() if isinstance(result, Readable) else result, measure, ax)
