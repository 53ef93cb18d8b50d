"""The transition rates of the refined method's chain, at fixed total rates of retrials.

The "total" is the number of customers in all nodes. At each retrial rate, the decomposition gives
the nodes a product-form distribution, and the chain's rates are means conditioned on the total.
"""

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
    """The chain's rates and the moments of the orbit's growth, with a row for each retrial rate.

    `rates[row, kind, total]` is the rate of each kind of event, except that RETRIAL_ADMITTED is a
    probability per retrial. `known[row, measure, node, total]` holds the nodes' conditional
    measures, and `totals[row]` is the distribution of the total.

    `drift` and `variance` are the mean and variance, per unit time, of the orbit's growth in the
    chain. The true variance has two more terms. `missed` arises because the chain does not track
    how the total is divided among the nodes, and `imbalance` because it does not track how a node's
    customers are divided among its queues. `memory` is the correlation time of that imbalance.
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
    """Computes `ConditionalRates` for a network that has no route from a node to itself.

    `width` is the number of values that the total can take. `all_fed` says whether retrials enter
    every node in use.
    """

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

    def _solve_at(self, arrival_rate: float, retrials: Floats) -> kernels.FixedRetrialFlows:
        """Solve the decomposition at each retrial rate, and condition the nodes on the total."""
        decomposition, shape = self._decomposition, (retrials.size, len(self._scratch.routing))
        offered, carried, gain, overflow = np.empty((4, *shape))
        known = np.zeros((shape[0], 4, shape[1], self.width))
        solved = kernels.FixedRetrialFlows(
            offered, carried, gain, overflow, known, np.empty((shape[0], self.width))
        )
        inflows = np.column_stack([np.full(retrials.size, arrival_rate), retrials])
        decomposition.start(0.0)
        convolved, flows = decomposition.convolved, decomposition.flows
        if not kernels.solve_at_retrial_rates(
            self.network, convolved, flows, self._scratch, inflows, solved
        ):
            raise ConvergenceError("the nodes' flows cannot be found: customers almost never exit")
        return solved

    def at_retrial_rates(self, arrival_rate: float, retrials: Floats) -> ConditionalRates:
        network, routing = self.network, self._scratch.routing
        traffic, exits, size = network.traffic, network.routing.exit, len(routing)
        offered, carried, gain, overflow, known, totals = self._solve_at(arrival_rate, retrials)
        rates = self._rates(arrival_rate, known)
        moments = self._moments(rates, retrials)
        if not self.all_fed:
            # If retrials do not enter every node, there are two estimates of the admitted retrials:
            # the conditional one, and the one from detailed balance. Each is poor for some
            # networks, which shows as a drift far from the decomposition's. At each retrial rate,
            # keep the one whose drift is closer.
            other = _with_detailed_balance(rates, retrials, totals)
            drift = arrival_rate - carried @ exits
            other_moments = self._moments(other, retrials)
            closer = np.abs(other_moments[0] - drift) < np.abs(moments[0] - drift)
            rates[closer], moments[:, closer] = other[closer], other_moments[:, closer]
        # The variance of the orbit's growth by the linear noise approximation, which sums the noise
        # of arrivals, blocking, routing and retrials, each weighted by its effect on the exits.
        # `leaving` and `offering` are the expected extra exits from one more customer leaving each
        # node, and from one more offered to it.
        leaving = np.linalg.solve(np.eye(size) - routing * gain[:, None], exits)
        offering = gain * leaving
        inner = leaving**2 * np.maximum(overflow - (1 - gain) ** 2 * offered, 0)
        routed = carried * (offering**2 @ routing.T + exits - leaving**2)
        variance = arrival_rate * (1 - offering) ** 2 @ traffic.entry + (inner + routed).sum(axis=1)
        variance += retrials * (offering**2 @ traffic.retrial_entry)
        saturation = (carried - offered * gain) / np.maximum(carried, 1e-300)
        imbalance = (leaving * saturation) ** 2 * self._imbalance[0]
        memory = imbalance @ self._imbalance[1] / (imbalance.sum(axis=1) + 1e-300)
        drift, chain_variance = moments[0], moments[1] + 1e-300
        return ConditionalRates(
            rates,
            known,
            totals,
            drift,
            chain_variance,
            variance - chain_variance,
            imbalance.sum(1),
            memory,
        )

    def _moments(self, rates: Floats, retrials: Floats) -> Floats:
        """The drift and the variance of the orbit's growth, as two rows."""
        event_rates, moments = rates.copy(), np.empty((2, retrials.size))
        event_rates[:, RETRIAL_ADMITTED] *= retrials[:, None]
        kernels.drifts_and_variances(event_rates, self._scratch.work, moments)
        return moments

    def _rates(self, arrival_rate: float, known: Floats) -> Floats:
        """The rate of each kind of event at each total, from the nodes' conditional measures."""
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
        """The rate at which an infinite orbit drains, divided by the arrival rate."""
        network = self.network
        endless = 1e8 * self._decomposition.capacities().sum()
        rate = np.array([endless]) if network.policy == CLASSICAL else network.orbit_rate
        return -float(self.at_retrial_rates(arrival_rate, rate).drift[0]) / arrival_rate


def _with_detailed_balance(rates: Floats, retrials: Floats, totals: Floats) -> Floats:
    """A copy of `rates` in which the admitted retrials are set by detailed balance.

    They are chosen so that the total's birth-and-death process has the product form's distribution,
    `totals`. Conditioning on the total alone can attribute a place freed in a saturated node to a
    node that retrials never enter, so that the chain fails to refill it.
    """
    found, down = rates.copy(), (rates[:, EXITS] + rates[:, TRANSFER_BLOCKED])[:, 1:]
    with np.errstate(all="ignore"):
        needed = (
            down * totals[:, 1:] / totals[:, :-1] - rates[:, ARRIVAL_ADMITTED, :-1]
        ) / retrials[:, None]
    admitted, usable = (
        found[:, RETRIAL_ADMITTED, :-1],
        np.isfinite(needed) & (totals[:, :-1] > 1e-250),
    )
    admitted[:] = np.where(usable, np.maximum(needed, 0.01 * admitted), admitted)
    return found
