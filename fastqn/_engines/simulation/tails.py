"""Quantiles and distributions, from the replications' histograms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastqn._engines.simulation.intervals import ratio
from fastqn._results.estimate import Estimate
from fastqn._results.tails import CountDistribution, Quantiles
from fastqn._results.warnings import ResultWarning, WarningKind, Warnings
from fastqn.kernels.arrays import Floats
from fastqn.kernels.simulation.histogram import (
    DELIVERED_TIMES,
    FIRST_WAITS,
    LOST_TIMES,
    ORBIT_SIZES,
    RETRIAL_COUNTS,
    edges,
)

# With fewer customers than this beyond a quantile, its interval is unreliable and gets a warning.
# With fewer than a tenth of this, the quantile is NaN.
_ENOUGH_BEYOND = 200


def tail_measures(
    histograms: Sequence[Floats], probabilities: Floats, time_unit: float, orbit_stay: float
) -> tuple[dict[str, Any], Warnings]:
    """The result's fields `quantiles`, `retrials` and `orbit`, and any warning."""
    # Most bins are empty, so only the others are taken from each replication.
    totals, bounds = sum(histograms[1:], histograms[0]), edges()
    # The histograms of finite sources have no row of waits.
    times = [row for row in (DELIVERED_TIMES, LOST_TIMES, FIRST_WAITS) if row < len(totals)]
    used = np.union1d(0, np.flatnonzero(totals[times].sum(axis=0)))
    delivered, lost, *waits = (_columns(histograms, row, used) for row in times)
    ends = np.array([bounds[used], bounds[used + 1]]) * time_unit
    by_count = (
        (RETRIAL_COUNTS, float(orbit_stay > 0), "Retrials of a customer"),
        (ORBIT_SIZES, orbit_stay, "Size of the orbit"),
    )
    retrials, orbit = (
        _whole_numbers(histograms, row, totals[row], event, title) for row, event, title in by_count
    )
    quantiles = Quantiles(
        probability=probabilities,
        sojourn_time=_quantiles(delivered + lost, ends, probabilities),
        delivered_time=_quantiles(delivered, ends, probabilities),
        waiting_time=_quantiles(waits[0], ends, probabilities) if waits else None,
    )
    levels = {"quantiles": quantiles, "retrials": retrials, "orbit": orbit}
    rough = probabilities[_beyond(delivered, probabilities) < _ENOUGH_BEYOND]
    if not rough.size:
        return levels, ()
    finding = f"too few customers lie beyond the {rough[0]:g} quantile"
    return levels, (ResultWarning(WarningKind.FEW_EVENTS, finding, ["quantiles"], "simulate more"),)


def _columns(histograms: Sequence[Floats], row: int, bins: Any) -> Floats:
    """These bins of one histogram, with a column for each replication."""
    return np.array([each[row, bins] for each in histograms]).T


def _beyond(counts: Floats, probabilities: Floats) -> Floats:
    """The number of observations on the rarer side of each quantile."""
    return np.asarray(counts.sum() * np.minimum(probabilities, 1 - probabilities))


def _quantiles(counts: Floats, ends: Floats, probabilities: Floats) -> Estimate[Floats]:
    """Quantiles of a histogram whose bins have these two rows of `ends`, with Woodruff's intervals.

    An interval for the probability below the quantile is mapped through the inverse of the
    empirical distribution function, and then widened to the edges of the bins.
    """
    below = counts.cumsum(axis=0)
    if not below[-1].any():
        return Estimate(*np.full((3, probabilities.size), np.nan))
    shares = below.sum(axis=1) / below[-1].sum()
    bins = shares.searchsorted(probabilities)
    spread = [ratio(below[at], below[-1]) for at in (np.maximum(bins - 1, 0), bins)]
    half = np.maximum(*(share.mean - share.low for share in spread))
    start = np.append(0.0, shares)[bins]
    with np.errstate(invalid="ignore"):
        mean = (
            ends[0, bins]
            + (probabilities - start) / (shares[bins] - start) * (ends[1] - ends[0])[bins]
        )
    low = ends[0, shares.searchsorted(probabilities - half)]
    high = np.append(ends[1], np.inf)[shares.searchsorted(probabilities + half)]
    seen = (_beyond(counts, probabilities) >= _ENOUGH_BEYOND / 10) & np.isfinite(mean)
    return Estimate(*(np.where(seen, end, np.nan) for end in (mean, low, high)))


def _whole_numbers(
    histograms: Sequence[Floats], row: int, weights: Floats, event: float, title: str
) -> CountDistribution:
    """The distribution of a count, from the histogram's bins that start at whole numbers.

    `weights` is that histogram summed over the replications.
    """
    bounds = edges()
    whole = (bounds[:-1] >= 1) & (bounds[:-1] % 1 == 0)
    whole[0] = True
    whole[np.flatnonzero(weights).max(initial=0) + 1 :] = False
    kept = _columns(histograms, row, np.flatnonzero(whole))
    total = kept.sum(axis=0)
    return CountDistribution(
        count=bounds[:-1][whole].astype(np.int64),
        probability=ratio(kept, total, event, most=1.0),
        exceeded=ratio(np.maximum(total - kept.cumsum(axis=0), 0.0), total, event, most=1.0),
        _caption=title,
    )
