"""Running a study's parts through joblib: on threads, processes or a Dask cluster."""

import pickle
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from joblib import Parallel, delayed, parallel_config

from fastqn._errors import FastqnError, InputError
from fastqn._version import VERSION
from fastqn.sweeps.study import Study


class Job(NamedTuple):
    """A study, and what a worker should do with each part's results.

    Without a `fingerprint` it returns the rows. With one it encodes them as Parquet, and then
    writes them to `folder` if that is set, or else returns the bytes.
    """

    study: Study
    fingerprint: str | None = None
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
    if job.fingerprint is None:
        return part, point_rows
    from fastqn.sweeps import store

    note = {"fingerprint": job.fingerprint, "counts": point_rows.counts().tolist()}
    data = store.encode(study.design, study.columns, first, point_rows, note)
    if job.folder is None:
        return part, data.to_pybytes()
    store.write_part(job.folder, part, data)
    return part, None


@lru_cache(maxsize=1)
def _unpacked(version: str, packed: bytes) -> Job:
    if version != VERSION:
        raise InputError(f"a worker has fastqn {VERSION}; install {version} there too")
    job: Job = pickle.loads(packed)
    return job


def _run_packed(version: str, packed: bytes, part: int) -> tuple[int, Any]:
    with _one_blas_thread((job := _unpacked(version, packed)).study):
        return run_part(job, part)


def _client(scheduler: Any, stack: ExitStack) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("scheduler needs Dask; install it with: pip install distributed") from None
    if not isinstance(scheduler, Client):
        try:
            scheduler = stack.enter_context(Client(scheduler, set_as_default=False))
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"scheduler cannot be reached: {error}") from None
    scheduler.wait_for_workers(1)
    return scheduler


def run_parts(job: Job, parts: Iterable[int], n_jobs: int, scheduler: Any) -> Iterator[Any]:
    """Run the parts, and yield each one's number and result in the order that they finish."""
    options: dict[str, Any] = {"return_as": "generator_unordered"}
    if scheduler is None and (n_jobs == 1 or job.study.compiled):
        tasks = (delayed(run_part)(job, part) for part in parts)
        with _one_blas_thread(job.study):
            yield from Parallel(n_jobs, prefer="threads", **options)(tasks)
        return
    # Pickle the job here. Given its arrays, joblib would memory-map them read-only, or leave them
    # on a single Dask worker.
    packed, version = pickle.dumps(job, protocol=4), VERSION
    tasks = (delayed(_run_packed)(version, packed, part) for part in parts)
    with ExitStack() as stack:
        failures: tuple[type[Exception], ...] = (BrokenExecutor,)
        if scheduler is not None:
            client = _client(scheduler, stack)
            from distributed import CancelledError, KilledWorker

            stack.enter_context(parallel_config(backend="dask", client=client))
            # Queue more parts than the present workers need, in case the cluster is still growing.
            ahead = max(min(2**27 // len(packed), 1024), 2 * sum(client.nthreads().values()))
            options |= {"batch_size": 1, "pre_dispatch": ahead}
            n_jobs, failures = max(ahead, 2), (CancelledError, KilledWorker, OSError)
        try:
            yield from Parallel(n_jobs, **options)(tasks)
        except failures as error:
            raise FastqnError(
                f"a worker was lost ({type(error).__name__}); with out, the same call resumes"
            ) from None
