"""The rates of the refined method's chain, at fixed rates of retrials."""

from typing import NamedTuple

import numpy as np

from fastqn._engines.decomposition.one_class import Decomposition
from fastqn._errors import ConvergenceError
from fastqn._models.routing import as_dense
from fastqn._models.usage import retrials_enter_all
from fastqn.kernels.arrays import CLASSICAL, Floats, starts_of
from fastqn.kernels.refined import conditional_rates as kernels
from fastqn.kernels.refined.conditional_rates import (
    ARRIVAL_ADMITTED,
    ARRIVAL_BLOCKED,
    EXITS,
    FULL,
    OUTPUT,
    RETRIAL_ADMITTED,
    SPILLED,
    TRANSFER_BLOCKED,
)


class ConditionalRates(NamedTuple):
    """Each array has a row for each rate of retrials.

    `rates` are by kind and total, `known` by kind, node and total, and `totals` is the total's
    distribution. `drift` and `variance` are those of the orbit's growth in the chain. To the latter
    it should add `missed`, since each node remembers its own state, and `imbalance`, since each
    queue does, for about the time `memory`.
    """

    rates: Floats
    known: Floats
    totals: Floats
    drift: Floats
    variance: Floats
    missed: Floats
    imbalance: Floats
    memory: Floats


class ConditionalNodes:
    """For a network with no route from a node to itself."""

    def __init__(self, decomposition: Decomposition) -> None:
        self._decomposition = decomposition
        self.network = network = decomposition.network
        ends = starts_of(network.nodes.buffer)
        size, longest = ends.size - 1, int(network.nodes.buffer.max()) + 1
        self.width = int(ends[-1]) + 1
        before, after = np.empty((2, ends.size, self.width))
        own, work = np.empty((size, longest)), np.empty((3, self.width))
        routing, rates = as_dense(network.routing), np.empty((5, longest))
        self._scratch = kernels.ConditioningScratch(routing, ends, before, after, own, work, rates)
        self._imbalance = np.zeros((2, size))
        kernels.imbalance_variance(network, decomposition.convolved, self._scratch, self._imbalance)
        self.all_fed = retrials_enter_all(network)

    def _held(self, arrival_rate: float, retrials: Floats) -> kernels.FixedRetrialFlows:
        decomposition, shape = self._decomposition, (retrials.size, len(self._scratch.routing))
        offered, carried, gain, overflow = np.empty((4, *shape))
        known = np.zeros((shape[0], 4, shape[1], self.width))
        held = kernels.FixedRetrialFlows(
            offered, carried, gain, overflow, known, np.empty((shape[0], self.width))
        )
        inflows = np.column_stack([np.full(retrials.size, arrival_rate), retrials])
        decomposition.start(0.0)
        convolved, flows = decomposition.convolved, decomposition.flows
        if not kernels.solve_at_retrial_rates(
            self.network, convolved, flows, self._scratch, inflows, held
        ):
            raise ConvergenceError("the nodes' flows cannot be found: customers almost never exit")
        return held

    def at_retrial_rates(self, arrival_rate: float, retrials: Floats) -> ConditionalRates:
        network, routing = self.network, self._scratch.routing
        traffic, exits, size = network.traffic, network.routing.exit, len(routing)
        offered, carried, gain, overflow, known, totals = self._held(arrival_rate, retrials)
        rates = self._rates(arrival_rate, known)
        moments = self._moments(rates, retrials)
        if not self.all_fed:
            # Each form fails somewhere, and then its drift strays far from the decomposition's.
            other = _balanced(rates, retrials, totals)
            drift = arrival_rate - carried @ exits
            second = self._moments(other, retrials)
            closer = np.abs(second[0] - drift) < np.abs(moments[0] - drift)
            rates[closer], moments[:, closer] = other[closer], second[:, closer]
        # The linear noise approximation. One more customer out of a node, or offered to it, adds
        # this much to the exits.
        leaving = np.linalg.solve(np.eye(size) - routing * gain[:, None], exits)
        offering = gain * leaving
        inner = leaving**2 * np.maximum(overflow - (1 - gain) ** 2 * offered, 0)
        routed = carried * (offering**2 @ routing.T + exits - leaving**2)
        variance = arrival_rate * (1 - offering) ** 2 @ traffic.entry + (inner + routed).sum(axis=1)
        variance += retrials * (offering**2 @ traffic.retrial_entry)
        saturation = (carried - offered * gain) / np.maximum(carried, 1e-300)
        imbalance = (leaving * saturation) ** 2 * self._imbalance[0]
        memory = imbalance @ self._imbalance[1] / (imbalance.sum(axis=1) + 1e-300)
        drift, own = moments[0], moments[1] + 1e-300
        return ConditionalRates(
            rates, known, totals, drift, own, variance - own, imbalance.sum(1), memory
        )

    def _moments(self, rates: Floats, retrials: Floats) -> Floats:
        moving, moments = rates.copy(), np.empty((2, retrials.size))
        moving[:, RETRIAL_ADMITTED] *= retrials[:, None]
        kernels.drifts_and_variances(moving, self._scratch.work, moments)
        return moments

    def _rates(self, arrival_rate: float, known: Floats) -> Floats:
        traffic, full = self.network.traffic, known[:, FULL].clip(0, 1)
        rates = np.empty((len(known), 5, self.width))
        rates[:, ARRIVAL_BLOCKED] = arrival_rate * traffic.entry @ full
        rates[:, ARRIVAL_ADMITTED] = arrival_rate * traffic.entry @ (1 - full)
        rates[:, EXITS] = self.network.routing.exit @ known[:, OUTPUT]
        rates[:, TRANSFER_BLOCKED] = known[:, SPILLED].sum(axis=1)
        rates[:, RETRIAL_ADMITTED] = traffic.retrial_entry @ (1 - full)
        rates[:, [ARRIVAL_ADMITTED, RETRIAL_ADMITTED], -1] = 0.0
        return rates

    def margin(self, arrival_rate: float) -> float:
        """The rate at which an endless orbit drains, over the arrival rate."""
        network = self.network
        endless = 1e8 * self._decomposition.capacities().sum()
        rate = np.array([endless]) if network.policy == CLASSICAL else network.orbit_rate
        return -float(self.at_retrial_rates(arrival_rate, rate).drift[0]) / arrival_rate


def _balanced(rates: Floats, retrials: Floats, totals: Floats) -> Floats:
    """With the retrials admitted that would keep the product form's own totals.

    Otherwise a place freed in a flooded node seems to move to a node that retrials never enter,
    and goes unfilled.
    """
    found, down = rates.copy(), (rates[:, EXITS] + rates[:, TRANSFER_BLOCKED])[:, 1:]
    with np.errstate(all="ignore"):
        needed = (
            down * totals[:, 1:] / totals[:, :-1] - rates[:, ARRIVAL_ADMITTED, :-1]
        ) / retrials[:, None]
    returns, usable = (
        found[:, RETRIAL_ADMITTED, :-1],
        np.isfinite(needed) & (totals[:, :-1] > 1e-250),
    )
    returns[:] = np.where(usable, np.maximum(needed, 0.01 * returns), returns)
    return found
