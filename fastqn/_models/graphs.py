"""Routing from a networkx graph. Only the graph's own methods are used, so nothing is imported."""

from numbers import Integral
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.node_names import NodeNames


def is_graph(value: object) -> bool:
    return hasattr(value, "is_directed") and hasattr(value, "adj")


def _position(label: Any, names: NodeNames) -> int:
    return names.one(int(label) if isinstance(label, Integral) else str(label), "routing")


def _weights(edges: list[Any], needed: bool) -> Any:
    """The edges' attribute "probability", or else "weight". They are 1 if not `needed`."""
    found = (key for key in ("probability", "weight") if any(key in data for *_, data in edges))
    if (key := next(found, None)) is None and needed:
        raise InputError(
            'routing is a graph whose edges have no "probability"; give them one, or set '
            'graph.graph["exit"] to the chance of leaving, and the rest is divided evenly'
        )
    if key is None:
        return np.ones(len(edges))
    most = 1 + check.ROUNDING if needed and key == "probability" else check.LARGEST_RATE
    weights = []
    for source, target, data in edges:
        edge = f"the edge from {check.shown(source)} to {check.shown(target)}"
        weights.append(check.number(data.get(key), f'routing: the "{key}" of {edge}', 0, most))
    return np.array(weights)


def routing_of_graph(graph: Any, names: NodeNames) -> Any:
    """The sparse matrix of a graph whose nodes are the model's names or positions.

    An undirected edge leads both ways, and parallel edges add up. If the graph or any of its nodes
    has the attribute "exit", the edges share what does not exit in proportion to their weights.
    Otherwise the weights are the probabilities themselves.
    """
    from scipy.sparse import csr_array

    position, size = {label: _position(label, names) for label in graph}, len(names)
    if len(set(position.values())) < len(position):
        raise InputError("routing is a graph that has one node under two labels; keep one")
    exits = dict(graph.nodes(data="exit", default=graph.graph.get("exit")))
    has_exits = any(chance is not None for chance in exits.values())
    edges = list(graph.to_directed(as_view=True).edges(data=True))
    source, target = (np.array([position[edge[end]] for edge in edges], np.int64) for end in (0, 1))
    weights = _weights(edges, bool(edges) and not has_exits)
    total = np.bincount(source, weights, size)
    if has_exits:
        stays = np.ones(size)
        for label, chance in exits.items():
            where = f'routing: the "exit" of the node {check.shown(label)}'
            stays[position[label]] -= check.number(0 if chance is None else chance, where, 0, 1)
        weights = weights * (stays / np.where(total > 0, total, 1.0))[source]
    elif total.max() > 1 + check.ROUNDING:
        raise InputError(
            f"routing from {names.quoted(int(total.argmax()))} sums to {total.max():.6g}; if the "
            'graph\'s weights are not probabilities, set graph.graph["exit"] to the chance of '
            "leaving"
        )
    return csr_array((weights, (source, target)), shape=(size, size))
