"""Lets Ctrl-C through during a long call to compiled code."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_BRIEF_WORK = 1e8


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
