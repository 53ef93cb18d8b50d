"""`solve` by decomposition for a `FlatNetwork`."""

import numpy as np

from fastqn import _checks as check
from fastqn._engines.decomposition.solution import solution_of
from fastqn._engines.failures.batch import doubts, has_exact_limit, overload, solve_points
from fastqn._engines.failures.distributions import NodeDistributions
from fastqn._engines.failures.load_limit import storm_check
from fastqn._errors import ConvergenceError, OverloadError
from fastqn._models.changes import Changes
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._results.network import Convergence, Solution, queue_labels
from fastqn.kernels.failures.trust import SEVERAL_STATES
from fastqn.kernels.status import INVALID, METASTABLE, OVERLOADED, UNCONVERGED


def solve_by_attempts(
    given: Model, tolerance: float = check.TOLERANCE, check_uniqueness: bool = False
) -> Solution:
    model, no_columns = as_network(given), np.zeros(0, np.int64)
    options = check.tolerance(tolerance), check.flag(check_uniqueness, "check_uniqueness")
    points, out, progress = solve_points(Changes(model._flat, {}, 1), no_columns, *options)
    status, (rate, limit, safe, code) = points.status[0], points.findings[0].tolist()
    if status == OVERLOADED:
        raise OverloadError(overload(model._with_orbit, has_exact_limit(model), rate, limit), limit)
    if status == UNCONVERGED:
        raise ConvergenceError('the decomposition did not converge; use the method "auto"')
    if status == INVALID:
        raise ConvergenceError(
            "the mean time is infinite or beyond the range of floating point, as when backoff has "
            "no max_delay and many attempts fail, or almost no customer gets through"
        )
    unique = bool(status != METASTABLE and code != SEVERAL_STATES) if check_uniqueness else None
    how = Convergence(
        algorithm="anderson", iterations=int(progress[0]), error=float(progress[1]), unique=unique
    )
    warnings = doubts(code, status == METASTABLE)
    if status != METASTABLE and rate >= safe:
        warnings = storm_check(model, safe) + warnings
    labels, distributions = queue_labels(model._flat.nodes), NodeDistributions(model, out.load)
    return solution_of(model, out, labels, how, warnings, distributions)
