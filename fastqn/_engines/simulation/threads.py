"""Runs the batches of replications on a pool of threads."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from threading import Event


def take_turns(tasks: Sequence[Iterator[bool]], n_jobs: int, stopped: Event) -> None:
    """Run every task to its end. A task is an iterator that yields True after each piece of work.

    The threads serve the tasks in round-robin order, so all finish at about the same time for any
    number of threads. joblib is not used because it would run each task to completion, and polls
    for finished ones only every 10 ms. After an error or Ctrl-C, `stopped` is set, and the tasks
    must then return.
    """
    if n_jobs == 1:
        for task in tasks:
            deque(task, maxlen=0)
        return
    waiting, threads = deque(tasks), min(n_jobs, len(tasks))
    with ThreadPoolExecutor(threads) as pool:
        try:
            pending = {pool.submit(_serve, waiting) for _ in range(threads)}
            while pending:
                # Wait with a timeout, because on Windows Ctrl-C does not interrupt a wait.
                done, pending = wait(pending, 0.2, FIRST_EXCEPTION)
                for future in done:
                    future.result()
        except BaseException:
            stopped.set()
            raise


def _serve(waiting: deque[Iterator[bool]]) -> None:
    while True:
        try:
            task = waiting.popleft()
        except IndexError:
            return
        if next(task, False):
            waiting.append(task)
