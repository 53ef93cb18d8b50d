"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="A model, in TOML or JSON.")]
SetOption = Annotated[
    list[str] | None, option("--set", "PATH=VALUE", "Change a field, as in orbit.rate=0.5.")
]
VaryOption = Annotated[
    list[str] | None, option("--vary", "PATH=VALUES", "An axis: start:stop:num, or a,b,c.")
]
MeasuresOption = Annotated[
    list[str] | None, option("--measures", "PATHS", "Measures, as in sojourn_time,nodes.blocking.")
]
CustomersOption = Annotated[
    float | None, option("--customers", "N", "Arrivals to simulate after warm-up (1e6).")
]
DurationOption = Annotated[float | None, option("--duration", "TIME", "Time to simulate instead.")]
PrecisionOption = Annotated[
    float | None, option("--precision", "SHARE", "Stop at this relative half-width, as 0.01.")
]
PrecisionOfOption = Annotated[
    str | None, option("--precision-of", "PATH", "The measure for --precision (sojourn_time).")
]
TargetOption = Annotated[
    list[str] | None,
    option("--target", "MEASURE=MOST", "A bound to meet, or 'MEASURE>=LEAST'. Repeatable."),
]
SeedOption = Annotated[int | None, option("--seed", "N", "Repeats a run; by default a fresh one.")]
JobsOption = Annotated[int, option("--jobs", "N", "Workers to use (1); -1 for every CPU.")]
JsonOption = Annotated[bool, option("--json", None, "Print one JSON object instead of tables.")]
OutOption = Annotated[
    Path | None, option("--out", "FILE", "Also save the result as .csv or .json.")
]
PlotOption = Annotated[
    Path | None, option("--plot", "FILE", "Also draw it, as .png, .pdf or .svg.")
]
MethodOption = Annotated[
    str | None, option("--method", "NAME", "Such as decomposition, exact or auto.")
]
QuantilesOption = Annotated[
    str | None,
    option("--quantiles", "P,P,...", "Give quantiles of the times at these probabilities."),
]
WaitingTimeOption = Annotated[
    bool, option("--waiting-time", None, "Include the system's waiting_time at any cost.")
]
PictureOption = Annotated[Path, option("--out", "FILE", "A .png, .pdf or .svg file.")]


def given(**options: Any) -> dict[str, Any]:
    """Keep the options that the user set, so that the library's defaults apply to the rest."""
    return {name: value for name, value in options.items() if value is not None}
