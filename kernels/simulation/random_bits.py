"""Random bits from SFC64 generators. The caller owns each generator's state; none is global."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.jit import step
from fastqn.kernels.records import padded_zeros
from fastqn.kernels.simd import FEW_LANES, load_few, store_few

Words: TypeAlias = NDArray[np.uint64]


@step
def sfc64(a: Any, b: Any, c: Any, counter: Any) -> tuple[Any, Any, Any, Any, Any]:
    """One step of NumPy's SFC64, on scalars or SIMD vectors. Returns 64 bits and the new state."""
    bits = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    return (
        bits,
        b ^ (b >> np.uint64(11)),
        c + (c << np.uint64(3)),
        rotated + bits,
        counter + np.uint64(1),
    )


def seed_words(seed: np.random.SeedSequence) -> Words:
    """The four words of state that `np.random.SFC64(seed)` starts from."""
    return np.array(np.random.SFC64(seed).state["state"]["state"], np.uint64)


def lane_generators(seed: np.random.SeedSequence) -> Words:
    """The states of FEW_LANES independent generators, one in each column."""
    state: Words = padded_zeros((4, FEW_LANES), np.uint64)
    state[:] = np.transpose([seed_words(lane) for lane in seed.spawn(FEW_LANES)])
    return state


@step
def next_bits(state: Words) -> Any:
    bits, state[0], state[1], state[2], state[3] = sfc64(state[0], state[1], state[2], state[3])
    return bits


@step
def fill_bits(state: Words, rows: Words) -> None:
    """Fill each column of `rows` from one of the `lane_generators`."""
    a, b, c, counter = (
        load_few(state, 0),
        load_few(state, 1),
        load_few(state, 2),
        load_few(state, 3),
    )
    for row in range(rows.shape[0]):
        bits, a, b, c, counter = sfc64(a, b, c, counter)
        store_few(rows, row, bits)
    store_few(state, 0, a)
    store_few(state, 1, b)
    store_few(state, 2, c)
    store_few(state, 3, counter)
