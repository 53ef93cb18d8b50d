"""What the estimate of the errors needs to know of times that are not exponential."""

import numpy as np

from fastqn._models.model import Model
from fastqn.kernels.decomposition.error_terms import Shapes

_INSTANT = 1e9
_EXPONENTIAL = Shapes()


def shapes_of(model: Model) -> Shapes:
    """The allowances for the model's times that are not exponential."""
    if not (laws := model._general_times()):
        return _EXPONENTIAL
    from fastqn._engines.transforms import second_moment, transform

    retrial, points = laws.pop("orbit.retrial", None), np.geomspace(0.1, 1e4, 6)
    # Retrials count as instant unless short delays are rarer than in an exponential distribution.
    bunched = np.any(transform(retrial, points, 16) * (1 + points) > 1.05)
    spread = min(max([2.0, *map(second_moment, laws.values())]) / 2, _INSTANT)
    return Shapes(bool(laws), spread, _INSTANT if bunched else 1.0)
