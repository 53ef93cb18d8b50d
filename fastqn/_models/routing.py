"""Routing between nodes: checked, and put in compressed sparse rows."""

from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.names import NodeNames
from fastqn.kernels.arrays import Flags, Floats, Ints, Routing

# A row this close to 1 has no exit: the difference is the sum's rounding.
_CLOSED = 1e-12


def clean_routing(given: Any, names: NodeNames) -> tuple[Floats | None, Routing]:
    """The field `routing` as the model keeps it, and as kernels read it."""
    size = len(names)
    if given is None:
        return None, _compress(np.zeros(size + 1, np.int64), np.zeros(0, int), np.zeros(0), names)
    matrix = check.probabilities(given, "routing", (2,))
    if matrix.shape != (size, size):
        rows, columns = matrix.shape
        raise InputError(
            f"routing is {rows} by {columns}; it needs a row and a column for each of {size} nodes"
        )
    used = matrix > 0
    start = np.concatenate(([0], np.cumsum(used.sum(axis=1))))
    return matrix, _compress(start, np.nonzero(used)[1], matrix[used], names)


def _compress(start: Ints, target: Ints, probability: Floats, names: NodeNames) -> Routing:
    routes = np.diff(start)
    total = np.zeros(routes.size)
    total[routes > 0] = np.add.reduceat(probability, start[:-1][routes > 0])
    if total.max() > 1 + check.ROUNDING:
        node = int(total.argmax())
        raise InputError(
            f"routing from {names.quoted(node)} sums to {total[node]:.6g}; "
            "a row may sum to at most 1 (the rest exits the network)"
        )
    closed = total > 1 - _CLOSED
    if closed.any():
        probability = probability / np.repeat(np.where(closed, total, 1.0), routes)
    routing = Routing(start, target.astype(np.uint32), probability, np.where(closed, 0, 1 - total))
    trapped = ~reachable(routing, ~closed, backwards=True)
    if trapped.any():
        raise InputError(
            f"routing has no way out of the network from {names.quoted(int(trapped.argmax()))}; "
            "let a row on its path sum to less than 1"
        )
    return routing


def as_sparse(routing: Routing) -> Any:
    """One class's routing as a SciPy matrix."""
    from scipy.sparse import csr_array

    size = routing.exit.size
    return csr_array((routing.probability, routing.target, routing.start), shape=(size, size))


def reachable(routing: Routing, sources: Flags, backwards: bool = False) -> Flags:
    """The nodes on some path from the sources or, `backwards`, to them."""
    if sources.all() or not sources.any() or not routing.target.size:
        return sources
    from scipy.sparse.csgraph import dijkstra

    graph = as_sparse(routing)
    indices = np.flatnonzero(sources)
    hops = dijkstra(
        graph.T if backwards else graph, indices=indices, unweighted=True, min_only=True
    )
    return np.asarray(np.isfinite(hops))
