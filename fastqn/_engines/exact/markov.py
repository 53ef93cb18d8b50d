"""Linear algebra on matrices of rates, arranged so that small probabilities keep their digits.

Diagonals are never computed by subtraction: each is set from the rest of its row. The matrices are
then diagonally dominant, and are factored without pivoting.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from fastqn._errors import ConvergenceError
from fastqn.kernels.arrays import Floats

# Anything smaller is dropped, since products of subnormal numbers are slow.
NEGLIGIBLE = 1e-150
_SHIFT = 1e-11
_MOST_ITERATIONS = 200
_DENSE_UP_TO = 150


class Sojourns:
    """The time spent in each state of a chain with these dense rates, which it spoils, until it
    leaves at the rates `leak`.
    """

    def __init__(self, rates: Floats, leak: Floats | float) -> None:
        np.fill_diagonal(rates, 0.0)
        np.fill_diagonal(rates, -(rates.sum(axis=1) + leak))
        self._factors, self._pivots, _ = lapack.dgetrf(rates.T, overwrite_a=True)

    def after(self, columns: Floats) -> Floats:
        """What each state earns on the way, at these rates of reward."""
        return np.asarray(-lapack.dgetrs(self._factors, self._pivots, columns, trans=1)[0])

    def before(self, rows: Floats) -> Floats:
        """Where these inflows spend their time."""
        return np.asarray(-lapack.dgetrs(self._factors, self._pivots, rows.T)[0].T)


def sparse_factors(rates: Any, leak: Floats | float) -> Any:
    """SuperLU's factors of the matrix whose inverse is `Sojourns`."""
    rates = rates - sparse.diags_array(rates.diagonal())
    matrix = sparse.diags_array(rates.sum(axis=1) + leak) - rates
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def stationary(rates: Any) -> Floats:
    """The steady state of a chain with these rates, dense or sparse, by inverse iteration."""
    size = rates.shape[0]
    leaving = rates.sum(axis=1) - rates.diagonal()
    if size == 1:
        return np.ones(1)
    # Each state's shift is in proportion to its own rate, however far apart those are.
    shift = _SHIFT * np.where(leaving > 0, leaving, rates.max())
    solve: Callable[[Floats], Floats]
    dense = isinstance(rates, np.ndarray)
    if not dense and size > _DENSE_UP_TO:
        factors = sparse_factors(rates, shift)
        solve = lambda inflow: factors.solve(inflow, "T")  # noqa: E731
    else:
        solve = Sojourns(rates.copy() if dense else rates.toarray(), shift).before
    chances: Floats = np.full(size, 1 / size)
    for _ in range(_MOST_ITERATIONS):
        previous, found = chances, solve(chances * shift)
        chances = found / float(found.sum())
        if np.all(np.abs(chances - previous) <= 1e-12 * chances + 1e-290):
            return chances
    raise ConvergenceError("the chain's steady state was not found: its rates lie too far apart")
