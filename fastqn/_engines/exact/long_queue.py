"""One queue with a long waiting line and no orbit, from its chain with a short line."""

from typing import Any

import numpy as np

from fastqn._engines.exact.chain import NodeChain
from fastqn._engines.exact.orbits import MOST_WORK, SolvedChain
from fastqn._engines.exact.rewards import TOTAL_ROWS, WAITING, reward_rates
from fastqn._engines.exact.sizes import require_size
from fastqn._models.failures import fills_an_orbit
from fastqn.kernels.arrays import NO_TARGET, FlatNetwork, Floats, neutral, with_array

# Up to this many places to wait, the whole chain is as quick to solve.
_SHORT_LINE = 60
_NEGLIGIBLE = 1e-15


def is_long_queue(network: FlatNetwork) -> bool:
    """Whether all levels of a long line are alike."""
    nodes, sharing = network.nodes, network.sharing
    if (
        network.traffic.split.size > 1
        or (places := nodes.buffer[0]) <= nodes.servers[0] + _SHORT_LINE
    ):
        return False
    fails = fills_an_orbit(network) or network.patience.abandonment_rate[0]
    return not (
        fails or network.routing.target.size or min(sharing.limit[0], sharing.alpha[0]) < places
    )


def _with_buffer(network: FlatNetwork, buffer: int) -> FlatNetwork:
    return with_array(network, "nodes.buffer", np.array([buffer]))


class LongLine:
    def __init__(self, network: FlatNetwork, budget: float = MOST_WORK) -> None:
        self._network, self._budget = network, budget
        short = _with_buffer(network, network.nodes.servers[0] + 3)
        short = with_array(short, "patience.target_wait", neutral(NO_TARGET, 1))
        self._chain = chain = NodeChain(short, require_size(short))
        self._rates, self._held = chain.matrix(~chain.retried), chain.number[:, 0]
        others = chain.states.copy()
        others[:, chain.layout.first_column[1]] = 0
        self._phase = np.unique(
            others.view(f"V{8 * others.shape[1]}").ravel(), return_inverse=True
        )[1]
        self._solved = self._solve(network.nodes.buffer[0])

    def _solve(self, buffer: int) -> Any:
        from fastqn._engines.exact.segments import repeated_levels

        return repeated_levels(self._rates, self._held, self._phase, buffer, self._budget)

    def solved(self) -> SolvedChain:
        """The means of the `reward_rates`, without those of the waits."""
        found, columns = self._solved, reward_rates(self._chain, self._budget)
        totals = found.chances @ columns
        totals.reshape(2, TOTAL_ROWS)[0, WAITING] += found.further
        return SolvedChain(
            totals, 0 * totals, 0.0, "cyclic reduction", found.iterations, found.error
        )

    def distribution(self) -> Floats:
        return np.asarray(self._solved.distribution())

    def shortened(self) -> FlatNetwork:
        """The network without the places that are hardly ever used."""
        nodes, line = self._network.nodes, _SHORT_LINE
        while (buffer := nodes.servers[0] + line) < nodes.buffer[0]:
            if self._solve(buffer).chances @ (self._held == self._held.max()) * line < _NEGLIGIBLE:
                return _with_buffer(self._network, buffer)
            line += line // 2
        return self._network
