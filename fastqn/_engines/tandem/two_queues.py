"""Two M/M/1/1 queues with a constant-rate orbit, in closed form (section 9)."""

import numpy as np

from fastqn._engines.steady_flows import SteadyFlows
from fastqn._models.tandem import Tandem


def two_queues(model: Tandem) -> SteadyFlows | None:
    """The steady flows, or None where the formulas lose precision, as near the load limit.

    Rates are in units of the arrival rate. `pij` is the probability of i customers in the first
    queue and j in the second, and `eij` is the probability of that together with an empty orbit.
    """
    flat = model._network._flat
    first, second, retry = np.append(model.service_rates, flat.retries.rate) / model.arrival_rate
    p10 = 1 / first
    p11 = ((1 + retry) * (first + second) + first * second) * p10
    p11 /= second**2 * (2 + first + second + retry)
    p01 = 1 / second - p11
    p00 = 1 - p10 - p01 - p11
    # The paper leaves these to its reference; they follow from the balance of the lowest states.
    e00 = p00 - (second * p01 - p00) / retry
    if not (e00 > 1e-4 and p00 > 0 and p11 > 1e-6 and retry > 1e-3):
        return None
    e01 = e00 / second
    e10 = (1 + second) * e01 / first
    share = second / (1 + retry)
    e11 = ((1 + first) * e10 - e00 + share * e01) / (second + share * (1 + first + second))
    balance = [
        [1 + retry, 0, -second, 0],
        [1 + retry, -first, 0, second],
        [0, -first, 1 + second + retry, -first],
        [retry, -1, retry, -1 - first],
    ]
    sources = [0, p01 + p11 - second * p11, first * p11, p10 + (1 + first) * p11]
    busy = np.array([p10 + p11, p01 + p11])
    blocked = np.array([busy[0] + retry * (busy[0] - e10 - e11), first * p11])
    orbit_size = float(np.linalg.solve(balance, sources).sum())
    return SteadyFlows(model.arrival_rate * blocked, busy, busy, orbit_size)
