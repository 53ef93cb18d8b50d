"""Arrays of records, which keep what one step touches in one cache line."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fastqn.kernels.jit import step

Records: TypeAlias = NDArray[np.void]
# One element of such an array.
Record: TypeAlias = Any


def record(floats: str, wide: str = "", narrow: str = "") -> np.dtype[np.void]:
    """A record with these float, 64-bit integer and 32-bit integer fields."""
    kinds = (floats, "f8"), (wide, "i8"), (narrow, "i4")
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


def private(shape: int | tuple[int, int], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros, aligned to cache lines that no other thread's arrays share."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 384, np.uint8)
    offset = 128 + -raw.ctypes.data % 128
    return raw[offset : offset + size].view(dtype).reshape(shape)


@step
def at(index: int) -> Any:
    """An index known not to be negative, which saves Numba a test for that."""
    return np.uint64(index)
