"""The true load limit at each point of a sweep whose chain under an endless orbit is small."""

import math

from fastqn.kernels.arrays import STALE_LIMIT, FlatNetwork, Floats
from fastqn.kernels.exact.saturated import SaturatedChain, drain_rate, lay_out, true_limit
from fastqn.kernels.jit import kernel
from fastqn.kernels.writes import Writes, apply_point

# The rows of `found`, and what stands in them for a chain that is too large.
TRUE_LIMIT, DRAIN_RATE = range(2)
TOO_LARGE = -math.inf
_WORK_PER_CALL = 2e8


@kernel
def find_true_limits(
    network: FlatNetwork,
    chain: SaturatedChain,
    writes: Writes,
    found: Floats,
    most_work: float,
    first: int,
) -> int:
    """Fill in the entries of `found` that are not NaN, from the point `first` on.

    Returns the point at which to resume after a pause.
    """
    known, limit, spent = False, math.nan, 0.0
    for point in range(found.shape[1]):
        known &= not apply_point(writes, point) & STALE_LIMIT
        wants_limit = not math.isnan(found[TRUE_LIMIT, point])
        wants_drain = not math.isnan(found[DRAIN_RATE, point])
        if point < first or not (wants_limit or wants_drain):
            continue
        if spent > _WORK_PER_CALL:
            return point
        if wants_drain or not known:
            size = lay_out(network, chain)
            small = size.work <= most_work
            spent += size.work if small else 0.0
            if wants_limit and not known:
                known, limit = True, true_limit(network, chain, size) if small else TOO_LARGE
            if wants_drain:
                rate = network.traffic.arrival_rate[0]
                found[DRAIN_RATE, point] = (
                    drain_rate(network, chain, size, rate) if small else TOO_LARGE
                )
        if wants_limit:
            found[TRUE_LIMIT, point] = limit
    return int(found.shape[1])
