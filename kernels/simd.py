"""Vectors of LANES numbers that a kernel keeps in SIMD registers, and two scalar primitives.

They are LLVM's generic vector types, which it maps to whatever the processor offers. Arithmetic
and bitwise operators work lane by lane, and a scalar operand takes the vector's type. A mask is a
vector of integers, −1 for true and 0 for false. Each function's Python body is its definition in
NumPy, and is what runs when the JIT is off.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.datamodel import models
from numba.extending import lower_builtin, register_model, type_callable
from numpy.typing import NDArray

LANES = 32
# A vector of this many 64-bit lanes is small enough for several to stay in registers.
FEW_LANES = 8

Vector: TypeAlias = NDArray[Any]
_INT32 = ir.IntType(32)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"lanes({dtype}, {lanes})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def load(rows: NDArray[Any], row: int) -> Vector:
    """Row `row` of a C-contiguous array with LANES columns."""
    return np.array(rows[row])


def store(rows: NDArray[Any], row: int, vector: Vector) -> None:
    rows[row] = vector


def load_run(values: NDArray[Any], start: int) -> Vector:
    """LANES consecutive entries of a C-contiguous array, from this position in its memory."""
    return np.array(values.reshape(-1)[start : start + LANES])


def store_run(values: NDArray[Any], start: int, vector: Vector) -> None:
    values.reshape(-1)[start : start + LANES] = vector


def load_few(rows: NDArray[Any], row: int) -> Vector:
    """As `load`, for an array with FEW_LANES columns. Only operators apply to the result."""
    return np.array(rows[row])


def store_few(rows: NDArray[Any], row: int, vector: Vector) -> None:
    rows[row] = vector


def gather(table: NDArray[Any], index: Vector) -> Vector:
    return np.array(table[index])


def convert(vector: Vector, dtype: type[np.number[Any]]) -> Vector:
    return vector.astype(dtype)


def like(vector: Vector, rows: NDArray[Any]) -> Vector:
    """The vector converted to the type of an array's entries."""
    return vector.astype(rows.dtype)


def equal(left: Vector, right: Vector | int) -> Vector:
    return -np.equal(left, right).astype(f"i{left.itemsize}")


def less(left: Vector, right: Vector | float) -> Vector:
    return -np.less(left, right).astype(f"i{left.itemsize}")


def minimum(left: Vector, right: Vector | float) -> Vector:
    return np.array(np.minimum(left, right), left.dtype)


def maximum(left: Vector, right: Vector | float) -> Vector:
    return np.array(np.maximum(left, right), left.dtype)


def where(mask: Vector, chosen: Vector, otherwise: Vector) -> Vector:
    return np.where(mask < 0, chosen, otherwise)


def wide_product(left: Any, right: Any) -> tuple[Any, Any]:
    """The high and low words of the product of two unsigned 64-bit scalars."""
    high, low = divmod(int(left) * int(right), 2**64)
    return np.uint64(high), np.uint64(low)


def pick(condition: Any, chosen: int, otherwise: int) -> int:
    """One of two integers, by a conditional move rather than a branch."""
    return chosen if condition else otherwise


def one_if(condition: Any) -> int:
    """1 or 0, hidden from the optimiser, which would turn arithmetic on it back into branches."""
    return int(condition)


def _is_float(dtype: Any) -> bool:
    return isinstance(dtype, types.Float)


def _mask_type(vector: _VectorType) -> _VectorType:
    return _VectorType(types.Integer.from_bitwidth(vector.dtype.bitwidth))


def _spread(context: Any, builder: Any, value: Any, given: Any, vector: _VectorType) -> Any:
    if isinstance(given, _VectorType):
        return value
    empty = context.get_value_type(vector)(ir.Undefined)
    scalar = context.cast(builder, value, given, vector.dtype)
    first = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT32, vector.lanes)(None))


def _below(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
    if _is_float(dtype):
        return builder.fcmp_ordered("<", left, right)
    return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)("<", left, right)


def _define_binary(function: Any, emit: Callable[..., Any], mask: bool = False) -> None:
    """`emit(builder, dtype, left, right)` gives the result; the left operand is a vector."""

    def typer(left: Any, right: Any) -> Any:
        if isinstance(left, _VectorType) and (right == left or isinstance(right, types.Number)):
            return _mask_type(left) if mask else left
        return None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, given = signature.args
        right = _spread(context, builder, arguments[1], given, vector)
        result = emit(builder, vector.dtype, arguments[0], right)
        if mask:
            return builder.sext(result, context.get_value_type(signature.return_type))
        return result

    type_callable(function)(lambda _: typer)
    lower_builtin(function, _VectorType, types.Any)(lower)


def _instruction(signed: str, unsigned: str = "", floating: str = "") -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        name = floating if _is_float(dtype) else signed if dtype.signed else unsigned or signed
        return getattr(builder, name)(left, right)

    return emit


