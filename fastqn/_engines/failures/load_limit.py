"""The load limit of a `FlatNetwork` by decomposition, and the nodes that set it."""

import math
from collections.abc import Callable

import numpy as np

from fastqn._engines.decomposition.limits import LoadLimits, NodesAtLimit
from fastqn._engines.decomposition.wording import metastable, storm_doubt
from fastqn._engines.exact.sizes import has_quick_chain
from fastqn._engines.failures.batch import limits_at
from fastqn._engines.margins import load_limit
from fastqn._errors import ConvergenceError
from fastqn._models.changes import Change, Changes
from fastqn._models.network import Network
from fastqn._results.warnings import Warnings
from fastqn.kernels.arrays import ALL_STALE, LOST, Floats, owners
from fastqn.kernels.failures.fixed_point import AttemptFlows, flooded_margin, new_attempt_flows
from fastqn.kernels.failures.nodes import solve_any_node
from fastqn.kernels.product_form.limited_node import ADMISSIONS

# Elasticities are found for this many of the most utilised nodes, with this relative step.
_RANKED_NODES, _SPEED_UP = 16, 1e-5
_NOT_FOUND = "the load limit was not found by decomposition; use simulate"


def storm_check(model: Network, safe: float) -> Warnings:
    """For a load above the `safe` one: a warning, unless the true limit shows that storms drain."""
    if not has_quick_chain(model):
        return (storm_doubt(safe),)
    from fastqn._engines.exact.small_network import SmallNetwork

    margin, rate = SmallNetwork(model, solving=False).margin, model._total_rate
    return () if margin(rate) > 0 else (metastable(rate, load_limit(margin, rate)),)


def decomposed_margin(model: Network) -> Callable[[float], float]:
    """A function of the total arrival rate that is positive where an endless orbit would shrink."""
    network, flows = model._flat, new_attempt_flows(model._flat)

    def margin(rate: float) -> float:
        rates = network.traffic.arrival_rate * (rate / model._total_rate)
        changed = network._replace(traffic=network.traffic._replace(arrival_rate=rates))
        if math.isnan(found := flooded_margin(changed, flows)):
            raise ConvergenceError(_NOT_FOUND)
        return found

    return margin


class PolicyLimits:
    """The load limits of a network with a sharing policy, with the methods of `Decomposition`."""

    def __init__(self, model: Network) -> None:
        self._network, self._peak = model._flat, math.inf
        self._flows: AttemptFlows | None = None

    def flood(self) -> None:
        """Returns None, since the paper's equations 6 to 8 are for complete sharing."""

    def limits(self) -> LoadLimits:
        if self._network.retries.policy == LOST:
            return LoadLimits(math.inf, math.inf, math.inf)
        found, self._flows = limits_at(Changes(self._network, {}, 1))
        if np.isnan(found).any():
            raise ConvergenceError(_NOT_FOUND)
        self._peak, end = found[:, 0].tolist()
        return LoadLimits(self._peak, end, end)

    def at_limit(self) -> NodesAtLimit | None:
        """The nodes' state at the limit, or None for a loss network. Call after `limits`."""
        if (flows := self._flows) is None:
            return None
        network, queues = self._network, flows.work.queues
        nodes, starts = network.nodes, network.nodes.first_queue[:-1]

        def carried() -> Floats:
            return np.asarray(np.add.reduceat(queues["offered"] * queues["admitted"], starts))

        offered, present = np.add.reduceat(queues["offered"], starts), carried()
        # A node's capacity is what it carries when flooded with its present mix of traffic.
        mix = np.where(
            (offered > 0)[owners(nodes.first_queue)],
            queues["offered"],
            network.traffic.split[: queues.size],
        )
        scale = np.add.reduceat(nodes.servers * nodes.service_rate, starts) / np.add.reduceat(
            mix, starts
        )
        queues["offered"] = 1e14 * mix * scale[owners(nodes.first_queue)]
        for node in range(starts.size):
            solve_any_node(network, flows.solvers, node, ADMISSIONS)
        capacity, elasticity = carried(), np.full(starts.size, np.nan)
        use = np.divide(present, capacity, np.zeros(starts.size), where=capacity > 0)
        for node in np.argsort(-use.round(6), kind="stable")[: _RANKED_NODES * (self._peak > 0)]:
            own = np.arange(*nodes.first_queue[node : node + 2])
            faster = Change(own, nodes.service_rate[None, own] * (1 + _SPEED_UP), ALL_STALE)
            limit = limits_at(Changes(network, {"nodes.service_rate": faster}, 1))[0][0, 0]
            elasticity[node] = round((limit / self._peak - 1) / _SPEED_UP, 5) + 0.0
        return NodesAtLimit(capacity, present, present < 1e-3 * offered, elasticity)
