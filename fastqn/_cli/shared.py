"""The options that commands share, and how a command reads its model and reports its result."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from fastqn._cli.values import parse_settings
from fastqn._errors import located
from fastqn._models.files import read_model_file
from fastqn._models.model import Model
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
Jobs = Annotated[int, option("--jobs", "N", "Threads to use (1); -1 for every CPU.")]
AsJson = Annotated[bool, option("--json", None, "Print one JSON object instead of tables.")]
Out = Annotated[Path | None, option("--out", "FILE", "Also save the result as .csv or .json.")]


def read_model(file: Path, settings: list[str] | None, out: Path | None) -> Model:
    """The model with `--set` applied. Checks `--out` too, so that no finished work is lost."""
    (model, files), values = read_model_file(file), parse_settings(settings)
    if out is not None:
        export.destination(out, [*files, *(Path(v) for v in values.values() if isinstance(v, str))])
    with located(f"{file} with --set: "):
        return model.with_values(values) if values else model


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set; the function's own defaults stand for the rest."""
    return {name: value for name, value in options.items() if value is not None}


def report(result: Readable, as_json: bool, out: Path | None) -> None:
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
