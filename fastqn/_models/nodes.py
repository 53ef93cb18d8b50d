"""Nodes: queues that share one buffer."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.names import NodeNames
from fastqn._models.part import Part
from fastqn.kernels.arrays import Floats, Ints, Nodes

MOST_NODES = 10_000_000
MOST_QUEUES = 100_000_000
LARGEST_BUFFER = 10_000_000
MOST_PLACES = 1_000_000_000


@dataclass(frozen=True, kw_only=True)
class Node(Part):
    """First-come, first-served queues that share one buffer.

    Args:
        buffer: Places for customers, those in service included (N).
        service_rates: The rate of one server, for each queue (μ).
        split: The share of admitted customers that joins each queue (α). Even by default.
        servers: The servers of each queue, or one number for all. 1 by default.
        name: What results, paths and routing tables call the node.
        count: How many such nodes there are. They are named `name-0`, `name-1`, ...
    """

    buffer: int
    service_rates: Sequence[float] | Floats
    split: Sequence[float] | Floats | None = None
    servers: Sequence[int] | Ints | int | None = None
    name: str | None = None
    count: int = 1

    def __post_init__(self) -> None:
        self._keep("buffer", check.count(self.buffer, "buffer", LARGEST_BUFFER))
        rates = check.rates(self.service_rates, "service_rates").ravel()
        self._keep("service_rates", tuple(rates.tolist()))
        if self.split is not None:
            split = check.shares(self.split, "split", rates.size, "queue")
            self._keep("split", tuple(split.tolist()))
        if self.servers is not None:
            servers = check.counts(self.servers, "servers", LARGEST_BUFFER)
            if servers.ndim:
                check.same_length(servers, "servers", rates.size, "queue")
            self._keep("servers", tuple(servers.tolist()) if servers.ndim else int(servers))
        if self.name is not None:
            check.name(self.name, "name")
        self._keep("count", check.count(self.count, "count", MOST_NODES))


def clean_nodes(given: Any) -> tuple[Node, ...]:
    """The field `nodes`. Errors give an entry's position as paths do: counting every node."""
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(
            f"nodes must be a list of nodes (in TOML, [[nodes]]); found {check.shown(given)}"
        )
    nodes: list[Node] = []
    position = 0
    for entry in given:
        nodes.append(Node._from(entry, f"nodes.{position}"))
        position += nodes[-1].count
    if not nodes:
        raise InputError("nodes is empty; a network needs at least one")
    queues = sum(node.count * len(node.service_rates) for node in nodes)
    require_size(position, queues, sum(node.count * node.buffer for node in nodes))
    return tuple(nodes)


def require_size(nodes: int, queues: int, places: int) -> None:
    for found, most, what in [
        (nodes, MOST_NODES, "nodes"),
        (queues, MOST_QUEUES, "queues"),
        (places, MOST_PLACES, "buffer places"),
    ]:
        if found > most:
            raise InputError(f"nodes come to {found:,} {what}; the limit is {most:,}")


def node_names(nodes: Sequence[Node]) -> NodeNames:
    return NodeNames((node.name, node.count) for node in nodes)


def flatten_nodes(nodes: Sequence[Node]) -> tuple[Nodes, Floats]:
    """Every node's arrays, groups written out, and the queues' shares."""
    copies = np.array([node.count for node in nodes])
    sizes = np.array([len(node.service_rates) for node in nodes])
    queues = np.repeat(sizes, copies)
    first_queue = np.concatenate(([0], np.cumsum(queues)))
    # For each queue of the network, its place among the queues of the entries.
    shift = np.repeat(np.cumsum(sizes) - sizes, copies) - first_queue[:-1]
    source: Ints = np.arange(first_queue[-1]) + np.repeat(shift, queues)

    def by_queue(field: str) -> Floats:
        lists = (_per_queue(getattr(node, field), len(node.service_rates)) for node in nodes)
        return np.fromiter(chain.from_iterable(lists), np.float64)[source]

    buffer = np.repeat([node.buffer for node in nodes], copies)
    flat = Nodes(buffer, first_queue, by_queue("service_rates"), by_queue("servers").astype(int))
    return flat, rescale_split(flat, by_queue("split"))


def rescale_split(nodes: Nodes, weights: Floats) -> Floats:
    """Weights by queue as shares that sum to 1 in each node."""
    totals = np.add.reduceat(weights, nodes.first_queue[:-1])
    return np.asarray(weights / np.repeat(totals, np.diff(nodes.first_queue)))


def _per_queue(value: tuple[float, ...] | int | None, queues: int) -> tuple[float, ...]:
    return value if isinstance(value, tuple) else (value or 1,) * queues
