"""The true load limit at each point of a sweep whose chain under an endless orbit is small."""

import math

from fastqn.kernels.arrays import CLASSICAL, STALE_LIMIT, FlatNetwork, Floats, Ints
from fastqn.kernels.exact.exploration import explore_at
from fastqn.kernels.exact.saturated import (
    ChainOutline,
    SaturatedChain,
    drain_rate,
    entries_needed,
    keep_lasting_states,
    saturated_size,
    true_limit,
)
from fastqn.kernels.exact.state_space import OUT_OF_ROOM
from fastqn.kernels.jit import kernel, variable
from fastqn.kernels.writes import Writes, apply_point

# The rows of `found`, and what stands in them for a chain that is too large.
TRUE_LIMIT, DRAIN_RATE = range(2)
TOO_LARGE = -math.inf
_WORK_PER_CALL = 2e8


@kernel
def find_true_limits(
    generator: int,
    network: FlatNetwork,
    chain: SaturatedChain,
    start: Ints,
    writes: Writes,
    found: Floats,
    detail: float,
    most_work: float,
    first: int,
) -> tuple[int, int]:
    """Fill in the entries of `found` that are not NaN, from the point `first` on.

    `generator` is the address of `explore`, and `start` the empty state as that takes it. Returns
    the point at which to resume after a pause, or after the chain has run out of room, and the
    `entries` that it needs.
    """
    built, known, limit, work, spent = False, False, math.nan, 0.0, 0.0
    outline, space = ChainOutline(0, 0, 0, False, False, 0.0), chain.space
    for point in range(found.shape[1]):
        built &= not apply_point(writes, point) & STALE_LIMIT
        wants_limit = not math.isnan(found[TRUE_LIMIT, point])
        wants_drain = not math.isnan(found[DRAIN_RATE, point])
        if point < first or not (wants_limit or wants_drain):
            continue
        if spent > _WORK_PER_CALL:
            return point, 0
        if not built:
            built, known, work = True, False, saturated_size(network, detail)[1]
            if work <= most_work:
                saturated = network.retries.policy == CLASSICAL
                first_state, end = variable(0), len(space.states)
                explore_at(generator, (network, space, start, saturated, first_state, end))
                if not space.counts[OUT_OF_ROOM]:
                    outline = keep_lasting_states(network, chain)
                if space.counts[OUT_OF_ROOM] or entries_needed(outline) > chain.entries.size:
                    return point, entries_needed(outline)
        small = work <= most_work
        spent += work if small and (wants_drain or not known) else 0.0
        if wants_limit:
            if not known:
                known, limit = True, true_limit(chain, outline) if small else TOO_LARGE
            found[TRUE_LIMIT, point] = limit
        if wants_drain:
            rate = network.traffic.arrival_rate[0]
            found[DRAIN_RATE, point] = drain_rate(chain, outline, rate) if small else TOO_LARGE
    return found.shape[1], 0
