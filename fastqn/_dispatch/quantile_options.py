"""Which quantiles the options of `simulate` and `solve` ask for."""

from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn.kernels.arrays import Floats

_QUANTILES = (0.5, 0.9, 0.95, 0.99, 0.999)


def chosen_quantiles(tails: bool, quantiles: Any, precision_of: Any = None) -> Floats | None:
    """The probabilities of the quantiles to give, or None if none were asked for."""
    check.flag(tails, "tails")
    if quantiles is None:
        implied = tails or str(precision_of).startswith("quantiles.")
        return np.array(_QUANTILES) if implied else None
    return check.quantile_levels(quantiles, "quantiles").ravel()
