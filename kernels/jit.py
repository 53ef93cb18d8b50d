"""The decorators that compile kernels with Numba, and the options that they share."""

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
    # Kernels allocate no arrays, so Numba's runtime can be turned off. Passing an array then needs
    # no atomic update of a reference count.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It is serial, releases the GIL, and is cached on disk.

    Call each kernel with only one set of argument types. Numba numbers a function's cache files in
    the order in which it meets new types, so with more than one set, processes that fill an empty
    cache at the same time could mix up the files.
    """
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    keep_on_disk(compiled)
    return cast(_Function, compiled)


def step(function: _Function) -> _Function:
    """Mark a function that kernels call. It is inlined in them, and Python can still call it."""
    return cast(_Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def routine(function: _Function) -> _Function:
    """Like `step`, for a function so large that inlining it would slow compilation."""
    return cast(_Function, register_jitable(**_OPTIONS)(function))


def view(function: _Function) -> _Function:
    """Like `step`, for a function that returns part of an array.

    Without its runtime, Numba allows that only if it inlines the function itself.
    """
    return cast(_Function, numba.njit(inline="always")(function))


@step
def variable(constant: _Value) -> _Value:
    """Hide a constant argument's value from Numba, which would compile the callee anew for it."""
    return constant
