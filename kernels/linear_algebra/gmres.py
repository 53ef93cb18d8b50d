"""The steps of GMRES for A x = residual, with the products by A left to the caller.

Call `start`. Then, for k = 0, 1, …, put A × `basis[k]` in `basis[k + 1]` and call `extend` with k,
until the residual is small enough. `combine` then gives x.

SciPy's solvers cannot be called from a kernel, such as the loop over a parameter sweep.
"""

import math
from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import routine, step
from fastqn.kernels.linear_algebra.vectors import add_scaled, clear, dot, norm, set_scaled


class Krylov(NamedTuple):
    """An orthonormal basis of the Krylov subspace, and the least-squares problem on it.

    Givens rotations (`cosine`, `sine`) keep the Hessenberg matrix upper triangular. `triangle[k]`
    is its column k, and `target` is the rotated right-hand side.
    """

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
    """Begin a cycle from a residual whose norm is `length`, which must not be zero."""
    set_scaled(krylov.basis[0], 1.0 / length, residual)
    krylov.target[0] = length


@routine
def extend(krylov: Krylov, last: int) -> float:
    """One Arnoldi step on `basis[last + 1]`. Returns the least residual norm now attainable."""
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
    """Set `solution` to the combination of `used` basis vectors that minimises the residual.

    This overwrites `krylov.target`, so it ends the cycle.
    """
    clear(solution)
    weight = krylov.target
    for row in range(used - 1, -1, -1):
        for later in range(row + 1, used):
            weight[row] -= krylov.triangle[later, row] * weight[later]
        weight[row] /= krylov.triangle[row, row]
        add_scaled(solution, weight[row], krylov.basis[row])
