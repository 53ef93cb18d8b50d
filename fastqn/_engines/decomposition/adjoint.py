"""The adjoint of the flow balance: how a measure responds to extra flow at each node.

The measure is linearised as a sum of rewards, which customers earn on being offered to a node, on
leaving one, and on being blocked. The "marginal value" of an offer to a node is the expected total
reward of one more customer offered there, and is the derivative of the measure by the external flow
into that node. Solving the transposed traffic equations gives it for all nodes at once.
"""

from typing import NamedTuple

import numpy as np

from fastqn._errors import ConvergenceError
from fastqn.kernels.arrays import LOST, FlatNetwork, Floats, Routing, owners
from fastqn.kernels.linear_algebra.flow_balance import FlowSolver, balance_flows
from fastqn.kernels.product_form.derivatives import transpose_routing

# The tolerance for flows that are reported directly, or are compared to nine digits for ranking.
PRECISE = 1e-12


class Weights(NamedTuple):
    """The partial derivatives of a measure by the quantities that it is computed from.

    These are each node's mean `number`, its `carried` flow (by class) and its probability that an
    offer is `admitted`, and the network's total `blocked` flow.
    """

    number: Floats | float = 0.0
    carried: Floats | float = 0.0
    admitted: Floats | float = 0.0
    blocked: float = 0.0


def reversed_routing(network: FlatNetwork, kind: int) -> Routing:
    """The transpose of the routing matrix of class `kind`."""
    routing, size = network.routing, network.nodes.buffer.size
    rows = slice(kind * size, (kind + 1) * size)
    routes = routing.start[rows.stop] - routing.start[rows.start]
    transposed = Routing(
        np.zeros(size + 1, np.int64),
        np.empty(routes, np.uint32),
        np.empty(routes),
        routing.exit[rows],
    )
    transpose_routing(routing, rows.start, transposed)
    return transposed


def balanced(
    routing: Routing, gain: Floats, solver: FlowSolver, source: Floats, tolerance: float = 1e-10
) -> Floats:
    """Solve the traffic equations flow = source + Pᵀ (gain × flow), for the routing matrix P."""
    flow = np.zeros(gain.size)
    if source.any() and not balance_flows(routing, gain, solver, source, flow, tolerance):
        raise ConvergenceError("the flows cannot be balanced: customers almost never exit")
    return flow


class Adjoint:
    """The adjoint equations of one class.

    Of any extra flow that a node is offered, it admits the fraction `gain` and blocks the fraction
    `spill`. They sum to 1, but both are given because either may be too small to recover from the
    other.
    """

    def __init__(
        self, network: FlatNetwork, kind: int, gain: Floats, spill: Floats, solver: FlowSolver
    ) -> None:
        self._routing, self._solver = reversed_routing(network, kind), solver
        self._gain, self._spill, self._has_orbit = gain, spill, network.retries.policy != LOST
        self._source = owners(self._routing.start)
        self._retrials = network.traffic.retrial_entry.reshape(-1, gain.size)[kind]
        if self._has_orbit:
            # `_blocked` holds the probabilities of being blocked before exiting, from an offer to
            # each node and from leaving it. `_exits` is the probability that a retrial exits
            # without being blocked again. If it is small it is computed directly, to avoid
            # cancellation.
            self._blocked = self._total_rewards(spill, 0.0)
            self._exits = 1 - self._retrials @ self._blocked[0]
            if self._exits < 1e-3:
                self._exits = self._retrials @ (gain * self.onward(self._routing.exit))

    def onward(self, reward: Floats) -> Floats:
        """The expected total reward from leaving each node, until the customer exits or is blocked.

        `reward` is what a customer earns each time it leaves a node.
        """
        return balanced(self._routing, self._gain, self._solver, reward)

    def _total_rewards(self, offered: Floats, carried: Floats | float) -> tuple[Floats, Floats]:
        """The expected total rewards from an offer to each node, and from leaving each node.

        A customer earns `offered` at each offer and `carried` at each service completion, until it
        exits or is blocked.
        """
        routes = self._routing
        after = np.bincount(routes.target, routes.probability * offered[self._source], offered.size)
        leaving = self.onward(np.asarray(after + carried, np.float64))
        return offered + self._gain * leaving, leaving

    def of(self, offered: Floats, carried: Floats | float, blocked: float) -> tuple[Floats, Floats]:
        """The marginal value of an offer to each node, and of admission over blocking there.

        The arguments are the rewards for being offered to a node, for leaving it, and for being
        blocked. With an orbit, the values include all the customer's later retrials.
        """
        offer, leaving = self._total_rewards(offered + self._spill * blocked, carried)
        if not self._has_orbit:
            return offer, leaving - blocked
        retry = self._retrials @ offer / self._exits
        return offer + retry * self._blocked[0], leaving - blocked - retry * (1 - self._blocked[1])
