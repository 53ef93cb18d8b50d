"""`sweep`: a task run at many values of a model's parameters."""

import math
import os
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._atomic_files import user_path
from fastqn._dispatch import auto_defaults
from fastqn._errors import InputError
from fastqn._memory import require_memory
from fastqn._model_files.loading import read_model_file
from fastqn._models.model import Model, require_model
from fastqn._models.part import is_pandas
from fastqn._progress import Progress
from fastqn._results.export import SUFFIXES
from fastqn._version import VERSION
from fastqn.kernels.status import INVALID
from fastqn.sweeps.loading import load_sweep
from fastqn.sweeps.points import (
    DESIGNS,
    REPLICATION,
    SAMPLED,
    PointSet,
    clean_axes,
    listed_points,
    table_columns,
)
from fastqn.sweeps.points_csv import read_points
from fastqn.sweeps.result import Sweep
from fastqn.sweeps.rows import PointRows, width
from fastqn.sweeps.shards import Shard, parse_shard
from fastqn.sweeps.study import Study
from fastqn.sweeps.study_file import STUDY_ARGUMENTS, sweep_arguments
from fastqn.sweeps.verify import clean_verify, with_checks
from fastqn.sweeps.workers import Job, run_parts

_MOST_REPLICATIONS = 1_000_000


def sweep(
    model: Model | str | os.PathLike[str],
    axes: Any = None,
    *,
    points: Any = None,
    task: str | None = None,
    method: str | None = None,
    design: str | None = None,
    samples: int | None = None,
    measures: Sequence[str] | None = None,
    seed: int | None = None,
    common_random_numbers: bool | None = None,
    replications: int | None = None,
    verify: int | None = None,
    out: str | os.PathLike[str] | None = None,
    shard: str | None = None,
    scheduler: Any = None,
    n_jobs: int = 1,
    progress: bool = True,
    **options: Any,
) -> Sweep:
    """Run a task at many values of a model's parameters.

    A point that fails is marked, with the reason, and its measures are NaN; the rest go on.

    Args:
        model: The model, or the path of a study file, whose table `sweep` supplies the arguments
            that are not given.
        axes: Each dotted path's values: a list, or a table of `start`, `stop`, `num` and perhaps
            `scale="log"`. Or a table of points, as for `points`.
        points: A column for each dotted path: a pandas table, the path of a CSV file, or a mapping
            to lists. Other columns are kept in the results as labels. Each row is run with every
            combination of the values of `axes`.
        task: "solve" (the default), "simulate", "stability", "optimize" or "trace".
        method: As for that task.
        design: "grid" (the default) for every combination, "zip" for the lists side by side, or
            "sobol" or "latin-hypercube" for a sample. A sample treats a range or a pair of
            numbers as an interval, and any other list as values to choose from.
        samples: The number of points in a sample.
        measures: The dotted paths of the measures to keep. By default all, except those that are
            costly to compute.
        seed: For the sample and the simulations. A point's own seed follows from this and from its
            values. By default that of `out`, or else a fresh one. The method "auto" uses it
            unchanged at every point, and has a fixed default.
        common_random_numbers: Give every point the same seed.
        replications: Simulate each point this many times, along a last axis "replication".
        verify: Check this many well-spread points of an approximate sweep by the method "auto".
            The result's `checks` has the errors found, and `out` keeps them.
        out: A folder to stream the results to, as Parquet. Results that are already there are not
            computed again.
        shard: "i/n" computes that share of the study, into `out`.
        scheduler: The address of a Dask scheduler, or a client, to run on.
        n_jobs: Local workers; -1 for every CPU. The result does not depend on them.
        progress: Report on standard error when the run is long.
        **options: Those of the task, such as `customers`, or `vary` and `target`.
    """
    given = {name: value for name, value in locals().items() if name in STUDY_ARGUMENTS}
    arguments = {name: value for name, value in (given | options).items() if value is not None}
    if isinstance(model, str | os.PathLike):
        file = read_model_file(model)
        model, arguments = file.model, sweep_arguments(file, arguments)
    if scheduler is not None and n_jobs != 1:
        raise InputError("n_jobs has no effect beside scheduler, whose workers are used; drop it")
    if shard is not None and out is None:
        raise InputError("shard needs out, the folder that the shards share")
    running = check.jobs(n_jobs), scheduler, progress
    if shard is not None and arguments.pop("verify", None) and verify is not None:
        raise InputError("verify needs every point; run the sweep again without shard at the end")
    if out is None:
        study = _new_study(require_model(model), False, None, **arguments)
        return with_checks(_in_memory(study, *running), study, None, running[0], progress)
    own = None if shard is None else parse_shard(shard)
    return _in_folder(require_model(model), arguments, user_path(out), own, *running)


