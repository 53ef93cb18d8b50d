"""The distributions and service levels of a network that was solved by decomposition."""

from dataclasses import dataclass

import numpy as np

from fastqn import _checks as check
from fastqn._engines.decomposition.normalization import convolution
from fastqn._memory import require_memory
from fastqn._models.network import Network
from fastqn._models.sharing import most_held, shared_places
from fastqn._results.distributions import Distributions
from fastqn.kernels.arrays import FlatNetwork, Floats, Ints
from fastqn.kernels.product_form.any_node import find_service_levels, is_plain, limited_address_for
from fastqn.kernels.product_form.impatient_node import NodeWork, new_node_work, node_distributions
from fastqn.kernels.product_form.limited_node import (
    MARGINALS,
    is_limited,
    limited_totals,
    solve_limited,
)
from fastqn.kernels.product_form.node import fill_distribution


def service_levels(network: FlatNetwork, offered: Floats) -> Floats:
    """Each node's service level, from the rates offered to the queues."""
    work, levels = new_node_work(network.nodes), np.empty(network.nodes.buffer.size)
    find_service_levels(network, work, limited_address_for(network.sharing), offered, levels)
    return levels


def _distribution(ratios: Floats) -> Floats:
    """The distribution whose successive probabilities have these ratios, P(n + 1) / P(n)."""
    fill_distribution(ratios, chances := np.empty(ratios.size + 1))
    return chances


@dataclass(frozen=True)
class NodeDistributions(Distributions):
    """`offered` is each queue's offered rate."""

    model: Network
    offered: Floats

    def _loads(self, node: int) -> tuple[Floats, Ints, int]:
        """The loads and the servers of a node's queues, and its buffer."""
        nodes = self.model._flat.nodes
        own = slice(*nodes.first_queue[node : node + 2])
        load = self.offered[own] / nodes.service_rate[own]
        return load, nodes.servers[own], int(nodes.buffer[node])

    def _prepared(self, node: int) -> tuple[NodeWork, float, Floats]:
        """Work arrays, the node's abandonment rate, and zeros for each number."""
        network = self.model._flat
        (work := new_node_work(network.nodes)).queues["offered"] = self.offered
        patience = network.patience.abandonment_rate[node]
        return work, patience, np.zeros(network.nodes.buffer[node] + 1)

    def of_node(self, node: int | str) -> Floats:
        at, network = self.model._names.one(node, "node"), self.model._flat
        if is_plain(network, at):
            return _distribution(convolution(*self._loads(at))[1])
        work, patience, totals = self._prepared(at)
        if not is_limited(network.nodes, network.sharing, at):
            node_distributions(network.nodes, work, at, patience, totals)
            return totals
        shared = int(shared_places(network.nodes, network.sharing)[at])
        shape = 2, totals.size - shared, shared + 1
        require_memory(8 * int(np.prod(shape)), "this distribution", "use queue_distribution")
        tables = np.zeros(shape)
        limited_totals(network.nodes, network.sharing, work, at, patience, tables)
        for reserved, row in enumerate(tables[0]):
            totals[reserved : reserved + row.size] += row
        return totals / float(totals.sum())

    def of_queue(self, node: int | str, queue: int) -> Floats:
        at, network = self.model._names.one(node, "node"), self.model._flat
        load, servers, buffer = self._loads(at)
        queue = check.count(queue, "queue", load.size - 1, least=0)
        if is_plain(network, at):
            # P(n) is proportional to f(n) G′(N − n), where f is the queue's own factor in the
            # product form and G′ is the normalization constant of the node's other queues.
            own, load[queue] = load[queue], 0.0
            admits = convolution(load, servers, buffer)[2]
            busy = np.minimum(np.arange(1, buffer + 1), servers[queue])
            return _distribution(own / busy * admits[::-1])
        work, patience, chances = self._prepared(at)
        if is_limited(network.nodes, network.sharing, at):
            solve_limited(network.nodes, network.sharing, work, at, patience, MARGINALS)
        else:
            node_distributions(network.nodes, work, at, patience, chances)
        size = most_held(network.nodes, network.sharing)[network.nodes.first_queue[at] + queue] + 1
        chances[:size] = work.marginals[queue, :size]
        return chances
