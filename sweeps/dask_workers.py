"""Running a study's parts as futures on a Dask cluster, whose workers may come and go."""

import itertools
import logging
import pickle
import queue
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from typing import Any

from fastqn._errors import FastqnError, InputError
from fastqn._version import VERSION
from fastqn.sweeps.workers import Job

# The parts that are submitted but not yet written number at most _SPARE_PARTS, and _PARTS_EACH for
# each of the workers' threads. The spare ones are what makes an adaptive cluster grow.
_SPARE_PARTS, _PARTS_EACH = 16, 3
# A job of more bytes than this is sent to the cluster once, rather than with every part.
_LARGE_JOB = 2**20
# Seconds between counts of the workers, and between notices that there are none.
_COUNT_EVERY, _NOTICE_EVERY = 1.0, 60.0
_RESUME = "with out, the same call resumes"


def _remote_function() -> Callable[..., Any]:
    """A function that is sent as code, so that a scheduler or worker can load it without fastqn."""

    def fastqn_part(version: str, packed: bytes, part: int) -> tuple[str, Any]:
        import pickle

        try:
            from fastqn._version import VERSION
        except ImportError:
            return "no fastqn", None
        if version != VERSION:
            return f"fastqn {VERSION}", None
        from fastqn.sweeps.workers import run_packed

        return "", pickle.dumps(run_packed(packed, part), protocol=4)

    return fastqn_part


def _client(scheduler: Any, stack: ExitStack) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("scheduler needs Dask; install it with: pip install distributed") from None
    if isinstance(scheduler, Client):
        return scheduler
    try:
        return stack.enter_context(Client(scheduler, set_as_default=False))
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"scheduler cannot be reached: {error}") from None


class _Workers:
    """Counts the cluster's threads now and then, and says so while there are none."""

    def __init__(self, client: Any) -> None:
        self._client, self._threads = client, 0
        self._count_due = self._notice_due = time.monotonic()

    def threads(self) -> int:
        if (now := time.monotonic()) >= self._count_due:
            try:
                self._threads = sum(self._client.nthreads().values())
            except (AttributeError, OSError, RuntimeError):
                raise FastqnError(f"the Dask scheduler was lost; {_RESUME}") from None
            self._count_due = now + _COUNT_EVERY
            if not self._threads and now >= self._notice_due:
                self._notice_due = now + _NOTICE_EVERY
                logging.getLogger("fastqn").warning(
                    "fastqn: waiting for workers; the Dask scheduler has none"
                )
        return self._threads


def _result(future: Any, part: int) -> Any:
    from distributed import KilledWorker

    try:
        installed, result = future.result()
    except KilledWorker:
        raise FastqnError(
            f"the scheduler gave up on part {part}, because each worker that ran it was lost, "
            f"perhaps for lack of memory or time; {_RESUME}"
        ) from None
    except CancelledError:
        raise FastqnError(f"the scheduler was lost, or cancelled part {part}; {_RESUME}") from None
    if installed:
        raise InputError(f"a worker has {installed}; install fastqn {VERSION} there too")
    return pickle.loads(result)


def run_on_dask(job: Job, parts: Iterable[int], scheduler: Any) -> Generator[Any, None, None]:
    """Run the parts, and yield each one's number and result in the order that they finish.

    A result stays on its worker until the caller is ready for it.
    """
    packed, waiting, function = pickle.dumps(job, protocol=4), iter(parts), _remote_function()
    finished, running = queue.SimpleQueue[Any](), dict[Any, int]()
    with ExitStack() as stack:
        workers = _Workers(client := _client(scheduler, stack))
        sent = client.submit(bytes, packed, pure=False) if len(packed) > _LARGE_JOB else packed
        try:
            while True:
                room = _SPARE_PARTS + _PARTS_EACH * workers.threads() - len(running)
                for part in itertools.islice(waiting, max(room, 0)):
                    future = client.submit(function, VERSION, sent, part, pure=False)
                    running[future] = part
                    future.add_done_callback(finished.put)
                if not running:
                    return
                try:
                    future = finished.get(timeout=_COUNT_EVERY)
                except queue.Empty:
                    continue
                # A result that was lost with its worker is computed again.
                if not future.done() or future.status == "lost":
                    time.sleep(0.05)
                    finished.put(future)
                    continue
                result = _result(future, running.pop(future))
                future.release()
                yield result
        finally:
            with suppress(Exception):
                client.cancel(list(running))
