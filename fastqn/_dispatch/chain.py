"""`solve` by the Markov chain, with the checks for overload where no criterion is exact."""

from collections.abc import Sequence

from fastqn import _checks as check
from fastqn._engines import catalog
from fastqn._engines.exact.orbits import MOST_WORK
from fastqn._engines.exact.solution import solve_within
from fastqn._errors import ConvergenceError, InputError
from fastqn._models.failures import orbit_is_bounded
from fastqn._models.features import Feature
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._results.network import Solution

# An overloaded chain would use up any budget, so overload is suspected after this much work.
_FIRST_WORK = 5e9


def _limit_is_unknown(model: Model) -> bool:
    return not (
        orbit_is_bounded(as_network(model)._flat.retries) or catalog.ORBIT_DRIFT.takes(model)
    )


def solve_chain(
    model: Model,
    tolerance: float,
    budget: float,
    quantiles: Sequence[float] | None,
    progress: bool,
    needed: str | None = None,
) -> Solution:
    """`solve_within`. A truncated chain cannot show a retry storm, so that is looked for too."""
    found = solve_within(model, tolerance, budget, quantiles, progress, needed)
    if Feature.ROUTING not in model._features or not _limit_is_unknown(model):
        return found
    from fastqn._dispatch.overload_checks import storm_warnings

    return found._with(warnings=found.warnings + storm_warnings(model, 0))


def solve_exact(
    model: Model,
    tolerance: float = check.TOLERANCE,
    quantiles: Sequence[float] | None = None,
    progress: bool = True,
) -> Solution:
    tolerance = check.tolerance(tolerance)
    if _limit_is_unknown(model):
        try:
            return solve_chain(model, tolerance, _FIRST_WORK, quantiles, progress)
        except (InputError, ConvergenceError):
            if catalog.DECOMPOSED_LIMIT.takes(plain := model._with_exponential_times()):
                from fastqn._engines.decomposition.load_limit import require_stable

                require_stable(as_network(plain))
    return solve_chain(model, tolerance, MOST_WORK, quantiles, progress)
