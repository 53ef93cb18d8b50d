"""Kernels that others call through an address, so that only the models that need them wait.

A kernel is normally compiled together with everything that it might call. Most models never reach
the solver for large networks or the code for pools of servers, which are a third of that work.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.extending import intrinsic, overload

from fastqn.kernels.jit import CALLEE, step
from fastqn.kernels.numba_versions import IS_TESTED


def on_demand(
    kernel: Callable[..., Any], examples: Callable[[], tuple[Any, ...]]
) -> tuple[Callable[[], int], Callable[[int, tuple[Any, ...]], Any]]:
    """Make a kernel that returns a bool callable through its address.

    `examples()` gives arguments of the types that it takes. Returns a function that compiles it and
    gives the address, and a step that takes the address and a tuple of the arguments.
    """

    def call(address: int, arguments: tuple[Any, ...]) -> Any:
        return kernel(*arguments)

    if numba.config.DISABLE_JIT or not IS_TESTED:
        # A call by address needs Numba's private calling convention, so this is an ordinary one.
        return lambda: 0, step(call)
    kinds = cache(lambda: tuple(map(numba.typeof, examples())))

    @cache
    def find_address() -> int:
        dispatcher = vars(kernel)["dispatcher"]()
        dispatcher.compile(kinds())
        compiled = dispatcher.overloads[kinds()]
        assert isinstance(compiled.signature.return_type, numba.types.Boolean)
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, given = context.call_conv, signature.args[1]
        arguments = [
            context.cast(builder, builder.extract_value(values[1], at), given[at], kind)
            for at, kind in enumerate(kinds())
        ]
        pointer = convention.get_function_type(numba.boolean, kinds()).as_pointer()
        callee = builder.inttoptr(values[0], pointer)
        return convention.call_function(builder, callee, numba.boolean, kinds(), arguments)[1]

    jump = intrinsic(lambda _, address, arguments: (numba.boolean(address, arguments), generate))
    overload(call, jit_options=CALLEE)(
        lambda address, arguments: lambda address, arguments: jump(address, arguments)
    )
    return find_address, call
