"""The commands that run a sweep, and that inspect, export and plot saved results."""

import itertools
from pathlib import Path
from typing import Annotated, Any

import typer

import fastqn
from fastqn import _checks as check
from fastqn._atomic_files import destination, user_path
from fastqn._cli import options as shared
from fastqn._cli.options import given, option
from fastqn._cli.reading import read_file, require_kept
from fastqn._cli.reporting import draw, report, warn
from fastqn._cli.values import parse_axes, parse_list, parse_measures, parse_settings
from fastqn._errors import InputError, located
from fastqn._formats.text import read_text
from fastqn._formats.toml_json import parse
from fastqn._numbers import cell
from fastqn._plots import style
from fastqn._results import export as files

FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="A sweep's folder.")]


def sweep(
    file: shared.FileArgument,
    vary: Annotated[
        list[str] | None,
        option("--vary", "PATH=VALUES", "An axis: start:stop:num[:log], or a,b,c."),
    ] = None,
    points: Annotated[
        Path | None,
        option("--points", "CSV", "A file of points, which any --vary is crossed with."),
    ] = None,
    design: Annotated[
        str | None, option("--design", "NAME", "grid (the default), zip, sobol or latin-hypercube.")
    ] = None,
    samples: Annotated[float | None, option("--samples", "N", "The points of a sample.")] = None,
    settings: shared.SetOption = None,
    task: Annotated[
        str | None,
        option("--task", "NAME", "solve (the default), simulate, stability, optimize or trace."),
    ] = None,
    method: shared.MethodOption = None,
    measures: shared.MeasuresOption = None,
    choose: Annotated[
        str | None, option("--choose", "PATH", "For the task optimize: what to choose.")
    ] = None,
    target: shared.TargetOption = None,
    replications: Annotated[
        int | None, option("--replications", "N", "Simulate each point this many times.")
    ] = None,
    paths: Annotated[
        int | None, option("--paths", "N", "For the task trace: paths at each point.")
    ] = None,
    customers: shared.CustomersOption = None,
    duration: shared.DurationOption = None,
    precision: shared.PrecisionOption = None,
    precision_of: shared.PrecisionOfOption = None,
    verify: Annotated[
        int | None, option("--verify", "N", "Check this many points by the method auto.")
    ] = None,
    quantiles: shared.QuantilesOption = None,
    options: Annotated[
        list[str] | None, option("--option", "NAME=VALUE", "Another option of the task.")
    ] = None,
    seed: shared.SeedOption = None,
    common: Annotated[
        bool, option("--common-random-numbers", None, "Give every point the same seed.")
    ] = False,
    jobs: shared.JobsOption = 1,
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "Run on this Dask scheduler's workers.")
    ] = None,
    shard: Annotated[
        str | None, option("--shard", "I/N", "Compute one share of the study.")
    ] = None,
    as_json: shared.JsonOption = False,
    out: Annotated[
        Path | None, option("--out", "DIR", "Stream to this Parquet folder; or a .csv or .json.")
    ] = None,
    plot: shared.PlotOption = None,
) -> None:
    """Run a task at many values of a model's parameters. The same command resumes into --out."""
    from fastqn.sweeps.study_file import TASK_OPTIONS, sweep_arguments

    folder, out = (None, out) if out and out.suffix.lower() in files.SUFFIXES else (out, None)
    study = read_file(file, settings, out, plot)
    arguments = given(axes=parse_axes(vary) or None, points=points, design=design, samples=samples)
    arguments |= given(vary=choose, target=parse_settings(target, "--target") or None)
    arguments |= given(task=task, method=method, measures=parse_measures(measures), seed=seed)
    arguments |= given(customers=customers, duration=duration, precision=precision)
    arguments |= given(
        precision_of=precision_of, verify=verify, replications=replications, paths=paths
    )
    arguments |= given(quantiles=parse_list(quantiles), common_random_numbers=common or None)
    if twice := arguments.keys() & (others := parse_settings(options, "--option")).keys():
        raise InputError(f"--option gives {min(twice)}, which has its own flag too; keep one")
    check.table(others, "--option", TASK_OPTIONS, ())
    arguments = sweep_arguments(study, others | arguments)
    if isinstance(axes := arguments.get("axes"), dict):
        require_kept(study.model, settings, axes)
    if plot and folder and user_path(plot).resolve().parent == user_path(folder).resolve():
        raise InputError(f"{plot}: readers would take it for part of the sweep; write it elsewhere")
    if out and (files_read := [p for p in (axes, arguments.get("points")) if isinstance(p, Path)]):
        destination(out, files.SUFFIXES, files_read)
    arguments |= {"out": folder, "shard": shard, "scheduler": scheduler, "n_jobs": jobs}
    found = fastqn.sweep(study.model, **arguments)
    if shard is not None and not (as_json or plot):
        # Skip the summary, for which each of hundreds of shards would read all the others' files.
        return print(f"Shard {shard} is done; see: fastqn status {folder}")
    return report(found, as_json, out, plot)


