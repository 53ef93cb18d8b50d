"""The distribution of the number waiting or in orbit, by level crossing.

When a service ends and leaves n, the next goes to one of them or to a newcomer, at odds of r(n) to
λ. The total retrial rate r(n) is proportional to n in a classical orbit, is fixed in a
constant-rate one, and is infinite in a waiting room. One recursion serves all three.
"""

import numpy as np

from fastqn._engines.one_server.services import ArrivalCounts
from fastqn._errors import InputError
from fastqn.kernels.arrays import Floats

# Work is counted in about nanoseconds, of which a term of the recursion takes a fraction.
MOST_CROSSING_WORK, _WORK_PER_TERM, _TERMS_PER_CALL = 1e10, 0.4, 2e8


def level_weights(counts: ArrivalCounts, odds: Floats, budget: float) -> tuple[Floats, Floats]:
    """The `fresh` and `taken` weights of `Crossings`, on one scale for each point.

    `odds` has λ / r(n) for each level that is wanted.
    """
    from fastqn.kernels.exact.one_server import UNDERFLOW, cross_levels, new_crossings

    reach = max(int(np.count_nonzero(counts.above.max(axis=0) > UNDERFLOW)), 1)
    points, levels = len(counts.above), odds.size
    if _WORK_PER_TERM * reach * (levels - reach / 2) > budget:
        raise InputError(
            f"service has too long a tail to follow over {levels:,} places; lower the buffer, or "
            "use simulate"
        )
    none, above = counts.exactly[:, 0].copy(), counts.above[:, :reach].copy()
    found, stride = new_crossings(points, levels), int(_TERMS_PER_CALL / (points * reach)) + 1
    for first in range(0, levels, stride):
        cross_levels(none, above, odds, first, min(first + stride, levels), found)
    scale = np.ones((points, levels))
    scale[:, :-1] = found.shrunk[:, :0:-1].cumprod(axis=1)[:, ::-1]
    return found.fresh * scale, found.taken * scale
