"""The worth, to some measure, of one more customer at each place in a network."""

from typing import NamedTuple

import numpy as np

from fastqn._errors import ConvergenceError
from fastqn.kernels.arrays import LOST, FlatNetwork, Floats, Routing
from fastqn.kernels.derivatives import reverse
from fastqn.kernels.linear import Linear, balance_flows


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
    reverse(routing, rows.start, turned)
    return turned


def balanced(routing: Routing, gain: Floats, linear: Linear, source: Floats) -> Floats:
    flow = np.zeros(gain.size)
    if source.any() and not balance_flows(routing, gain, linear, source, flow, 1e-10):
        raise ConvergenceError("the derivatives cannot be found: customers almost never exit")
    return flow


class Worth:
    """For one class, of which each node admits the share `gain` of any more that it is offered."""

    def __init__(self, network: FlatNetwork, kind: int, gain: Floats, linear: Linear) -> None:
        self._routing, self._gain, self._linear = reversed_routing(network, kind), gain, linear
        self._source = np.repeat(np.arange(gain.size), np.diff(self._routing.start))
        self._retrials = network.traffic.retrial_entry.reshape(-1, gain.size)[kind]
        # The chance of exiting before the next stay in orbit, on leaving each node.
        self._exits = None if network.policy == LOST else self.onward(self._routing.exit)

    def onward(self, earned: Floats) -> Floats:
        """What a customer earns on leaving each node, there and on leaving later ones."""
        return balanced(self._routing, self._gain, self._linear, earned)

    def of(self, offered: Floats, carried: Floats | float, blocked: float) -> tuple[Floats, Floats]:
        """From what is earned on being offered to a node, leaving it, and being blocked: the worth
        of an offer to each node, and how much more an admission is worth than a refusal.
        """
        direct = offered + (1 - self._gain) * blocked
        routes = self._routing
        earned = np.bincount(routes.target, routes.probability * direct[self._source], direct.size)
        leaving = self.onward(np.asarray(earned + carried, np.float64))
        offer, retry = direct + self._gain * leaving, 0.0
        if self._exits is not None:
            retry = self._retrials @ offer / (self._retrials @ (self._gain * self._exits))
            offer += retry * (1 - self._gain * self._exits)
            leaving += retry * (1 - self._exits)
        return offer, leaving - blocked - retry
