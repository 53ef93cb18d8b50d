"""Kernels that others call through an address, so that they are compiled by themselves.

A kernel is normally compiled together with everything that it might call. Most models never reach
the solver for large networks or the code for pools of servers, which are a third of that work. And
a sweep's loop is ready sooner if another core compiles a part of it.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.extending import intrinsic, overload

from fastqn.kernels.jit import CALLEE, step
from fastqn.kernels.numba_versions import IS_TESTED


def address_of(kernel: Callable[..., Any], arguments: tuple[Any, ...]) -> int:
    """Compile a kernel that returns a bool for arguments of these types, and give its address."""
    if numba.config.DISABLE_JIT or not IS_TESTED:
        return 0
    dispatcher, kinds = vars(kernel)["dispatcher"](), tuple(map(numba.typeof, arguments))
    dispatcher.compile(kinds)
    compiled = dispatcher.overloads[kinds]
    assert isinstance(compiled.signature.return_type, numba.types.Boolean)
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name))


def by_address(
    kernel: Callable[..., Any], examples: Callable[[], tuple[Any, ...]] | None = None
) -> Callable[[int, tuple[Any, ...]], Any]:
    """A step that takes the kernel's address and a tuple of its arguments, and calls it.

    The arguments are converted to the types of `examples()`. Without those, they must have exactly
    the types for which the address was found.
    """

    def call(address: int, arguments: tuple[Any, ...]) -> Any:
        return kernel(*arguments)

    if numba.config.DISABLE_JIT or not IS_TESTED:
        # A call by address needs Numba's private calling convention, so this is an ordinary one.
        return step(call)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, given = context.call_conv, signature.args[1]
        kinds = tuple(map(numba.typeof, examples()) if examples else given)
        arguments = [
            context.cast(builder, builder.extract_value(values[1], at), given[at], kind)
            for at, kind in enumerate(kinds)
        ]
        pointer = convention.get_function_type(numba.boolean, kinds).as_pointer()
        callee = builder.inttoptr(values[0], pointer)
        return convention.call_function(builder, callee, numba.boolean, kinds, arguments)[1]

    jump = intrinsic(lambda _, address, arguments: (numba.boolean(address, arguments), generate))
    overload(call, jit_options=CALLEE)(
        lambda address, arguments: lambda address, arguments: jump(address, arguments)
    )
    return call


def on_demand(
    kernel: Callable[..., Any], examples: Callable[[], tuple[Any, ...]]
) -> tuple[Callable[[], int], Callable[[int, tuple[Any, ...]], Any]]:
    """A function that compiles the kernel and gives its address, and the step that calls it."""
    return cache(lambda: address_of(kernel, examples())), by_address(kernel, examples)