for _operators, _emit in [
    ((operator.add, operator.iadd), _instruction("add", floating="fadd")),
    ((operator.sub, operator.isub), _instruction("sub", floating="fsub")),
    ((operator.mul,), _instruction("mul", floating="fmul")),
    ((operator.truediv,), _instruction("", floating="fdiv")),
    ((operator.and_, operator.iand), _instruction("and_")),
    ((operator.or_, operator.ior), _instruction("or_")),
    ((operator.xor,), _instruction("xor")),
    ((operator.lshift,), _instruction("shl")),
    ((operator.rshift,), _instruction("ashr", "lshr")),
]:
    for _operator in _operators:
        _define_binary(_operator, _emit)
_define_binary(equal, lambda builder, _, a, b: builder.icmp_signed("==", a, b), mask=True)
_define_binary(less, _below, mask=True)
_define_binary(minimum, lambda builder, of, a, b: builder.select(_below(builder, of, a, b), a, b))
_define_binary(maximum, lambda builder, of, a, b: builder.select(_below(builder, of, a, b), b, a))


def _define(function: Any, typer: Callable[..., Any]) -> Callable[[Callable[..., Any]], None]:
    def register(lower: Callable[..., Any]) -> None:
        type_callable(function)(lambda _: typer)
        lower_builtin(function, *[types.Any] * typer.__code__.co_argcount)(lower)

    return register


def _define_access(read: Any, write: Any, lanes: int, stride: int) -> None:
    """Define a load and a store of this many lanes, at `stride` entries times their index."""

    def vector_of(array: Any) -> _VectorType | None:
        fits = isinstance(array, types.Array) and array.is_c_contig
        return (
            _VectorType(array.dtype, lanes) if fits and (stride == 1 or array.ndim == 2) else None
        )

    def pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = signature.args[0]
        data = context.make_array(array)(context, builder, arguments[0]).data
        index = context.cast(builder, arguments[1], signature.args[1], types.intp)
        address = builder.gep(data, [builder.mul(index, index.type(stride))])
        return builder.bitcast(address, context.get_value_type(vector_of(array)).as_pointer())

    @_define(read, lambda array, index: vector_of(array))
    def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(pointer(context, builder, signature, arguments), align=1)

    @_define(write, lambda array, index, vector: types.none if vector == vector_of(array) else None)
    def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], pointer(context, builder, signature, arguments), align=1)
        return context.get_dummy_value()


_define_access(load, store, LANES, LANES)
_define_access(load_few, store_few, FEW_LANES, FEW_LANES)
_define_access(load_run, store_run, LANES, 1)


@_define(gather, lambda table, index: _VectorType(table.dtype) if table.layout == "C" else None)
def _gather(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    # Lane by lane: gather instructions are no faster on most processors, and far slower on some.
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    result = context.get_value_type(signature.return_type)(ir.Undefined)
    for lane in map(_INT32, range(LANES)):
        index = builder.zext(builder.extract_element(arguments[1], lane), ir.IntType(64))
        result = builder.insert_element(result, builder.load(builder.gep(data, [index])), lane)
    return result


def _convert(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    old, new = signature.args[0].dtype, signature.return_type.dtype
    if old == new:
        return arguments[0]
    if _is_float(old) and not _is_float(new):
        name = "fptosi"
    elif _is_float(old):
        name = "fpext" if new.bitwidth > old.bitwidth else "fptrunc"
    elif _is_float(new):
        name = "sitofp" if old.signed else "uitofp"
    elif new.bitwidth <= old.bitwidth:
        name = "trunc"
    else:
        name = "sext" if old.signed else "zext"
    return getattr(builder, name)(arguments[0], context.get_value_type(signature.return_type))


_define(convert, lambda vector, dtype: _VectorType(dtype.instance_type))(_convert)
_define(like, lambda vector, rows: _VectorType(rows.dtype))(_convert)


@_define(where, lambda mask, chosen, otherwise: chosen if chosen == otherwise else None)
def _where(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    mask, chosen, otherwise = arguments
    return builder.select(builder.icmp_signed("<", mask, mask.type(None)), chosen, otherwise)


@_define(wide_product, lambda left, right: types.UniTuple(left, 2) if left == right else None)
def _wide_product(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    wide, word = ir.IntType(128), arguments[0].type
    product = builder.mul(*(builder.zext(factor, wide) for factor in arguments))
    words = [builder.trunc(part, word) for part in (builder.lshr(product, wide(64)), product)]
    return context.make_tuple(builder, signature.return_type, words)


@_define(one_if, lambda condition: types.int64 if condition == types.boolean else None)
def _one_if(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    # An empty assembly statement emits nothing, and means the same on every processor.
    word = ir.IntType(64)
    value = builder.zext(arguments[0], word)
    return builder.asm(ir.FunctionType(word, [word]), "", "=r,0", [value], side_effect=False)


@_define(pick, lambda condition, chosen, otherwise: chosen if chosen == otherwise else None)
def _pick(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    picked = builder.select(*arguments)
    picked.set_metadata("unpredictable", builder.module.add_metadata([]))
    return picked
