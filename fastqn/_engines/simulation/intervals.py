"""Confidence intervals for ratios of totals over independent replications."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from fastqn._results.estimate import Estimate
from fastqn.kernels.arrays import Floats
from fastqn.kernels.outcomes import SYSTEM_NAMES, Outcomes, system_ratios

# The "rule of three": if no event is observed, the 95% upper bound on the expected count is 3.
_UNSEEN = 3.0


def ratio(
    top: Floats, bottom: Floats, event: ArrayLike = 0.0, most: float = np.inf
) -> Estimate[Any]:
    """Σ top / Σ bottom over the last axis, with a 95% Student's t interval by the delta method.

    `event` is what one rare event adds to `top`. The upper end is widened to allow for such events
    that the run happened not to see, which the spread between replications cannot show. The
    estimate and both ends are clipped to between 0 and `most`.
    """
    count, total = top.shape[-1], bottom.sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        total = np.where(total > 0, total, np.nan)
        mean = top.sum(axis=-1) / total
        residuals = top - mean[..., None] * bottom
        half = stdtrit(count - 1, 0.975) * np.sqrt(count) * residuals.std(axis=-1, ddof=1) / total
        # A total of a few bursts is skewed, and a run that saw fewer than usual looks more precise.
        skewed = half * (1 + np.where(mean > 0, half / mean, 0.0))
        high = mean + np.hypot(skewed, _UNSEEN * np.asarray(event) / total)
    ends = (np.clip(end, 0.0, most) for end in (mean, mean - half, high))
    return Estimate(*(end if end.ndim else float(end) for end in ends))


def bursts(counts: Floats) -> float:
    """The number of independent events whose count would vary as these replications' counts do.

    Failures come in bursts, so this is far less than their total.
    """
    spread = counts.size * counts.var(ddof=1)
    return float(counts.sum() ** 2 / max(spread, counts.sum(), 1.0))


def estimated_system(
    found: Outcomes, one_event: Outcomes, with_losses: bool
) -> dict[str, Estimate[Any]]:
    """The system's measures by name, from each replication's outcomes.

    `one_event` has what one rare event adds to each total, as `ratio` takes it.
    """
    ratios, events = system_ratios(found, with_losses), system_ratios(one_event, with_losses)
    return {
        name: ratio(top, bottom, event, most=1.0 if name == "loss_probability" else np.inf)
        for name, (top, bottom), (event, _) in zip(SYSTEM_NAMES, ratios, events, strict=True)
    }


def known_where(known: Any, value: ArrayLike, estimate: Estimate[Floats]) -> Estimate[Floats]:
    """The estimate, with `value` and no uncertainty where it is `known` without simulating."""
    ends = estimate.mean, estimate.low, estimate.high
    return Estimate(*(np.where(known, value, end) for end in ends))


def mean_of(origin: Any, total: Floats, squares: Floats, count: int) -> Estimate[Floats]:
    """The mean of `count` non-negative samples, with its 95% interval.

    `total` and `squares` are the sums of the samples' deviations from `origin`, and of their
    squares.
    """
    mean = origin + total / count
    half = np.full(mean.shape, np.nan)
    if count > 1:
        variance = np.maximum(squares - total**2 / count, 0.0) / (count - 1)
        half = stdtrit(count - 1, 0.975) * np.sqrt(variance / count)
    return Estimate(mean, np.maximum(mean - half, 0.0), mean + half)
