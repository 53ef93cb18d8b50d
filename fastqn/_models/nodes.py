"""Nodes: queues that share one buffer."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models import field_table
from fastqn._models.component import Component
from fastqn._models.distribution import FROM_TIMES, DistributionField, keep_distribution
from fastqn._models.failures import clean_patience
from fastqn._models.node_array import NodeArray
from fastqn._models.node_names import NodeNames
from fastqn._models.part import NEVER
from fastqn._models.sharing import clean_sharing
from fastqn._models.size_limits import LARGEST_BUFFER, MOST_NODES, require_size
from fastqn.kernels.arrays import Floats, Ints, Nodes, starts_of


@dataclass(frozen=True, kw_only=True)
class Node(Component):
    """First-come, first-served queues that share one buffer.

    Args:
        buffer: Places for customers, those in service included (N).
        service_rates: The rate of one server, for each queue (μ). One rate serves for all the
            queues of a `split`.
        split: The share of the node's customers that goes to each queue. Even by default.
        servers: The servers of each queue, or one number for all. 1 by default.
        service: The distribution of service times. Exponential by default.
        name: What results, paths and routing tables call the node.
        count: How many such nodes there are. They are named `name-0`, `name-1`, ...
        abandonment_rate: A waiting customer's patience has the mean 1 / this rate. Nobody abandons
            in service.
        patience: The distribution of that patience. Exponential by default.
        target_wait: The wait up to which the measure `service_level` counts.
        queue_limits: The most places that a queue may hold. Like the next two, it is one number,
            or one for each queue.
        reserved: Places of the buffer that are kept for that queue alone.
        alpha: A dynamic threshold. A queue may take a shared place only while it holds fewer of
            them than `alpha` times the number that are free.
    """

    buffer: int
    service_rates: Sequence[float] | Floats = FROM_TIMES
    split: Sequence[float] | Floats | None = None
    servers: Sequence[int] | Ints | int | None = None
    service: DistributionField = None
    name: str | None = None
    count: int = 1
    abandonment_rate: float = NEVER
    patience: DistributionField = None
    target_wait: float | None = None
    queue_limits: Sequence[int] | Ints | int | None = None
    reserved: Sequence[int] | Ints | int = 0
    alpha: Sequence[float] | Floats | float | None = None

    _rows = field_table.NODE_ROWS

    def __post_init__(self) -> None:
        self._keep("buffer", check.count(self.buffer, "buffer", LARGEST_BUFFER))
        rates = keep_distribution(self, "service", "service_rates")
        rates = check.rates(rates, "service_rates").ravel()
        if rates.size == 1:
            # The number of queues then comes from `split`, or from `servers` if no rate was given.
            lists: Any = (self.split, self.servers) if self.service_rates is None else (self.split,)
            sizes = (len(each) for each in lists if isinstance(each, list | tuple) or np.ndim(each))
            rates = np.repeat(rates, max(next(sizes, 1), 1))
        self._keep("service_rates", tuple(rates.tolist()))
        if self.split is not None:
            split = check.shares(self.split, "split", rates.size, "queue")
            self._keep("split", tuple(split.tolist()))
        if self.servers is not None:
            servers = check.counts(self.servers, "servers", LARGEST_BUFFER)
            self._keep("servers", check.by_queue(servers, "servers", rates.shape))
        if self.name is not None:
            check.name(self.name, "name")
        self._keep("count", check.count(self.count, "count", MOST_NODES))
        self._keep_all(clean_patience(self) | clean_sharing(self))


def clean_nodes(given: Any) -> tuple[Node | NodeArray, ...]:
    """Check the field `nodes`, and build its entries.

    An error locates an entry by the position of its first node, counting every member of earlier
    groups, as dotted paths do.
    """
    if isinstance(given, NodeArray):
        given = [given]
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(
            f"nodes must be a list of nodes (in TOML, [[nodes]]); found {check.shown(given)}"
        )
    nodes: list[Node | NodeArray] = []
    position = queues = places = 0
    for entry in given:
        node = (NodeArray if is_node_array(entry) else Node)._from(entry, f"nodes.{position}")
        nodes.append(node)
        position += node.count
        if isinstance(node, Node):
            queues += node.count * len(node.service_rates)
            places += node.count * node.buffer
        else:
            queues += np.size(node.service_rates)
            places += int(np.broadcast_to(node.buffer, node.count).sum())
    if not nodes:
        raise InputError("nodes is empty; a network needs at least one")
    for found, what in ((position, "nodes"), (queues, "queues"), (places, "buffer places")):
        require_size("nodes", found, what)
    return tuple(nodes)


def is_node_array(entry: object) -> bool:
    """Whether an entry is a `NodeArray`, or a table for one: its service rates are a matrix."""
    if not isinstance(entry, Mapping):
        return isinstance(entry, NodeArray)
    rates = entry.get("service_rates")
    if isinstance(rates, list | tuple):
        return bool(rates) and isinstance(rates[0], list | tuple | np.ndarray)
    return getattr(rates, "ndim", 0) == 2


def node_names(nodes: Sequence[Node | NodeArray]) -> NodeNames:
    return NodeNames((node.name, node.count) for node in nodes)


def flatten_nodes(nodes: Sequence[Node | NodeArray]) -> tuple[Nodes, Floats]:
    """The nodes' kernel arrays with groups expanded, and each queue's share of its node's input."""
    counts = [node.count for node in nodes]
    sizes = [np.shape(node.service_rates)[-1] for node in nodes]
    first_queue = starts_of(np.repeat(sizes, counts))
    buffer, queues = np.empty(first_queue.size - 1, np.int64), first_queue[-1]
    flat = Nodes(buffer, first_queue, np.empty(queues), np.ones(queues, np.int64))
    split, first = np.ones(queues), 0
    arrays = {"service_rates": flat.service_rate, "servers": flat.servers, "split": split}
    for node, count in zip(nodes, counts, strict=True):
        buffer[first : first + count] = node.buffer
        own = slice(first_queue[first], first_queue[first + count])
        for field, array in arrays.items():
            if (value := getattr(node, field)) is not None:
                array[own].reshape(count, -1)[:] = value
        first += count
    return flat, rescale_split(flat, split)


def rescale_split(nodes: Nodes, weights: Floats) -> Floats:
    """Normalize the queues' weights so that they sum to 1 within each node."""
    totals = np.add.reduceat(weights, nodes.first_queue[:-1])
    return np.asarray(weights / np.repeat(totals, np.diff(nodes.first_queue)))
