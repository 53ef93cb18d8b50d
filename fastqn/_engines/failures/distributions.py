"""The queue-length distributions of a `FlatNetwork` that was solved by decomposition."""

from dataclasses import dataclass

import numpy as np

from fastqn import _checks as check
from fastqn._memory import require_memory
from fastqn._models.network import Network
from fastqn._models.sharing import most_held, shared_places
from fastqn.kernels.arrays import Floats
from fastqn.kernels.product_form.impatient_node import NodeWork, new_node_work, node_distributions
from fastqn.kernels.product_form.limited_node import (
    MARGINALS,
    is_limited,
    limited_totals,
    solve_limited,
)


@dataclass(frozen=True)
class NodeDistributions:
    """`offered` is each queue's offered rate."""

    model: Network
    offered: Floats

    def _prepared(self, node: int | str) -> tuple[int, NodeWork, float, Floats]:
        """The node's position, work arrays, its abandonment rate, and zeros for each number."""
        at, network = self.model._names.one(node, "node"), self.model._flat
        work = new_node_work(network.nodes)
        work.queues["offered"] = self.offered
        return (
            at,
            work,
            network.patience.abandonment_rate[at],
            np.zeros(network.nodes.buffer[at] + 1),
        )

    def of_node(self, node: int | str) -> Floats:
        (at, work, patience, totals), network = self._prepared(node), self.model._flat
        if not is_limited(network.nodes, network.sharing, at):
            node_distributions(network.nodes, work, at, patience, totals)
            return totals
        shared = int(shared_places(network.nodes, network.sharing)[at])
        shape = 2, totals.size - shared, shared + 1
        require_memory(8 * int(np.prod(shape)), "this distribution", "use queue_distribution")
        limited_totals(
            network.nodes, network.sharing, work, at, patience, tables := np.zeros(shape)
        )
        for reserved, row in enumerate(tables[0]):
            totals[reserved : reserved + row.size] += row
        return totals / float(totals.sum())

    def of_queue(self, node: int | str, queue: int) -> Floats:
        (at, work, patience, chances), network = self._prepared(node), self.model._flat
        first, end = network.nodes.first_queue[at : at + 2]
        queue = check.count(queue, "queue", end - first - 1, least=0)
        if is_limited(network.nodes, network.sharing, at):
            solve_limited(network.nodes, network.sharing, work, at, patience, MARGINALS)
        else:
            node_distributions(network.nodes, work, at, patience, chances)
        size = most_held(network.nodes, network.sharing)[first + queue] + 1
        chances[:size] = work.marginals[queue, :size]
        return chances
