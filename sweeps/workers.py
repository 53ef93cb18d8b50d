"""Running a study's parts on this machine, through joblib's threads or processes."""

import pickle
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from joblib import Parallel, delayed

from fastqn._errors import FastqnError
from fastqn._processes import tied_to_this_process
from fastqn._version import VERSION
from fastqn.sweeps.study import Study


class Job(NamedTuple):
    """A study, and what a worker should do with each part's results.

    Without a `note` it returns the rows. With one it encodes them as Parquet, with the note in the
    metadata, and then writes them to `folder` if that is set, or else returns the bytes.
    """

    study: Study
    note: Mapping[str, Any] | None = None
    folder: Path | None = None


def _one_blas_thread(study: Study) -> AbstractContextManager[Any]:
    """That stays within the CPUs granted, and makes the results identical in every worker."""
    if study.decomposed or study.task.name == "simulate":
        return nullcontext()
    # Load SciPy's BLAS first, since the limit applies only to libraries already loaded.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[Any] = threadpool_limits(1, "blas")
    return limits


def run_part(job: Job, part: int) -> tuple[int, Any]:
    """Compute one part. Returns its number, and its rows, bytes or None as `Job` describes."""
    study, first = job.study, part * job.study.part_size
    point_rows = study.evaluate(first, min(first + study.part_size, study.design.size))
    if job.note is None:
        return part, point_rows
    from fastqn.sweeps import store

    note = {**job.note, "version": VERSION, "counts": point_rows.counts().tolist()}
    data = store.encode(study.design, study.columns, first, point_rows, note)
    if job.folder is None:
        return part, data.to_pybytes()
    store.write_part(job.folder, part, data)
    return part, None


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Job:
    job: Job = pickle.loads(packed)
    return job


def run_packed(packed: bytes, part: int) -> tuple[int, Any]:
    """`run_part` in another process, for a job that is pickled."""
    with _one_blas_thread((job := _unpacked(packed)).study):
        return run_part(job, part)


def run_parts(job: Job, parts: Iterable[int], n_jobs: int) -> Generator[Any, None, None]:
    """Run the parts, and yield each one's number and result in the order that they finish."""
    options: dict[str, Any] = {"return_as": "generator_unordered"}
    if n_jobs == 1 or job.study.compiled:
        tasks = (delayed(run_part)(job, part) for part in parts)
        with _one_blas_thread(job.study):
            yield from Parallel(n_jobs, prefer="threads", **options)(tasks)
        return
    # Pickle the job here. Given its arrays, joblib would memory-map them read-only.
    packed = pickle.dumps(job, protocol=4)
    tasks = (delayed(run_packed)(packed, part) for part in parts)
    try:
        yield from Parallel(n_jobs, **options, **tied_to_this_process())(tasks)
    except BrokenExecutor as error:
        raise FastqnError(
            f"a worker was lost ({type(error).__name__}); with out, the same call resumes"
        ) from None
