"""The exact chain of one queue whose orbit grows only when it is full, however large it is."""

import math

from fastqn._engines.exact.orbits import SolvedChain, require_work
from fastqn.kernels.arrays import Floats
from fastqn.kernels.exact import single_queue as kernels
from fastqn.kernels.exact.truncation import tail_error

_WORK_PER_STATE = 12
# The kernel cannot be interrupted, so it is given about a minute's work at most.
_MOST_WORK = 6e10


def solve_queue(
    arrival_rate: float,
    retrial_rate: float,
    exits: Floats,
    classical: bool,
    tolerance: float,
    budget: float,
) -> SolvedChain:
    """`exits` is their rate at each number of customers. One who is routed back keeps its place."""
    chain = kernels.new_queue_chain(arrival_rate, retrial_rate, exits)
    if classical:
        per_retrying, how = 1.0, ("truncation", *_truncate(chain, tolerance, budget))
    else:
        per_retrying = kernels.solve_constant(chain)
        how = "matrix-geometric", 1, 1e-15 * per_retrying * math.sqrt(exits.size)
    orbit_size = per_retrying * float(chain.retrying.sum())
    return SolvedChain(chain.chances, retrial_rate * chain.retrying, orbit_size, *how)


def _truncate(chain: kernels.QueueChain, tolerance: float, budget: float) -> tuple[int, float]:
    """Raise the truncation level until it is high enough. Returns it, and the error."""
    mode, states = kernels.likeliest_level(chain), chain.service.size
    above = 32 + 8 * math.isqrt(mode)
    while True:
        # The kernel goes about as far below the mode as it starts above it.
        top, levels = mode + above, above + min(mode, 2 * above)
        require_work(_WORK_PER_STATE * levels * states, min(budget, _MOST_WORK), top, states)
        marks = top - above // 16 - 2, top - above // 8 - 4
        near, far = kernels.solve_classical(chain, top, *marks)
        decay = (near / far) ** (1 / (marks[0] - marks[1])) if near > 1e-290 else 0.0
        error, more = tail_error(near, decay, top, float(chain.retrying.sum()), tolerance)
        if not more:
            return top, error
        above += min(more + above // 8, 3 * above)