def _point_set(
    model: Model, axes: Any, points: Any, design: Any, samples: Any, seed: int
) -> PointSet:
    def is_table(given: Any) -> bool:
        return isinstance(given, str | os.PathLike) or is_pandas(given)

    if axes is None and points is None:
        raise InputError("sweep needs an axis, such as --vary arrival_rate=1:4:100")
    if is_table(axes) and points is None:
        axes, points = None, axes
    if points is None:
        kind = check.one_of(design or "grid", "design", DESIGNS)
        return PointSet(kind, clean_axes(model, axes, kind, samples, seed), ())
    usual = "zip" if axes is None else "grid"
    check.one_of(design or usual, "design, for a file of points,", [usual])
    where = points if isinstance(points, str | os.PathLike) else "points"
    if is_table(points):
        points = (
            table_columns(points) if is_pandas(points) else read_points(user_path(points), model)
        )
    listed = listed_points(model, points, where, samples)
    return listed if axes is None else listed.crossed(clean_axes(model, axes, "grid", None, seed))


def _new_study(
    model: Model,
    stored: bool,
    stored_seed: int | None,
    axes: Any = None,
    points: Any = None,
    task: str = "solve",
    method: str | None = None,
    design: str | None = None,
    samples: int | None = None,
    measures: Sequence[str] | None = None,
    seed: int | None = None,
    common_random_numbers: bool = False,
    replications: int | None = None,
    verify: int | None = None,
    **options: Any,
) -> Study:
    auto = method == "auto"
    chosen = (auto_defaults.seed if auto else check.seed)(stored_seed if seed is None else seed)
    if auto and task in ("solve", "optimize"):
        options["seed"] = chosen
    point_set = _point_set(model, axes, points, design, samples, chosen)
    random = point_set.kind in SAMPLED or auto
    if replications is not None:
        count = check.count(replications, "replications", _MOST_REPLICATIONS)
        point_set = point_set.crossed({REPLICATION: np.arange(count)})
    study = Study(model, point_set, (task, method, options), measures, stored)
    random |= study.task.simulated
    if replications is not None and not study.task.simulated:
        raise InputError("replications has no effect where nothing is simulated; drop it")
    check.flag(common_random_numbers, "common_random_numbers")
    unused_seed = seed is not None and method is not None and not random
    if unused_seed or (common_random_numbers and not study.task.simulated):
        unused = "common_random_numbers" if common_random_numbers else "seed"
        raise InputError(f"{unused} has no effect where nothing is simulated; drop it")
    study.seed, study.common_random_numbers = chosen * random, bool(common_random_numbers)
    study.verify = clean_verify(verify, study)
    return study


def _run(job: Job, parts: Iterable[int], points: int, running: Any) -> Iterable[Any]:
    """Yield each part's number and result, and report progress."""
    n_jobs, scheduler, shown = running
    size, part_size = job.study.design.size, job.study.part_size
    if scheduler is None:
        finished = run_parts(job, parts, n_jobs)
    else:
        from fastqn.sweeps.dask_workers import run_on_dask

        finished = run_on_dask(job, parts, scheduler)
    with Progress(shown) as report, closing(finished):
        report.begin("sweeping", points, "points")
        for part, found in finished:
            yield part, found
            report.add(min(part_size, size - part * part_size))


def _in_memory(study: Study, *running: Any) -> Sweep:
    size, columns = study.design.size, width(study.columns)
    remedy = "keep fewer measures, or stream them to a folder with out"
    require_memory(size * (8 * columns + 1), f"a sweep of {size:,} points", remedy)
    rows = PointRows.empty(size, columns)
    for part, part_rows in _run(
        Job(study), range(math.ceil(size / study.part_size)), size, running
    ):
        rows.put(part * study.part_size, part_rows)
    if np.all(rows.status == INVALID) and study.task.name != "optimize":
        raise InputError(rows.read(0, 1, slice(0)).reasons()[0])
    return Sweep._of(study.description, study.design, study.columns, rows, version=VERSION)


def _in_folder(
    model: Model, arguments: dict[str, Any], out: Path, shard: Shard | None, *running: Any
) -> Sweep:
    """Run this shard's parts that the folder does not hold yet, and then open the folder."""
    from fastqn.sweeps import identity, store

    if out.suffix.lower() in (*SUFFIXES, ".tsv", ".txt", ".xlsx", ".toml", ".png", ".pdf"):
        raise InputError(f"{out}: out is a folder; a single file can be saved as .csv or .json")
    index = None
    # Processes that start together each draw their own seed. The first to claim the folder decides
    # it, and the others go round again to rebuild their study with that seed.
    while index is None:
        index = store.read_index(out)
        study = _new_study(model, True, index["study"]["seed"] if index else None, **arguments)
        asked = identity.new_index(study, arguments)
        if index is None:
            store.claim(out, study.design, study.columns, asked)
            if (index := store.read_index(out)) and index["study"]["seed"] != study.seed:
                index = None
    study = identity.continued(study, asked, index, out)
    folder = store.Folder(out, index, study.design.size)
    own = shard.parts(folder.parts) if shard else range(folder.parts)
    done = {part for part, found in folder.stored(own) if found is not None}
    note = {"fingerprint": folder.fingerprint, "shards": shard and shard.numbering}
    job = Job(study, note, None if running[1] is not None else folder.path)
    points = min((len(own) - len(done)) * study.part_size, study.design.size)
    for part, data in (
        _run(job, (p for p in own if p not in done), points, running) if points else ()
    ):
        if data is not None:
            store.write_part(folder.path, part, data)
    folder.remove_drafts(own)
    return with_checks(load_sweep(out), study, folder.path, running[0], running[2])
