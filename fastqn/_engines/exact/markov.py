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

from fastqn._engines.linear_chains import LinearChain
from fastqn._errors import ConvergenceError
from fastqn._interrupts import interruptible, killable
from fastqn.kernels.arrays import Floats

# Anything smaller is dropped, since products of subnormal numbers are slow.
NEGLIGIBLE = 1e-150
_SHIFT = 1e-11
_MOST_ITERATIONS = 200
_DENSE_UP_TO = 150
# If no move changes a state's number by more than this, the band is faster than sparse factors.
_NARROW_BAND = 128
_MOST_BAND_ENTRIES = 50_000_000
# Inverse iteration converges by the factor _SHIFT / gap, and rounding errs by 1e-16 / gap. These
# factors go with errors of 1e-10 and 1e-7.
_SLOW, _TOO_SLOW = 1e-5, 1e-2


class Sojourns:
    """The fundamental matrix N = (−Q)⁻¹ of a transient Markov chain, as dense LU factors.

    N[i, j] is the expected time spent in state j before absorption, starting from state i. The
    chain has the transition `rates`, which are overwritten, and is absorbed at the rates `leak`.
    """

    def __init__(self, rates: Floats, leak: Floats | float) -> None:
        rates.flat[:: len(rates) + 1] = 0.0
        rates.flat[:: len(rates) + 1] = -(rates.sum(axis=1) + leak)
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
    """The stationary distribution for these rates, dense or sparse."""
    if (size := rates.shape[0]) == 1:
        return np.ones(1)
    band = size - 1
    if not isinstance(rates, np.ndarray):
        moves = rates.tocoo()
        band = int(np.abs(moves.row - moves.col).max(initial=0))
    if band <= _NARROW_BAND and (banded := _by_band(rates, band)) is not None:
        return banded
    # SuperLU frees its factors only in the thread that made them, so they are used there too.
    work = size * (2e3 + 0.03 * band**2)
    call = killable if sparse.issparse(rates) else interruptible
    chances, factor = call(work, _by_inverse_iteration, rates)
    if factor > (_SLOW if work < 3e8 else _TOO_SLOW):
        if (banded := _by_band(rates, band)) is not None:
            return banded
        if factor > _TOO_SLOW:
            raise ConvergenceError(
                "the chain's steady state was not found: its rates lie too far apart"
            )
    return chances


def _by_band(rates: Any, band: int) -> Floats | None:
    """Elimination that never subtracts, and so is accurate however slowly the chain mixes.

    None if the band is too large, or the first state does not recur in floating point.
    """
    if (size := rates.shape[0]) * band > _MOST_BAND_ENTRIES:
        return None
    moves = sparse.coo_array(rates) if isinstance(rates, np.ndarray) else rates.tocoo()
    origin, target = moves.row.astype(np.int64), moves.col.astype(np.int64)
    chain = LinearChain(size, origin, target, np.zeros_like(origin), moves.data)
    chances = interruptible(chain.work, chain.steady_states, np.ones((1, 1)))[0]
    return chances if np.isfinite(chances).all() else None


def _by_inverse_iteration(rates: Any) -> tuple[Floats, float]:
    """The distribution, and the largest factor by which its changes fell."""
    dense, size = isinstance(rates, np.ndarray), rates.shape[0]
    rates = rates if dense else rates.tocsr()
    leaving = rates.sum(axis=1) - rates.diagonal()
    # The shift makes the generator nonsingular. Each state's is proportional to its own rate of
    # leaving, so that it is small for every state even if those rates differ greatly.
    shift = _SHIFT * np.where(leaving > 0, leaving, rates.max())
    solve: Callable[[Floats], Floats]
    if not dense and size > _DENSE_UP_TO:
        factors = sparse_factors(rates, shift)
        solve = lambda inflow: factors.solve(inflow, "T")  # noqa: E731
    else:
        solve = Sojourns(rates.copy() if dense else rates.toarray(), shift).before
    chances: Floats = np.full(size, 1 / size)
    change, factor = 1.0, 0.0
    for turn in range(_MOST_ITERATIONS):
        previous, found = chances, solve(chances * shift)
        chances = found / float(found.sum())
        if np.all((changes := np.abs(chances - previous)) <= 1e-12 * chances + 1e-290):
            return chances, factor
        earlier, change = change, float(changes.sum()) + 1e-300
        if turn and change > 1e-13:
            factor = max(factor, change / earlier)
    return chances, 1.0
