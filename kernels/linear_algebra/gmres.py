"""The steps of GMRES, with the matrix left to the caller.

    start(krylov, residual); then for each k put A × basis[k] in basis[k + 1] and extend(krylov, k)

SciPy's solvers cannot be called from a kernel that loops over the points of a sweep.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import routine, step
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear, dot, norm, set_scaled


class Krylov(NamedTuple):
    """An orthonormal basis, and the least-squares problem on it, kept triangular by rotations."""

    basis: Floats
    triangle: Floats
    cosine: Floats
    sine: Floats
    target: Floats


def new_krylov(size: int, depth: int) -> Krylov:
    small = np.empty((3, depth + 1))
    return Krylov(np.empty((depth + 1, size)), np.empty((depth, depth + 1)), *small)


@step
def start(krylov: Krylov, residual: Floats, length: float) -> None:
    """Begin a cycle from a residual of that length, which is not zero."""
    set_scaled(krylov.basis[0], 1.0 / length, residual)
    krylov.target[0] = length


@routine
def extend(krylov: Krylov, last: int) -> float:
    """Take in `basis[last + 1]`; return the length of the best residual now within reach."""
    fresh, column = krylov.basis[last + 1], krylov.triangle[last]
    for row in range(last + 1):
        column[row] = dot(fresh, krylov.basis[row])
        add_scaled(fresh, -column[row], krylov.basis[row])
    length = norm(fresh)
    if length > 0.0:
        set_scaled(fresh, 1.0 / length, fresh)
    for row in range(last):
        upper, lower = column[row], column[row + 1]
        column[row] = krylov.cosine[row] * upper + krylov.sine[row] * lower
        column[row + 1] = krylov.cosine[row] * lower - krylov.sine[row] * upper
    diagonal = math.hypot(column[last], length)
    krylov.cosine[last], krylov.sine[last] = column[last] / diagonal, length / diagonal
    column[last] = diagonal
    left: float = -krylov.sine[last] * krylov.target[last]
    krylov.target[last] *= krylov.cosine[last]
    krylov.target[last + 1] = left
    return abs(left)


@routine
def combine(krylov: Krylov, used: int, solution: Floats) -> None:
    """The best combination of the first `used` basis vectors."""
    clear(solution)
    weight = krylov.target
    for row in range(used - 1, -1, -1):
        for later in range(row + 1, used):
            weight[row] -= krylov.triangle[later, row] * weight[later]
        weight[row] /= krylov.triangle[row, row]
        add_scaled(solution, weight[row], krylov.basis[row])
