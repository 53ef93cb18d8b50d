"""A measure's derivatives by central differences, where the adjoint equations do not apply."""

import numpy as np

from fastqn._engines.batches import chunks
from fastqn._engines.decomposition.batch import solve_points
from fastqn._engines.decomposition.by_attempts import point_work
from fastqn._errors import ConvergenceError
from fastqn._models.changes import Change, Changes
from fastqn._models.network import Network
from fastqn.kernels.arrays import ALL_STALE, Floats, array_named
from fastqn.kernels.decomposition.error_terms import Shapes
from fastqn.kernels.outcomes import SYSTEM_NAMES
from fastqn.kernels.status import OVERLOADED

_STEP, _TOLERANCE = 1e-5, 1e-13


def central_differences(model: Network, measure: str, array: str) -> Floats:
    """A system measure's derivative by each entry of one of the model's arrays of rates."""
    rates, slopes = array_named(model._flat, array), []
    columns = np.array([SYSTEM_NAMES.index(measure)])
    for chunk in chunks(rates.size, 2 * point_work(model._flat), 256):
        entries = np.arange(rates.size)[chunk]
        values = rates[entries] * np.exp(_STEP * np.kron(np.eye(entries.size), [[1], [-1]]))
        changes = Changes(model._flat, {array: Change(entries, values, ALL_STALE)}, len(values))
        points = solve_points(changes, columns, Shapes(), _TOLERANCE, by_attempts=True)
        if (points.status >= OVERLOADED).any():
            raise ConvergenceError("the derivatives were not found; the load is too near the limit")
        slopes.append((points.table[::2, 0] - points.table[1::2, 0]) / (2 * _STEP))
    return np.asarray(np.concatenate(slopes) / rates)
