"""Warnings about distributions whose largest values matter but are too rare to sample well."""

import math
from typing import Any

import numpy as np

from fastqn._models.distribution import Distribution, hyperexponential_phases, standard_shape
from fastqn._models.model import Model
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings

# A tail is too heavy if more than the fraction _HEAVY of the second moment comes from the largest
# _FEW_VALUES values of a run, or from its largest 0.1% if those are fewer.
_HEAVY, _FEW_VALUES = 0.15, 100


def tail_warnings(model: Model, customers: int) -> Warnings:
    return tuple(
        ResultWarning(
            WarningKind.HEAVY_TAIL,
            f"{path} has a tail too heavy for this run to sample, so means may be too low, or even "
            "infinite, and intervals too narrow",
            EVERY_MEASURE,
        )
        for path, law in model._general_times().items()
        if _tail_share(law, min(_FEW_VALUES / customers, 1e-3)) > _HEAVY
    )


def _tail_share(law: Any, rarest: float) -> float:
    """The fraction of E[X²] that comes from the upper tail of probability `rarest`."""
    from scipy import special

    if not isinstance(law, Distribution):
        shares = np.geomspace(rarest, 1, 2000)
        common = np.trapezoid(law.isf(shares) ** 2, shares)
        return float(1 - common / np.nan_to_num(law.var() + law.mean() ** 2, nan=np.inf))
    shape = standard_shape(law)
    match law.dist:
        case "gamma":
            return float(special.gammaincc(shape + 2, float(special.gammainccinv(shape, rarest))))
        case "hyperexponential":
            chances, means = hyperexponential_phases(law)
            return float((chances * means**2) @ (chances < rarest) / (chances @ means**2))
        case "weibull":
            return float(special.gammaincc(1 + 2 / shape, -math.log(rarest)))
        case "pareto":
            return float(rarest ** max(1 - 2 / shape, 0.0))
        case "lognormal":
            return float(special.ndtr(2 * shape + special.ndtri(rarest)))
        case _:
            return 0.0
