"""The commands `sensitivities` and `optimize`."""

from pathlib import Path
from typing import Annotated

import fastqn
from fastqn._atomic_files import destination
from fastqn._cli import options as shared
from fastqn._cli.options import given, option
from fastqn._cli.reading import read_file, read_model, require_kept
from fastqn._cli.reporting import report
from fastqn._cli.values import parse_settings


def sensitivities(
    file: shared.FileArgument,
    measure: Annotated[
        str, option("--measure", "NAME", "A system measure (sojourn_time).")
    ] = "sojourn_time",
    settings: shared.SetOption = None,
    as_json: shared.JsonOption = False,
    out: shared.OutOption = None,
) -> None:
    """Rank where added capacity helps most, and give a measure's derivative by every rate."""
    report(fastqn.sensitivities(read_model(file, settings, out), measure), as_json, out)


def optimize(
    file: shared.FileArgument,
    vary: Annotated[
        list[str], option("--vary", "PATH", "What to choose, as arrival_rate or nodes.buffer.")
    ],
    target: shared.TargetOption = None,
    total: Annotated[
        float | None, option("--total", "AMOUNT", "Places or capacity to share instead.")
    ] = None,
    minimize: Annotated[
        str | None, option("--minimize", "MEASURE", "What --total or a policy should keep low.")
    ] = None,
    uniform: Annotated[
        bool, option("--uniform", None, "One value for all nodes or queues.")
    ] = False,
    settings: shared.SetOption = None,
    method: shared.MethodOption = None,
    confirm: Annotated[bool, option("--confirm", None, "Simulate the design too.")] = False,
    customers: shared.CustomersOption = None,
    duration: shared.DurationOption = None,
    precision: shared.PrecisionOption = None,
    precision_of: shared.PrecisionOfOption = None,
    seed: shared.SeedOption = None,
    jobs: shared.JobsOption = 1,
    save: Annotated[
        Path | None, option("--save", "FILE", "Write the design as a model file.")
    ] = None,
    as_json: shared.JsonOption = False,
    out: shared.OutOption = None,
) -> None:
    """Find the largest load or least buffers for a target, a best split, or a policy."""
    source = read_file(file, settings, out)
    # Together, the servers and the buffer that are set say how much room there is to wait.
    require_kept(source.model, settings, vary if len(vary) == 1 else (), "drop it")
    if save is not None:
        destination(save, (".toml", ".json"), [*source.files, *([out] if out else [])])
    targets = parse_settings(target, "--target") or None
    options = given(target=targets, total=total, minimize=minimize, uniform=uniform)
    options |= given(customers=customers, duration=duration, precision=precision, seed=seed)
    options |= given(n_jobs=jobs, precision_of=precision_of)
    paths = vary[0] if len(vary) == 1 else vary
    found = fastqn.optimize(source.model, paths, method=method, confirm=confirm, **options)
    report(found, as_json, out)
    if save is not None:
        fastqn.save(found.model, save)
