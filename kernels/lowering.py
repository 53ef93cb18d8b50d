"""Shorter LLVM code for what kernels do most: passing named tuples, and indexing arrays.

Numba's general code for these is optimised away later, but writing and reading it takes most of the
time of a compilation. The machine code is the same.
"""

from typing import Any

from numba import types
from numba.core import cpu, datamodel, lowering
from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NativeLowering


class _Whole:
    """The data model of an argument that is passed as one value, rather than field by field."""

    def __init__(self, model: Any) -> None:
        self.get_argument_type = model.get_value_type

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    from_argument = as_argument


class KernelContext(cpu.CPUContext):  # type: ignore[misc]
    """Passes named tuples whole. Only a kernel can therefore call a step that takes one."""

    def lookup(self, kind: Any) -> Any:
        model = self.data_model_manager.lookup(kind)
        return _Whole(model) if isinstance(kind, types.BaseNamedTuple) else model

    def get_arg_packer(self, kinds: Any) -> Any:
        return datamodel.ArgPacker(self, kinds)


class _Lower(lowering.Lower):  # type: ignore[misc]
    def _field(self, array: Any, name: str, *position: int) -> Any:
        at = self.context.data_model_manager[self.typeof(array.name)].get_field_position(name)
        return self.builder.extract_value(self.loadvar(array.name), [at, *position])

    def _entry(self, array: Any, index: Any) -> Any:
        """A pointer to an entry of a C-contiguous array, or None for any other kind of indexing."""
        kind, indexed = self.typeof(array.name), self.typeof(index.name)
        several = isinstance(indexed, types.BaseTuple)
        parts = list(indexed) if several else [indexed]
        if not (
            isinstance(kind, types.Array)
            and (kind.layout, kind.ndim, kind.aligned) == ("C", len(parts), True)
            and all(isinstance(part, types.Integer) for part in parts)
            and not self.context.enable_boundscheck
        ):
            return None
        builder, given, offset = self.builder, self.loadvar(index.name), None
        for axis, part in enumerate(parts):
            value = builder.extract_value(given, axis) if several else given
            value = self.context.cast(
                builder, value, part, types.intp if part.signed else types.uintp
            )
            length = self._field(array, "shape", axis)
            if part.signed:
                negative = builder.icmp_signed("<", value, value.type(0))
                value = builder.select(negative, builder.add(value, length), value)
            offset = value if offset is None else builder.add(builder.mul(offset, length), value)
        return builder.gep(self._field(array, "data"), [offset])

    def lower_getitem(self, result: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (entry := self._entry(value, index)) is None:
            return super().lower_getitem(result, expr, value, index, signature)
        dtype = self.typeof(value.name).dtype
        found = self.context.unpack_value(self.builder, dtype, entry)
        return self.context.cast(self.builder, found, dtype, result)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        given = self.typeof(value.name)
        scalar = isinstance(given, types.Number | types.Boolean)
        if not scalar or (entry := self._entry(target, index)) is None:
            return super().lower_setitem(target, index, value, signature)
        dtype = self.typeof(target.name).dtype
        stored = self.context.cast(self.builder, self.loadvar(value.name), given, dtype)
        return self.context.pack_value(self.builder, dtype, stored, entry)

    def lower_expr(self, result: Any, expr: Any) -> Any:
        of_array = expr.op == "getattr" and isinstance(self.typeof(expr.value.name), types.Array)
        if of_array and expr.attr in ("size", "shape"):
            name = "nitems" if expr.attr == "size" else "shape"
            return self._field(expr.value, name)
        return super().lower_expr(result, expr)


@register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(NativeLowering):  # type: ignore[misc]
    _name = "fastqn_lowering"
    lowering_class = _Lower
