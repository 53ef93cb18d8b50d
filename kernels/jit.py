"""The JIT options of every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from fastqn.kernels.cache import keep_on_disk

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Value = TypeVar("_Value")

_OPTIONS = {
    "error_model": "numpy",
    # Fused multiply-add only: the rest of fastmath breaks checks for NaN and infinity.
    "fastmath": {"contract"},
    # Callers allocate. Without the runtime, passing an array costs no atomic reference count.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """Compile an entry point: serial, without the GIL, cached on disk.

    Call each kernel with one set of argument types. Numba numbers a function's cache files as it
    meets new types, so processes that race on a cold cache are only safe with a single one.
    """
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    keep_on_disk(compiled)
    return cast(_Function, compiled)


def step(function: _Function) -> _Function:
    """Mark a function that kernels call. It is compiled into them, and stays plain Python too."""
    return cast(_Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def routine(function: _Function) -> _Function:
    """A `step` too large to copy into each of its callers, which would slow compilation."""
    return cast(_Function, register_jitable(**_OPTIONS)(function))


def view(function: _Function) -> _Function:
    """A `step` that returns part of an array, which Numba allows here only if it is inlined."""
    return cast(_Function, numba.njit(inline="always")(function))


@step
def variable(constant: _Value) -> _Value:
    """Wrap a constant passed to a kernel, which would otherwise be compiled anew for its value."""
    return constant
