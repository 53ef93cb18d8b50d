"""Warnings about distributions whose largest values matter but are too rare to sample well."""

import math
from typing import Any

import numpy as np

from fastqn._models.distribution import Distribution, hyperexponential_phases, standard_shape
from fastqn._models.features import Feature
from fastqn._models.model import Model
from fastqn._models.network import as_network
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings

# A tail is too heavy if more than the fraction _HEAVY of the second moment comes from the largest
# _FEW_VALUES values of a run, or from its largest 0.1% if those are fewer.
_HEAVY, _FEW_VALUES = 0.15, 100
_MOST_DELAYS = 2000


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


def backoff_warnings(model: Model, found: Any, warm_up: float) -> Warnings:
    """A warning if the longest delays of a backoff matter, but the run `found` cannot show them.

    It cannot if few customers reach them, or if they outlast the warm-up. Each retrial is taken to
    lead to another as often as an attempt did in the run.
    """
    if Feature.BACKOFF not in model._features:
        return ()
    retries, retrials = as_network(model)._flat.retries, found.retrials_per_customer.mean
    made = np.arange(min(retries.max_retrials[0], _MOST_DELAYS))
    if not (retrials > 0 and made.size):
        return ()
    log_chances = (made + 1) * math.log(retrials / (retrials + 1))
    log_delays = made * math.log(retries.backoff[0]) - math.log(retries.rate[0])
    log_delays = np.minimum(log_delays, math.log(retries.max_delay[0]))
    # The shares of the sojourn time's mean square, with the mean itself as the last.
    logs = np.append(log_chances + 2 * log_delays, 2 * math.log(found.sojourn_time.mean))
    shares = np.exp(logs - logs.max())
    rare = np.exp(log_chances) * found.customers < _FEW_VALUES
    if shares[:-1] @ (rare | (log_delays > math.log(warm_up))) <= _HEAVY * shares.sum():
        return ()
    finding = "backoff makes rare customers wait longer than this run can show"
    measures = "sojourn_time", "delivered_time", "waiting_time", "mean_number", "orbit_size"
    advice = "set max_delay" if retries.max_delay[0] == math.inf else "simulate more customers"
    return (ResultWarning(WarningKind.HEAVY_TAIL, finding, measures, advice),)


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
        case "phase-type":
            from fastqn._engines.transforms import quantiles, second_moment

            shares = np.geomspace(rarest, 1, 400)
            common = np.trapezoid(quantiles(law, 1 - shares, shares) ** 2, shares)
            return float(1 - common / second_moment(law))
        case "weibull":
            return float(special.gammaincc(1 + 2 / shape, -math.log(rarest)))
        case "pareto":
            return float(rarest ** max(1 - 2 / shape, 0.0))
        case "lognormal":
            return float(special.ndtr(2 * shape + special.ndtri(rarest)))
        case _:
            return 0.0
