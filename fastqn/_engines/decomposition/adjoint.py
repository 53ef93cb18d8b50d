"""The worth, to some measure, of one more customer at each place in a network."""

from typing import NamedTuple

import numpy as np

from fastqn._errors import ConvergenceError
from fastqn.kernels.arrays import LOST, FlatNetwork, Floats, Routing, owners
from fastqn.kernels.linear_algebra.flow_balance import FlowSolver, balance_flows
from fastqn.kernels.product_form.derivatives import transpose_routing

# For flows that are reported as they are, or ranked by their ninth digit.
PRECISE = 1e-12


class Weights(NamedTuple):
    """A measure's derivatives by each node's number, its carried flow (by class), its chance of
    admission, and the whole blocked flow.
    """

    number: Floats | float = 0.0
    carried: Floats | float = 0.0
    admitted: Floats | float = 0.0
    blocked: float = 0.0


def reversed_routing(network: FlatNetwork, kind: int) -> Routing:
    routing, size = network.routing, network.nodes.buffer.size
    rows = slice(kind * size, (kind + 1) * size)
    routes = routing.start[rows.stop] - routing.start[rows.start]
    turned = Routing(
        np.zeros(size + 1, np.int64),
        np.empty(routes, np.uint32),
        np.empty(routes),
        routing.exit[rows],
    )
    transpose_routing(routing, rows.start, turned)
    return turned


def balanced(
    routing: Routing, gain: Floats, solver: FlowSolver, source: Floats, tolerance: float = 1e-10
) -> Floats:
    """The flow into each node, if each passes on the share `gain` of it."""
    flow = np.zeros(gain.size)
    if source.any() and not balance_flows(routing, gain, solver, source, flow, tolerance):
        raise ConvergenceError("the flows cannot be balanced: customers almost never exit")
    return flow


class Adjoint:
    """For one class. Of any more that it is offered, each node admits the share `gain` and blocks
    the share `spill`; either may be too small to find from the other.
    """

    def __init__(
        self, network: FlatNetwork, kind: int, gain: Floats, spill: Floats, solver: FlowSolver
    ) -> None:
        self._routing, self._solver = reversed_routing(network, kind), solver
        self._gain, self._spill, self._has_orbit = gain, spill, network.policy != LOST
        self._source = owners(self._routing.start)
        self._retrials = network.traffic.retrial_entry.reshape(-1, gain.size)[kind]
        if self._has_orbit:
            # The chances of a further stay in orbit, and of a retrial's exiting before one.
            self._blocked = self._earned(spill, 0.0)
            self._exits = 1 - self._retrials @ self._blocked[0]
            if self._exits < 1e-3:
                self._exits = self._retrials @ (gain * self.onward(self._routing.exit))

    def onward(self, earned: Floats) -> Floats:
        """What a customer earns on leaving each node, there and on leaving later ones."""
        return balanced(self._routing, self._gain, self._solver, earned)

    def _earned(self, offered: Floats, carried: Floats | float) -> tuple[Floats, Floats]:
        """Until a customer exits or is blocked: from an offer to each node, and from leaving it."""
        routes = self._routing
        after = np.bincount(routes.target, routes.probability * offered[self._source], offered.size)
        leaving = self.onward(np.asarray(after + carried, np.float64))
        return offered + self._gain * leaving, leaving

    def of(self, offered: Floats, carried: Floats | float, blocked: float) -> tuple[Floats, Floats]:
        """From what is earned on being offered to a node, leaving it, and being blocked: the worth
        of an offer to each node, and how much more an admission is worth than a refusal.
        """
        offer, leaving = self._earned(offered + self._spill * blocked, carried)
        if not self._has_orbit:
            return offer, leaving - blocked
        retry = self._retrials @ offer / self._exits
        return offer + retry * self._blocked[0], leaving - blocked - retry * (1 - self._blocked[1])
