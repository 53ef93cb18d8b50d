"""Arithmetic on vectors, in place, since kernels do not allocate."""

import math

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import step


@step
def dot(left: Floats, right: Floats) -> float:
    # Four running sums, since a single one waits on each addition in turn.
    first = second = third = fourth = 0.0
    whole = left.size // 4
    for block in range(whole):
        first += left[4 * block] * right[4 * block]
        second += left[4 * block + 1] * right[4 * block + 1]
        third += left[4 * block + 2] * right[4 * block + 2]
        fourth += left[4 * block + 3] * right[4 * block + 3]
    for index in range(4 * whole, left.size):
        first += left[index] * right[index]
    return (first + second) + (third + fourth)


@step
def add_scaled(total: Floats, factor: float, vector: Floats) -> None:
    for index in range(total.size):
        total[index] += factor * vector[index]


@step
def set_scaled(total: Floats, factor: float, vector: Floats) -> None:
    for index in range(total.size):
        total[index] = factor * vector[index]


@step
def clear(vector: Floats) -> None:
    for index in range(vector.size):
        vector[index] = 0.0


@step
def norm(vector: Floats) -> float:
    return math.sqrt(dot(vector, vector))
