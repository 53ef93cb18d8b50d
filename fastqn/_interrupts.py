"""Lets Ctrl-C through during a long call to compiled code."""

import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar, cast

from fastqn._errors import FastqnError
from fastqn._processes import exit_with

_Result = TypeVar("_Result")
_BRIEF_WORK, _WORTH_A_PROCESS = 1e8, 1e9


def interruptible(work: float, function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call a function that releases the GIL and takes about `work` nanoseconds.

    Python handles a signal only in its main thread, between calls. So a long call is made in
    another thread, which after an interrupt runs on until the call returns or the program ends.
    """
    if work < _BRIEF_WORK or threading.current_thread() is not threading.main_thread():
        return function(*arguments)
    outcome: Future[_Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(function(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.1)
    return outcome.result()


def killable(work: float, function: Callable[..., _Result], *arguments: Any) -> _Result:
    """As `interruptible`, for a function that has no side effects and may keep the GIL.

    SuperLU keeps it while ordering a matrix. A long call is made in a forked process where that is
    safe, which is on Linux while no other thread can hold one of Python's locks.
    """
    if work < _WORTH_A_PROCESS or sys.platform != "linux" or threading.active_count() > 1:
        return interruptible(work, function, *arguments)
    parent, (reading, writing) = os.getpid(), os.pipe()
    with os.fdopen(reading, "rb") as results, os.fdopen(writing, "wb") as sink:
        try:
            with warnings.catch_warnings():
                # Python counts the idle threads of the BLAS library, which prepares for a fork.
                warnings.simplefilter("ignore", DeprecationWarning)
                child = os.fork()
        except OSError:
            return interruptible(work, function, *arguments)
        if not child:
            try:
                exit_with(parent)
                try:
                    outcome: tuple[Any, Any] = function(*arguments), None
                except Exception as error:
                    outcome = None, error
                pickle.dump(outcome, sink)
                sink.flush()
            finally:
                os._exit(0)
        try:
            sink.close()
            result, raised = pickle.load(results)
        except (EOFError, pickle.UnpicklingError):
            raise FastqnError(
                "the solver's process was ended, perhaps for lack of memory"
            ) from None
        finally:
            with suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
    if raised:
        raise raised
    return cast(_Result, result)
