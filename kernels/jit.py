"""The decorators that compile kernels with Numba, and the options that they share."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, register_jitable

from fastqn.kernels.cache import cached_dispatcher
from fastqn.kernels.numba_versions import IS_TESTED

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Value = TypeVar("_Value")

_KERNEL: dict[str, Any] = {
    "error_model": "numpy",
    # Fused multiply-add only: the rest of fastmath breaks checks for NaN and infinity.
    "fastmath": {"contract"},
}
CALLEE = dict(_KERNEL)
if IS_TESTED:
    from fastqn.kernels.pipeline import CalleeCompiler, KernelCompiler

    # Kernels allocate no arrays, so Numba's runtime can be turned off. Passing an array then needs
    # no atomic update of a reference count.
    _PRIVATE = {"_nrt": False, "no_cfunc_wrapper": True}
    _KERNEL.update(_PRIVATE, pipeline_class=KernelCompiler)
    CALLEE.update(_PRIVATE, pipeline_class=CalleeCompiler)


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It is serial, releases the GIL, and is cached on disk.

    To another kernel it is a `routine`. Call it with one set of argument types, or a few presets,
    so that `fastqn compile` leaves nothing to be compiled later.
    """
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = functools.cache(lambda: cached_dispatcher(function, nogil=True, **_KERNEL))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return dispatcher()(*arguments)

    vars(call)["dispatcher"] = dispatcher
    overload(call, jit_options=CALLEE, strict=False)(lambda *arguments: function)
    return cast(_Function, call)


def unchecked(function: _Function) -> _Function:
    """The kernel with its arguments' types checked only on the first call, to save time."""
    if numba.config.DISABLE_JIT or not IS_TESTED:
        return function
    compiled: list[Callable[..., Any]] = []

    def call(*arguments: Any) -> Any:
        if not compiled:
            kinds = tuple(map(numba.typeof, arguments))
            compiled.append(vars(function)["dispatcher"]().compile(kinds))
        return compiled[0](*arguments)

    return cast(_Function, call)


def step(function: _Function) -> _Function:
    """Mark a function that kernels call. It is inlined in them, and Python can still call it."""
    return cast(_Function, register_jitable(forceinline=True, **CALLEE)(function))


def routine(function: _Function) -> _Function:
    """Like `step`, for a function so large that inlining it would slow compilation."""
    return cast(_Function, register_jitable(**CALLEE)(function))


def view(function: _Function) -> _Function:
    """Like `step`, for a function that returns part of an array.

    Without its runtime, Numba allows that only if it inlines the function itself.
    """
    return cast(_Function, numba.njit(inline="always")(function))


@step
def variable(constant: _Value) -> _Value:
    """Hide a constant argument's value from Numba, which would compile the callee anew for it."""
    return constant
