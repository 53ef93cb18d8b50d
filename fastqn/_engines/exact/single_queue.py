"""The exact chain of a network that is one queue with an orbit, however many places it has."""

import math

from fastqn._engines.exact.orbits import Means, require_work
from fastqn.kernels.arrays import CLASSICAL, FlatNetwork, Floats, Ints, owners
from fastqn.kernels.exact import single_queue as kernels
from fastqn.kernels.exact.truncation import tail_error

_WORK_PER_STATE = 12
# The kernel cannot be interrupted, so it is given about a minute's work at most.
_MOST_WORK = 6e10


class QueueOrbit:
    """Solves the chain at once. A classical orbit is truncated as `ClassicalOrbit` does it."""

    def __init__(self, network: FlatNetwork, busy: Ints, tolerance: float, budget: float) -> None:
        """`busy` has each queue's busy servers, with a row for each phase."""
        nodes = network.nodes
        # A customer who is routed back to the queue keeps its place, so only exits change the
        # state.
        exits = nodes.service_rate * network.routing.exit[owners(nodes.first_queue)]
        rates = float(network.traffic.arrival_rate[0]), float(network.retries.rate[0])
        self._chain = chain = kernels.new_queue_chain(*rates, busy @ exits)
        self.chances, self.retrying = chain.chances, chain.retrying
        if network.retries.policy == CLASSICAL:
            self.algorithm = "truncation"
            self.iterations, self.error = self._truncate(tolerance, min(budget, _MOST_WORK))
            self.orbit_size = float(chain.retrying.sum())
        else:
            when_not_empty = kernels.solve_constant(chain)
            self.algorithm, self.iterations = "matrix-geometric", 1
            self.error = 1e-15 * when_not_empty * math.sqrt(len(busy))
            self.orbit_size = when_not_empty * float(chain.retrying.sum())

    def _truncate(self, tolerance: float, budget: float) -> tuple[int, float]:
        """Raise the truncation level until it is high enough. Returns it, and the error."""
        chain = self._chain
        mode = kernels.likeliest_level(chain)
        above = 32 + 8 * math.isqrt(mode)
        while True:
            # The kernel goes about as far below the mode as it starts above it.
            top, levels = mode + above, above + min(mode, 2 * above)
            require_work(
                _WORK_PER_STATE * levels * chain.service.size, budget, top, chain.service.size
            )
            marks = top - above // 16 - 2, top - above // 8 - 4
            near, far = kernels.solve_classical(chain, top, *marks)
            decay = (near / far) ** (1 / (marks[0] - marks[1])) if near > 1e-290 else 0.0
            error, more = tail_error(near, decay, top, float(chain.retrying.sum()), tolerance)
            if not more:
                return top, error
            above += min(more + above // 8, 3 * above)

    def means(self, columns: Floats) -> Means:
        chain = self._chain
        retrying = chain.retrial_rate * (chain.retrying @ columns)
        return Means(chain.chances @ columns, retrying, self.orbit_size)
