"""Linear algebra on matrices of transition rates that keeps small probabilities accurate.

A diagonal entry is never updated by subtraction, but is set from the sum of the rest of its row.
The matrices are then diagonally dominant, and are factored without pivoting.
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
    """The fundamental matrix N = (−Q)⁻¹ of a transient Markov chain, as dense LU factors.

    N[i, j] is the expected time spent in state j before absorption, starting from state i. The
    chain has the transition `rates`, which are overwritten, and is absorbed at the rates `leak`.
    """

    def __init__(self, rates: Floats, leak: Floats | float) -> None:
        np.fill_diagonal(rates, 0.0)
        np.fill_diagonal(rates, -(rates.sum(axis=1) + leak))
        self._factors, self._pivots, _ = lapack.dgetrf(rates.T, overwrite_a=True)

    def after(self, columns: Floats) -> Floats:
        """N @ columns: each state's expected reward until absorption, at these reward rates."""
        return np.asarray(-lapack.dgetrs(self._factors, self._pivots, columns, trans=1)[0])

    def before(self, rows: Floats) -> Floats:
        """rows @ N: the expected time in each state, for these initial distributions or inflows."""
        return np.asarray(-lapack.dgetrs(self._factors, self._pivots, rows.T)[0].T)


def sparse_factors(rates: Any, leak: Floats | float) -> Any:
    """The sparse LU factors of −Q, for a transient chain given as for `Sojourns`."""
    rates = rates - sparse.diags_array(rates.diagonal())
    matrix = sparse.diags_array(rates.sum(axis=1) + leak) - rates
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def stationary(rates: Any) -> Floats:
    """The stationary distribution for these rates, dense or sparse, by inverse iteration."""
    size = rates.shape[0]
    leaving = rates.sum(axis=1) - rates.diagonal()
    if size == 1:
        return np.ones(1)
    # The shift makes the generator nonsingular. Each state's is proportional to its own rate of
    # leaving, so that it is small for every state even if those rates differ greatly.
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
