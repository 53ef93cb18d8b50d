"""Compiles the kernels that one task needs on several cores at once."""

import contextlib
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numba

from fastqn.kernels import cache
from fastqn.kernels.numba_versions import IS_TESTED

Call: TypeAlias = tuple[Callable[..., Any], tuple[Any, ...]]
# A helper that takes this many times as long as the caller's own share is taken to be stuck.
_PATIENCE = 10
_prepared: set[str] = set()
_forbidden = threading.Event()


def compile_together(task: Callable[..., Sequence[Sequence[Call]]], variant: str = "") -> None:
    """Compile the kernels of a task, if this is the first time of its `variant` in this process.

    `task()` returns some shares, each a list of calls that are not made. Forked helpers compile all
    shares but the first, and only fill the cache. Where they cannot be used, or fail, each kernel
    is compiled when it is first called, as usual.
    """
    if numba.config.DISABLE_JIT or not IS_TESTED or task.__qualname__ + variant in _prepared:
        return
    _prepared.add(task.__qualname__ + variant)
    own, *others = [*filter(None, map(_uncached, task()))] or [[]]
    if not (others and _can_fork() and cache.writable_root()):
        return
    # Numba imports most of its compiler on first use, and the helpers should inherit that.
    own[0][0].typingctx.refresh()
    own[0][0].targetctx.refresh()
    helpers, began = list[int](), time.monotonic()
    try:
        with contextlib.suppress(OSError):
            helpers.extend(_fork(share) for share in others)
        _compile(own)
        deadline = time.monotonic() + _PATIENCE * (time.monotonic() - began + 1)
        while (helpers := [pid for pid in helpers if _runs(pid)]) and time.monotonic() < deadline:
            time.sleep(0.01)
    finally:
        for pid in helpers:
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)


def stay_in_this_process() -> None:
    """Fork no helpers from now on, because other processes already use the other cores."""
    _forbidden.set()


def _uncached(share: Sequence[Call]) -> list[tuple[Any, tuple[Any, ...]]]:
    """The dispatcher and the types of each call that must be compiled."""
    found = []
    for kernel, arguments in share:
        dispatcher, kinds = vars(kernel)["dispatcher"](), tuple(map(numba.typeof, arguments))
        if not dispatcher.overloads and cache.lacks(dispatcher, kinds):
            found.append((dispatcher, kinds))
    return found


def _can_fork() -> bool:
    """Forking is safe on Linux while no other thread can hold one of Python's locks."""
    allowed = sys.platform == "linux" and not _forbidden.is_set()
    return allowed and threading.active_count() == 1 and len(os.sched_getaffinity(0)) > 1


def _compile(share: Sequence[tuple[Any, tuple[Any, ...]]]) -> None:
    for dispatcher, kinds in share:
        dispatcher.compile(kinds)


def _fork(share: Sequence[tuple[Any, tuple[Any, ...]]]) -> int:
    with warnings.catch_warnings():
        # Python counts the idle threads of the BLAS library, which the helper never uses.
        warnings.simplefilter("ignore", DeprecationWarning)
        if pid := os.fork():
            return pid
    try:
        _compile(share)
    finally:
        os._exit(0)


def _runs(pid: int) -> bool:
    try:
        return os.waitpid(pid, os.WNOHANG)[0] == 0
    except ChildProcessError:
        return False
