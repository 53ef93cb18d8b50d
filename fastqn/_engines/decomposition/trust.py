"""The warning that the decomposition's estimated errors are too large, and its cause."""

import numpy as np

from fastqn._engines.decomposition.wording import Wording
from fastqn._models.model import Model
from fastqn._models.network import Network
from fastqn._results.warnings import Warnings
from fastqn.kernels.decomposition.error_terms import ErrorTerms, Shapes
from fastqn.kernels.decomposition.measures import Measures
from fastqn.kernels.decomposition.trust import RelativeErrors, diagnose

_INSTANT = 1e9
_EXPONENTIAL = Shapes()


def shapes_of(model: Model) -> Shapes:
    """The allowances for the model's times that are not exponential."""
    if not (laws := model._general_times()):
        return _EXPONENTIAL
    from fastqn._engines.transforms import second_moment, transform

    retrial, points = laws.pop("orbit.retrial", None), np.geomspace(0.1, 1e4, 6)
    # Retrials count as instant unless short delays are rarer than in an exponential distribution.
    hasty = np.any(transform(retrial, points, 16) * (1 + points) > 1.05)
    spread = min(max([2.0, *map(second_moment, laws.values())]) / 2, _INSTANT)
    return Shapes(bool(laws), spread, _INSTANT if hasty else 1.0)


def trust_warnings(
    model: Network, out: Measures, found: RelativeErrors, errors: ErrorTerms
) -> Warnings:
    return () if (code := diagnose(out, errors, found)) < 0 else (Wording.of(model).doubt(code),)
