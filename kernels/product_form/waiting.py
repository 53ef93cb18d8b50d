"""What becomes of a customer who joins a waiting line with exponential service and patience.

At place m in the line, with c busy servers of rate μ and the abandonment rate θ, something happens
at the rate cμ + mθ, and it is the customer's own abandonment with probability θ / (cμ + mθ).
"""

import math

from fastqn.kernels.arrays import Floats
from fastqn.kernels.jit import kernel

# The rows of the table that `fill_waits` fills.
SERVED, WAITED, IN_TIME = range(3)
_HUGE = 1e100


@kernel
def fill_waits(
    capacity: float, abandonment_rate: float, target: float, waits: Floats, last: int
) -> None:
    """Fill the columns from 0 (served at once) to the place `last`. `capacity` is cμ.

    The rows are the chance of being served, that times the mean wait of those who are, and the
    chance of being served within `target`. Given service, the wait is the time that a birth process
    with the rates cμ + θ, cμ + 2θ, ... takes to reach the place. Its size at any time is negative
    binomial.
    """
    target, wait, slower = max(target, 0.0), 0.0, 0.0
    growth = target
    if abandonment_rate * target > 0.0:
        growth = -math.expm1(-abandonment_rate * target) / abandonment_rate
    # The probability of each size in turn is `term` × `scale`, where the latter may underflow.
    log_scale = -(capacity + abandonment_rate) * target
    term, scale = 1.0, math.exp(log_scale)
    waits[SERVED, 0], waits[WAITED, 0], waits[IN_TIME, 0] = 1.0, 0.0, 1.0
    for place in range(1, last + 1):
        rate = capacity + place * abandonment_rate
        wait += 1.0 / rate
        slower += term * scale
        served = waits[SERVED, place] = capacity / rate
        waits[WAITED, place], waits[IN_TIME, place] = served * wait, served * max(1.0 - slower, 0.0)
        term *= rate * growth / place
        if term > _HUGE:
            log_scale += math.log(term)
            term, scale = 1.0, math.exp(log_scale)
