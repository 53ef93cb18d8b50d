"""A shorter route through Numba's compiler, which relies on its private classes.

Numba optimises every function, and generates its machine code, before it links the function into
its caller and does both again. Here a function that only kernels call stops at unoptimised LLVM
code, and each kernel is optimised once, as a whole. Passes for features that kernels never use,
reference counts among them, are left out.
"""

import gc
from functools import cached_property
from typing import Any

import llvmlite.binding as llvm
from numba import config
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder

from fastqn.kernels.lowering import KernelContext, ShortLowering

_UNUSED_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "NopythonRewrites",
    "InlineOverloads",
    "IRLegalization",
}
# Unrolling the loops of these kernels lengthens their compilation, and gains nothing.
_SHORT_LOOPS = "fastqn.kernels.decomposition", "fastqn.kernels.by_attempts"
# Nor does vectorising these, whose loops are over a few entries.
_SCALAR_LOOPS = ("fastqn.kernels.exact.generator",)


class _NoMachineCode:
    """Stands in for the code generator when Numba would prepare a function to be run."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        """There is no machine code whose environment could be set."""


class _Library(JITCodeLibrary):  # type: ignore[misc]
    unrolls = vectorizes = True

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _CalleeLibrary(_Library):
    """A function that is only ever linked into kernels."""

    _finalized = False

    @cached_property
    def codegen(self) -> Any:
        return _NoMachineCode(self._codegen)

    def finalize(self) -> None:
        passes, builder = self._codegen._function_pass_manager(opt=0)
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        for function in self._final_module.functions:
            if not function.is_declaration:
                passes.run(function, builder)
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


def _callees_first(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    for callee in library._linking_libraries:
        if callee not in found:
            if isinstance(callee, _CalleeLibrary):
                _callees_first(callee, found)
            found[callee] = None
    return found


class _KernelLibrary(_Library):
    def finalize(self) -> None:
        # The linker takes only the functions that are needed so far, so callers must come first.
        self._linking_libraries = list(reversed(_callees_first(self, {})))
        super().finalize()

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(min(int(config.OPT), 3))
        tuning.loop_vectorization = bool(config.LOOP_VECTORIZE) and self.vectorizes
        tuning.slp_vectorization = bool(config.SLP_VECTORIZE)
        tuning.loop_unrolling = tuning.loop_interleaving = self.unrolls
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.run(self._final_module, builder)


class KernelCompiler(CompilerBase):  # type: ignore[misc]
    library: type[_Library] = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.library.unrolls = not state.func_id.modname.startswith(_SHORT_LOOPS + _SCALAR_LOOPS)
        state.library.vectorizes = not state.func_id.modname.startswith(_SCALAR_LOOPS)
        manager = DefaultPassBuilder.define_nopython_pipeline(state)
        manager.passes = [
            (ShortLowering if issubclass(ShortLowering, kind) else kind, text)
            for kind, text in manager.passes
            if kind.__name__ not in _UNUSED_PASSES
        ]
        # The context is a copy that Numba has made for this one function.
        state.targetctx.__class__ = KernelContext
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Any) -> Any:
        # Compiling makes millions of objects that live to its end, so collecting is wasted time.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class CalleeCompiler(KernelCompiler):
    library = _CalleeLibrary