def _as_ranges(numbers: list[int]) -> str:
    """Format sorted numbers as ranges, such as "0-3,7", which Slurm's --array accepts."""
    runs = (list(run) for _, run in itertools.groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    return ",".join("-".join(map(str, sorted({run[0][1], run[-1][1]}))) for run in runs)


def status(
    folder: FolderArgument,
    shards: Annotated[
        str | None,
        option("--shards", "N", "List the unfinished shards of N, or of a range such as 1-100."),
    ] = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Say how much of a stored sweep is done, and what is missing."""
    from fastqn.sweeps.shards import chosen_numbering
    from fastqn.sweeps.store import Folder

    found = fastqn.load_sweep(folder)
    if not isinstance(rows := found._rows, Folder):
        raise InputError(f"{folder} is a file, and so complete; give a sweep's folder")
    missing = [part for part in range(rows.parts) if part not in rows.present]
    state: dict[str, Any] = {"complete": not missing, "points": sum(found.counts.values())}
    state |= {**found.counts, "parts": rows.parts, "missing_parts": _as_ranges(missing)}
    state["damaged_parts"] = _as_ranges(rows.damaged)
    seen = {stored.numbering for stored in rows.present.values() if stored.numbering}
    if numbering := chosen_numbering(shards, seen):
        state["missing_shards"] = _as_ranges(numbering.shards_of(missing))
    versions = {
        version: _as_ranges([part for part, own in rows.present.items() if own.version == version])
        for version in found.versions
    }
    if as_json:
        return print(files.json_text(state | {"parts_by_version": versions}))
    state |= {f"by {version}": f"parts {parts}" for version, parts in versions.items()}
    shown = (name for name, value in state.items() if value or name == "complete")
    return print("\n".join(f"{name:15} {cell(state[name])}" for name in shown))


def export(
    folder: FolderArgument, out: Annotated[Path, option("--out", "FILE", "A .csv or .json file.")]
) -> None:
    """Convert a stored sweep to one file."""
    found = fastqn.load_sweep(folder)
    found.save(out)
    warn(found.warnings)


def _source(path: Path) -> Any:
    """Load something to plot: a saved sweep, another result as a dict, or a study, which is run."""
    if path.suffix.lower() == ".csv":
        raise InputError(f"{path}: a CSV file cannot be drawn; save the result as .json")
    if not path.is_dir():
        with located(f"{path}: "):
            table = parse(read_text(path), path.suffix.lower())
        if "sweep" in table:
            return fastqn.sweep(path)
        if "study" not in table:
            return table
    return fastqn.load_sweep(path)


def plot(
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="SOURCE...", help="Sweeps' folders, saved JSON results, or studies."
        ),
    ],
    out: shared.PictureOption,
    measure: Annotated[str | None, option("--measure", "PATH", "What to draw.")] = None,
    kind: Annotated[str | None, option("--kind", "NAME", "For a sweep: curves or map.")] = None,
    at: Annotated[
        list[str] | None, option("--at", "PATH=VALUE", "Hold an axis of a grid at this value.")
    ] = None,
    title: Annotated[str | None, option("--title", "TEXT", "A title.")] = None,
) -> None:
    """Draw sweeps, stability maps, traces or comparisons. Several share one pair of axes."""
    destination(out, style.PICTURE_SUFFIXES)
    figure = style.new_figure()
    ax = figure.axes[0]
    for path in sources:
        source, x_label = _source(user_path(path)), ax.get_xlabel()
        options = given(kind=kind, at=parse_settings(at, "--at") or None)
        draw(source, measure, ax, len(sources) == 1, **options)
        if x_label not in ("", ax.get_xlabel()):
            raise InputError(f"{path} does not run along {x_label}; draw it on its own")
        warn(getattr(source, "warnings", ()))
    if title is not None:
        ax.set_title(style.text(title))
    style.save_figure(figure, out)
