"""The commands that run one engine, or a few, on one model."""

import itertools
from typing import Annotated

import fastqn
from fastqn._cli import options as shared
from fastqn._cli.options import given, option
from fastqn._cli.reading import read_model, require_kept
from fastqn._cli.reporting import report
from fastqn._cli.values import parse_axes, parse_list, parse_measures
from fastqn._errors import InputError


def solve(
    file: shared.FileArgument,
    settings: shared.SetOption = None,
    method: shared.MethodOption = None,
    algorithm: Annotated[
        str | None, option("--algorithm", "NAME", "newton (the default) or substitution.")
    ] = None,
    tolerance: Annotated[
        float | None, option("--tolerance", "X", "Relative error of the flows (1e-10).")
    ] = None,
    max_iterations: Annotated[
        float | None, option("--max-iterations", "N", "Give up after this many.")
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
    quantiles: shared.QuantilesOption = None,
    waiting_time: shared.WaitingTimeOption = False,
    precision: Annotated[
        float | None, option("--precision", "SHARE", "For auto: the relative error allowed (0.01).")
    ] = None,
    precision_of: shared.PrecisionOfOption = None,
    customers: Annotated[
        float | None, option("--customers", "N", "For auto: the most to simulate.")
    ] = None,
    seed: Annotated[
        int | None, option("--seed", "N", "For auto: the seed of a simulation (0).")
    ] = None,
    jobs: shared.JobsOption = 1,
    as_json: shared.JsonOption = False,
    out: shared.OutOption = None,
) -> None:
    """Calculate a model's steady state."""
    model = read_model(file, settings, out)
    options = given(
        method=method, algorithm=algorithm, tolerance=tolerance, max_iterations=max_iterations
    )
    options |= given(history=history or None, check_uniqueness=check_uniqueness or None)
    options |= given(blocking=parse_list(blocking), precision=precision, precision_of=precision_of)
    options |= given(customers=customers, seed=seed, n_jobs=None if jobs == 1 else jobs)
    options |= given(quantiles=parse_list(quantiles))
    if variance and not isinstance(model, fastqn.FiniteSource):
        raise InputError("--variance is for finite-source models")
    found = fastqn.solve(model, **options)
    if variance:
        # Reading the property computes the variance, and the report then includes it.
        found.sources.waiting_time_variance  # noqa: B018
    if waiting_time:
        found["waiting_time"]
    report(found, as_json, out)


def simulate(
    file: shared.FileArgument,
    settings: shared.SetOption = None,
    customers: shared.CustomersOption = None,
    duration: shared.DurationOption = None,
    precision: shared.PrecisionOption = None,
    precision_of: shared.PrecisionOfOption = None,
    rare: Annotated[
        str | None,
        option("--rare", "PATH", "Estimate loss_probability or a blocking by splitting."),
    ] = None,
    tails: Annotated[
        bool, option("--tails", None, "Add quantiles, and distributions of retrials and orbit.")
    ] = False,
    quantiles: shared.QuantilesOption = None,
    waiting_time: shared.WaitingTimeOption = False,
    plain: Annotated[
        bool, option("--no-control-variates", None, "Give plain time averages.")
    ] = False,
    seed: shared.SeedOption = None,
    jobs: shared.JobsOption = 1,
    as_json: shared.JsonOption = False,
    out: shared.OutOption = None,
) -> None:
    """Simulate a model, with a 95% interval on every measure."""
    model = read_model(file, settings, out)
    stop = given(customers=customers, duration=duration, precision=precision)
    options = given(precision_of=precision_of, quantiles=parse_list(quantiles), seed=seed)
    options |= {"control_variates": not plain} | given(rare=rare)
    found = fastqn.simulate(model, **stop, **options, tails=tails, n_jobs=jobs)
    if waiting_time:
        # Reading the measure computes it, and the report then includes it.
        found["waiting_time"]
    report(found, as_json, out)


def trace(
    file: shared.FileArgument,
    duration: Annotated[float, option("--duration", "TIME", "How long to follow the model.")],
    settings: shared.SetOption = None,
    points: Annotated[int | None, option("--points", "N", "Times to record (201).")] = None,
    paths: Annotated[int | None, option("--paths", "N", "Paths to average (1).")] = None,
    orbit_size: Annotated[
        int | None, option("--orbit-size", "N", "Customers in orbit at the start (0).")
    ] = None,
    occupancy: Annotated[
        str,
        option("--occupancy", "VALUE", "At the start: empty, full, steady, a number or a list."),
    ] = "empty",
    method: Annotated[
        str | None, option("--method", "NAME", "simulation (the default) or exact.")
    ] = None,
    measures: shared.MeasuresOption = None,
    quantiles: shared.QuantilesOption = None,
    level: Annotated[
        int | None, option("--level", "N", "The backlog that counts as recovered (0).")
    ] = None,
    tolerance: Annotated[
        float | None, option("--tolerance", "SHARE", "For exact: the error allowed (1e-10).")
    ] = None,
    seed: shared.SeedOption = None,
    jobs: shared.JobsOption = 1,
    as_json: shared.JsonOption = False,
    out: shared.OutOption = None,
    plot: shared.PlotOption = None,
) -> None:
    """Follow a model over time, from a chosen start and under its schedule."""
    model, held = read_model(file, settings, out, plot), parse_list(occupancy) or ["empty"]
    start = given(orbit_size=orbit_size, occupancy=held[0] if len(held) == 1 else held)
    options = given(points=points, paths=paths, seed=seed, n_jobs=jobs, method=method, level=level)
    options |= given(
        measures=parse_measures(measures), quantiles=parse_list(quantiles), tolerance=tolerance
    )
    report(fastqn.trace(model, duration, **start, **options), as_json, out, plot)


def stability(
    file: shared.FileArgument,
    settings: shared.SetOption = None,
    methods: Annotated[
        list[str] | None,
        option("--method", "NAMES", "decomposition, exact, nbu, simulation or auto."),
    ] = None,
    vary: shared.VaryOption = None,
    customers: Annotated[
        float | None, option("--customers", "N", "The most to simulate in one run (2e7).")
    ] = None,
    precision: Annotated[
        float | None, option("--precision", "SHARE", "Of a simulated limit or boundary (0.005).")
    ] = None,
    precision_of: Annotated[
        str | None, option("--precision-of", "PATH", "Can only be max_arrival_rate.")
    ] = None,
    seed: shared.SeedOption = None,
    jobs: shared.JobsOption = 1,
    as_json: shared.JsonOption = False,
    out: shared.OutOption = None,
    plot: shared.PlotOption = None,
) -> None:
    """Find whether a model is stable and its load limit, or with two --vary map where it is."""
    model, chosen = read_model(file, settings, out, plot), parse_measures(methods)
    require_kept(model, settings, axes := parse_axes(vary))
    options = given(customers=customers, precision=precision, seed=seed, n_jobs=jobs)
    if axes and precision_of:
        raise InputError("--precision-of has no effect on a map, whose boundary is made precise")
    options |= given(precision_of=precision_of)
    if axes:
        return report(fastqn.stability_map(model, axes, chosen, **options), as_json, out, plot)
    if plot or (chosen and len(chosen) > 1):
        raise InputError("--plot, and several names after --method, are for a map; add two --vary")
    return report(fastqn.stability(model, chosen[0] if chosen else None, **options), as_json, out)


def compare(
    file: shared.FileArgument,
    settings: shared.SetOption = None,
    vary: shared.VaryOption = None,
    methods: Annotated[
        list[str] | None, option("--method", "NAMES", "Methods, as in decomposition,exact.")
    ] = None,
    measures: shared.MeasuresOption = None,
    customers: shared.CustomersOption = None,
    duration: shared.DurationOption = None,
    precision: shared.PrecisionOption = None,
    precision_of: shared.PrecisionOfOption = None,
    seed: shared.SeedOption = None,
    jobs: shared.JobsOption = 1,
    as_json: shared.JsonOption = False,
    out: shared.OutOption = None,
    plot: shared.PlotOption = None,
) -> None:
    """Solve and simulate a model, side by side."""
    model = read_model(file, settings, out, plot)
    require_kept(model, settings, axes := parse_axes(vary))
    options = given(measures=parse_measures(measures), customers=customers, seed=seed, n_jobs=jobs)
    options |= given(duration=duration, precision=precision, methods=parse_measures(methods))
    options |= given(precision_of=precision_of)
    if not axes:
        return report(fastqn.compare(model, **options), as_json, out, plot)
    from fastqn._dispatch.compare import compare_at
    from fastqn.sweeps.points import clean_axes

    grid = clean_axes(model, axes, "grid", None, 0)
    rows = itertools.product(*(values.tolist() for values in grid.values()))
    points = [dict(zip(grid, row, strict=True)) for row in rows]
    return report(compare_at(model, points, **options), as_json, out, plot)
