"""The measures of waiting, abandonment and timeouts, from the totals of replications."""

from typing import Any

import numpy as np

from fastqn._engines.simulation.intervals import known_where, ratio
from fastqn._engines.simulation.simulator import AttemptTotals, Tally, WaitCounts
from fastqn._models.features import Feature
from fastqn._models.network import Network
from fastqn._results.estimate import Estimate
from fastqn.kernels.arrays import Flags, Floats


def wait_measures(
    model: Network, attempts: AttemptTotals, reached: Flags, one_wait: Floats
) -> dict[str, Any]:
    """The nodes' measures of waiting. `one_wait` is what one rare wait would add at each."""
    patience, starts = model._flat.patience, model._flat.nodes.first_queue[:-1]
    decided, started, abandoned, waited = (np.add.reduceat(each, starts) for each in attempts[:4])
    can_abandon = (patience.abandonment_rate > 0) & (one_wait > 0)
    return {
        "waiting_time": known_where(~reached, 0.0, ratio(waited, started, one_wait)),
        "abandonment": known_where(~reached, 0.0, ratio(abandoned, decided, can_abandon, 1.0)),
    }


def service_level(model: Network, waits: WaitCounts, reached: Flags, can_wait: Flags) -> Any:
    decided, in_time = (np.add.reduceat(each, model._flat.nodes.first_queue[:-1]) for each in waits)
    # It is the late who may be rare, and whom the interval must allow for.
    late = known_where(~reached, 0.0, ratio(decided - in_time, decided, can_wait, 1.0))
    level = Estimate(1 - late.mean, 1 - late.high, 1 - late.low)
    return known_where(model._flat.patience.target_wait < 0, np.nan, level)


def timeout_measures(model: Network, tally: Tally, attempts: AttemptTotals) -> dict[str, Any]:
    if Feature.TIMEOUT not in model._features:
        return {}
    one_attempt = attempts.work.sum() / max(tally.arrivals.sum(), 1)
    return {
        "timeouts_per_customer": ratio(attempts.timeouts, tally.arrivals.sum(axis=0), 1.0),
        "wasted_work": ratio(attempts.wasted_work, attempts.work, one_attempt, 1.0),
    }
