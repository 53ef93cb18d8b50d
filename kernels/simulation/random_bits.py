"""Random bits from SFC64 generators. The caller owns each generator's state; none is global."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastqn.kernels.jit import routine, step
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
def next_uniform(state: Words) -> float:
    """A uniform variate strictly between 0 and 1."""
    return (float(np.int64(next_bits(state) >> np.uint64(12))) + 0.5) * 2.0**-52


@routine
def next_poisson(state: Words, mean: float) -> float:
    """A Poisson variate: by inversion, or by Hörmann's (1993) transformed rejection if large."""
    if mean < 10.0:
        count, term = 0.0, math.exp(-mean)
        left = next_uniform(state) - term
        while left > 0.0 and term > 1e-20:
            count += 1.0
            term *= mean / count
            left -= term
        return count
    spread = 0.931 + 2.53 * math.sqrt(mean)
    bend = 0.02483 * spread - 0.059
    while True:
        centred, height = next_uniform(state) - 0.5, next_uniform(state)
        edge = 0.5 - abs(centred)
        count = float(math.floor((2 * bend / edge + spread) * centred + mean + 0.43))
        if edge >= 0.07 and height <= 0.9277 - 3.6224 / (spread - 2):
            return count
        height *= (1.1239 + 1.1328 / (spread - 3.4)) / (bend / edge**2 + spread)
        if count >= 0 and math.log(height) <= count * math.log(mean) - mean - math.lgamma(
            count + 1
        ):
            return count


@step
def fill_bits(state: Words, rows: Words) -> None:
    """Fill each column of `rows` from one of the `lane_generators`."""
    a = load_few(state, 0)
    b = load_few(state, 1)
    c = load_few(state, 2)
    counter = load_few(state, 3)
    for row in range(rows.shape[0]):
        bits, a, b, c, counter = sfc64(a, b, c, counter)
        store_few(rows, row, bits)
    store_few(state, 0, a)
    store_few(state, 1, b)
    store_few(state, 2, c)
    store_few(state, 3, counter)
