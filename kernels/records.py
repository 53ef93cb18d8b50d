"""NumPy structured arrays, which keep the fields that are used together in one cache line."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastqn.kernels.jit import step

Records: TypeAlias = NDArray[np.void]
# One element of such an array.
Record: TypeAlias = Any


def record(floats: str, wide: str = "", narrow: str = "", rough: str = "") -> np.dtype[np.void]:
    """A structured dtype. Each argument lists field names, separated by spaces.

    The fields in `floats` are float64, those in `wide` int64, those in `narrow` int32, and those in
    `rough` float32.
    """
    kinds = (floats, "f8"), (wide, "i8"), (narrow, "i4"), (rough, "f4")
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


def padded_zeros(shape: int | tuple[int, int], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros for one thread's use, padded so that they share no cache line with another array."""
    size = (
        math.prod((shape,) if isinstance(shape, int | np.integer) else shape)
        * np.dtype(dtype).itemsize
    )
    raw = np.zeros(size + 384, np.uint8)
    offset = 128 + -raw.__array_interface__["data"][0] % 128
    return raw[offset : offset + size].view(dtype).reshape(shape)


def padded_copy(array: NDArray[Any]) -> NDArray[Any]:
    copy = padded_zeros(array.size, array.dtype)
    copy[:] = array
    return copy


@step
def at(index: int) -> Any:
    """Cast a non-negative index to unsigned, so that Numba omits its test for a negative index."""
    return np.uint64(index)
