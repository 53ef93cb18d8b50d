"""Running the replications' batches side by side."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from threading import Event
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def in_threads(
    work: Callable[[_Item], _Result], items: Sequence[_Item], n_jobs: int, stopped: Event
) -> list[_Result]:
    """The work's results, in order. After an error or Ctrl-C `stopped` is set, and must end it.

    joblib looks for finished tasks only every 10 ms, and a run waits once for each stretch.
    """
    if n_jobs == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(n_jobs) as pool:
        try:
            futures = [pool.submit(work, item) for item in items]
            pending = set(futures)
            while pending:
                # On Windows, Ctrl-C does not end a wait.
                done, pending = wait(pending, 0.2, FIRST_EXCEPTION)
                for future in done:
                    future.result()
        except BaseException:
            stopped.set()
            raise
    return [future.result() for future in futures]
