"""The commands. Each imports its engine when it runs, so that `--help` starts at once."""

import io
import itertools
import sys
from typing import Annotated, NoReturn

import typer

import fastqn
from fastqn._cli.shared import (
    AsJson,
    Customers,
    Duration,
    File,
    Jobs,
    Measures,
    Out,
    Precision,
    Seed,
    Settings,
    Vary,
    given,
    option,
    read_model,
    report,
)
from fastqn._cli.values import parse_axes, parse_list, parse_measures
from fastqn._errors import FastqnError, InputError, OverloadError
from fastqn._models.files import example_path, example_paths

app = typer.Typer(
    help="Queueing networks whose blocked customers are lost or try again.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Method = Annotated[
    str | None, option("--method", "NAME", "decomposition, exact, or for a tandem mean-value.")
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"fastqn {fastqn.__version__}")  # type: ignore[attr-defined]
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def solve(
    file: File,
    settings: Settings = None,
    method: Method = None,
    algorithm: Annotated[
        str | None, option("--algorithm", "NAME", "newton (the default) or substitution.")
    ] = None,
    tolerance: Annotated[
        float | None, option("--tolerance", "X", "Relative error of the flows (1e-10).")
    ] = None,
    max_iterations: Annotated[
        int | None, option("--max-iterations", "N", "Give up after this many.")
    ] = None,
    history: Annotated[
        bool, option("--history", None, "Include every iteration's offered rates.")
    ] = False,
    check_uniqueness: Annotated[
        bool, option("--check-uniqueness", None, "Solve again from a full network, and compare.")
    ] = False,
    blocking: Annotated[
        str | None, option("--blocking", "P,P,...", "A tandem's blocking, for mean-value.")
    ] = None,
    variance: Annotated[
        bool, option("--variance", None, "Include sources' waiting-time variances at any cost.")
    ] = False,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Calculate a model's steady state."""
    model = read_model(file, settings, out)
    options = given(
        method=method, algorithm=algorithm, tolerance=tolerance, max_iterations=max_iterations
    )
    options |= given(history=history or None, check_uniqueness=check_uniqueness or None)
    options |= given(blocking=parse_list(blocking))
    if variance and not isinstance(model, fastqn.FiniteSource):
        raise InputError("--variance is for finite-source models")
    found = fastqn.solve(model, **options)
    if variance:
        found.sources.waiting_time_variance  # noqa: B018
    report(found, as_json, out)


@app.command()
def simulate(
    file: File,
    settings: Settings = None,
    customers: Customers = None,
    duration: Duration = None,
    precision: Precision = None,
    precision_of: Annotated[
        str | None, option("--precision-of", "PATH", "The measure for --precision (sojourn_time).")
    ] = None,
    tails: Annotated[
        bool, option("--tails", None, "Add quantiles, and distributions of retrials and orbit.")
    ] = False,
    quantiles: Annotated[
        str | None, option("--quantiles", "P,P,...", "Which quantiles; implies --tails.")
    ] = None,
    seed: Seed = None,
    jobs: Jobs = 1,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Simulate a model, with a 95% interval on every measure."""
    model = read_model(file, settings, out)
    stop = given(customers=customers, duration=duration, precision=precision)
    options = given(precision_of=precision_of, quantiles=parse_list(quantiles), seed=seed)
    report(fastqn.simulate(model, **stop, **options, tails=tails, n_jobs=jobs), as_json, out)


@app.command()
def trace(
    file: File,
    duration: Annotated[float, option("--duration", "TIME", "How long to follow the model.")],
    settings: Settings = None,
    points: Annotated[int | None, option("--points", "N", "Times to record (201).")] = None,
    paths: Annotated[int | None, option("--paths", "N", "Paths to average (1).")] = None,
    orbit_size: Annotated[
        int | None, option("--orbit-size", "N", "Customers in orbit at the start (0).")
    ] = None,
    occupancy: Annotated[
        str, option("--occupancy", "VALUE", "At the start: empty, full, a number or a list.")
    ] = "empty",
    seed: Seed = None,
    jobs: Jobs = 1,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Follow the orbit and the nodes over time, from a chosen start."""
    model, held = read_model(file, settings, out), parse_list(occupancy) or ["empty"]
    start = given(orbit_size=orbit_size, occupancy=held[0] if len(held) == 1 else held)
    options = given(points=points, paths=paths, seed=seed, n_jobs=jobs)
    report(fastqn.trace(model, duration, **start, **options), as_json, out)


@app.command()
def stability(
    file: File,
    settings: Settings = None,
    methods: Annotated[
        list[str] | None, option("--method", "NAMES", "decomposition, exact, nbu or simulation.")
    ] = None,
    vary: Vary = None,
    customers: Annotated[
        float | None, option("--customers", "N", "The most to simulate in one run (2e7).")
    ] = None,
    precision: Annotated[
        float | None, option("--precision", "SHARE", "Of a simulated limit or boundary (0.005).")
    ] = None,
    seed: Seed = None,
    jobs: Jobs = 1,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Find whether a model is stable and its load limit, or with two --vary map where it is."""
    model, axes, chosen = read_model(file, settings, out), parse_axes(vary), parse_measures(methods)
    options = given(customers=customers, precision=precision, seed=seed, n_jobs=jobs)
    if axes:
        return report(fastqn.stability_map(model, axes, chosen, **options), as_json, out)
    if chosen and len(chosen) > 1:
        raise InputError("--method takes several names only for a map; add two --vary")
    return report(fastqn.stability(model, chosen[0] if chosen else None, **options), as_json, out)


@app.command()
def compare(
    file: File,
    settings: Settings = None,
    vary: Vary = None,
    methods: Annotated[
        list[str] | None, option("--method", "NAMES", "Methods to show, as decomposition,exact.")
    ] = None,
    measures: Measures = None,
    customers: Customers = None,
    duration: Duration = None,
    precision: Precision = None,
    seed: Seed = None,
    jobs: Jobs = 1,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Solve and simulate a model, side by side."""
    model, axes = read_model(file, settings, out), parse_axes(vary)
    options = given(measures=parse_measures(measures), customers=customers, seed=seed, n_jobs=jobs)
    options |= given(duration=duration, precision=precision, methods=parse_measures(methods))
    if not axes:
        return report(fastqn.compare(model, **options), as_json, out)
    from fastqn._compare import compare_at

    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    return report(compare_at(model, points, **options), as_json, out)


@app.command()
def sweep(
    file: File,
    vary: Vary = None,
    settings: Settings = None,
    method: Method = None,
    measures: Measures = None,
    jobs: Jobs = 1,
    as_json: AsJson = False,
    out: Out = None,
) -> None:
    """Solve a model at every combination of some parameters' values."""
    model, axes = read_model(file, settings, out), parse_axes(vary)
    if not axes:
        raise InputError("sweep needs an axis, such as --vary arrival_rate=1:4:100")
    options = given(method=method, measures=parse_measures(measures), n_jobs=jobs)
    report(fastqn.sweep(model, axes, **options), as_json, out)


@app.command()
def example(name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None) -> None:
    """List the shipped models, or print one: fastqn example ring > ring.toml."""
    if name is not None:
        print(example_path(name).read_text(encoding="utf-8"), end="")
        return
    width = max(map(len, example_paths()))
    for known, path in example_paths().items():
        summary = path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
        print(f"{known:{width}}  {summary}")


def _fail(message: object, status: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)


def main() -> None:
    """Exits with 2 for bad input, 3 for an overloaded model, and 1 where no answer was reached."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="fastqn")
    except InputError as error:
        _fail(error, 2)
    except OverloadError as error:
        _fail(error, 3)
    except FastqnError as error:
        _fail(error, 1)
    except MemoryError:
        _fail("out of memory; use a smaller model, or fewer points or measures", 1)
