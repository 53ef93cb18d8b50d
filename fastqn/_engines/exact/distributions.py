"""What an exact solution computes only when asked: distributions, and one customer's times."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from fastqn import _checks as check
from fastqn._engines.exact.chain import NodeChain, rate_matrix
from fastqn._engines.exact.listed_orbit import Steady, steady_state
from fastqn._engines.exact.long_queue import LongLine, is_long_queue
from fastqn._engines.exact.orbits import MOST_WORK
from fastqn._errors import InputError
from fastqn._models.failures import fills_an_orbit
from fastqn._models.node_names import NodeNames
from fastqn._models.paths.node_paths import require_queue
from fastqn._results.distributions import Distributions
from fastqn.kernels.arrays import CONSTANT, FlatNetwork, Floats, Ints, owners

if TYPE_CHECKING:
    from fastqn._engines.exact.tagged import ArrivingCustomer

# The most states in a tagged customer's chain, with an orbit and with none, and the work of each.
_MOST_WITH_ORBIT, _MOST_STATES, _WORK_PER_STATE = 1_000_000, 3_000_000, 1e4
_TAGGED_TOLERANCE = 1e-9


def tagged_states(steady: Steady) -> float:
    """An estimate of the states in a tagged customer's chain."""
    (chain, solved), network = steady, steady.chain.network
    nodes, has_orbit = network.nodes, fills_an_orbit(network)
    goes_on = np.diff(network.routing.start).reshape(-1, nodes.buffer.size).any(axis=0)
    # At its last queue a customer's state is only those ahead of it.
    followed = (goes_on | (network.patience.abandonment_rate > 0) & has_orbit)[
        owners(nodes.first_queue)
    ]
    places = float((chain.number - chain.busy + (chain.busy > 0))[:, followed].sum())
    if not has_orbit:
        return places + 2.0 * chain.size
    levels = solved.iterations if solved.algorithm == "truncation" else 22 * solved.orbit_size + 16
    in_line = (levels + chain.listed.max()) / 2 if network.retries.policy == CONSTANT else 1
    stages = chain.layout.last_in_orbit + 1
    return float(
        levels * (places + chain.size * (1 + in_line * stages * network.traffic.arrival_rate.size))
    )


def follows_cheaply(steady: Steady) -> bool:
    """Whether a tagged customer's chain is small enough to solve."""
    return tagged_states(steady) <= (
        _MOST_WITH_ORBIT if fills_an_orbit(steady.chain.network) else _MOST_STATES
    )


def require_following(steady: Steady, budget: float, measure: str | None) -> None:
    """Refuse a `measure` whose tagged customer's chain is too large, or beyond the budget."""
    if not follows_cheaply(steady) or tagged_states(steady) * _WORK_PER_STATE > budget:
        raise InputError(
            f"{measure} would need about {tagged_states(steady):.2g} states; use simulate"
        )


def _joint(steady: Steady) -> Floats:
    assert steady.solved.joint is not None
    return steady.solved.joint()


@dataclass(frozen=True)
class ChainDistributions(Distributions):
    """Each call builds and solves the chain again, so that a result holds no large matrix."""

    names: NodeNames
    network: FlatNetwork
    tolerance: float

    def _steady(
        self, tolerance: float, rewards: Callable[[NodeChain], Any] | None = None
    ) -> Steady:
        nothing = lambda chain: sparse.csr_array((chain.size, 1))  # noqa: E731
        return steady_state(self.network, rewards or nothing, tolerance, MOST_WORK)

    def _holding(self, node: int | str, queue: int | None = None) -> Callable[[NodeChain], Any]:
        """The indicators of each number in a node, or in one of its queues."""
        node, nodes = self.names.one(node, "node"), self.network.nodes
        queues: Ints = np.arange(*nodes.first_queue[node : node + 2])
        if queue is not None:
            require_queue("queue", queue := check.count(queue, "queue", 2**31, 0), queues.size)
            queues = queues[[queue]]
        return lambda chain: rate_matrix(
            1.0,
            np.arange(chain.size),
            chain.number[:, queues].sum(axis=1),
            chain.size,
            nodes.buffer[node] + 1,
        )

    def _of(self, holding: Callable[[NodeChain], Any]) -> Floats:
        if is_long_queue(self.network):
            return LongLine(self.network).distribution()
        return self._steady(self.tolerance, holding).solved.plain

    def of_node(self, node: int | str) -> Floats:
        return self._of(self._holding(node))

    def of_queue(self, node: int | str, queue: int) -> Floats:
        return self._of(self._holding(node, queue))

    def of_orbit(self) -> Floats:
        return np.asarray(self.joint(0).sum(axis=1) if fills_an_orbit(self.network) else np.ones(1))

    def joint(self, node: int | str) -> Floats:
        if not fills_an_orbit(self.network):
            return self.of_node(node)[None]
        holding, steady = self._holding(node), self._steady(self.tolerance)
        by_level, holds, listed = _joint(steady), holding(steady.chain), steady.chain.listed
        found = np.zeros((len(by_level) + listed.max(), holds.shape[1]))
        for count in np.unique(listed):
            found[count : count + len(by_level)] += (
                by_level[:, listed == count] @ holds[listed == count]
            )
        return found

    def arriving(
        self, steady: Steady | None = None, budget: float = MOST_WORK
    ) -> "ArrivingCustomer":
        from fastqn._engines.exact.tagged import ArrivingCustomer

        if steady is None:
            steady = self._steady(max(self.tolerance, _TAGGED_TOLERANCE))
        else:
            require_following(steady, budget, "quantiles")
        return ArrivingCustomer(steady.chain, _joint(steady), 4 * _MOST_STATES)

    def to_be_delivered(self) -> Any:
        return self.arriving().to_be_delivered()

    def waiting_time(self) -> float:
        return self.arriving().waiting_time()
