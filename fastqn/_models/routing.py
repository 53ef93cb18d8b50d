"""Routing between nodes: checked, and put in compressed sparse rows."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastqn import _checks as check
from fastqn._atomic_files import user_path
from fastqn._errors import InputError, located
from fastqn._models.graphs import is_graph, routing_of_graph
from fastqn._models.node_names import NodeNames
from fastqn._models.part import has_labels, is_pandas, is_sparse
from fastqn._models.size_limits import require_size
from fastqn._models.topology import Topology
from fastqn.kernels.arrays import Flags, Floats, Ints, Routing, starts_of

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

RoutingField: TypeAlias = (
    "ArrayLike | sparray | spmatrix | Mapping[str, Any] | Topology | os.PathLike[str] | None"
)
# A row whose sum is this close to 1 has no exit; the difference is taken as rounding error.
CLOSED = 1e-12
ROUTE_LISTS = ("from", "to", "probability")


def clean_routing(given: Any, names: NodeNames) -> tuple[Any, Routing]:
    """Check the field `routing`. Returns the form that the model stores, and its kernel arrays."""
    size = len(names)
    if given is None:
        return None, _compress(np.zeros(size + 1, np.int64), np.zeros(0, int), np.zeros(0), names)
    if isinstance(given, str | os.PathLike):
        from fastqn._formats.routing_csv import read_routing

        given = read_routing(user_path(given), names)
    if is_graph(given):
        given = routing_of_graph(given, names)
    if is_pandas(given) and any(has_labels(axis) or axis.name for axis in given.axes):
        from fastqn._formats.routing_csv import routing_of_frame

        # Under columns with names, the index 0, 1, 2, ... is only pandas' default.
        numbered = all(str(label).isdecimal() for label in given.axes[-1])
        labelled_rows = numbered or bool(given.index.name) or has_labels(given.index)
        given = routing_of_frame(given, labelled_rows, names)
    if isinstance(given, Mapping) and not is_sparse(given) and _is_lists(given):
        given = _from_lists(given, names)
    if is_sparse(given):
        kept = matrix = _clean_sparse(given, size)
    elif isinstance(given, Topology) or is_topology_table(given):
        kept = Topology._from(given, "routing")
        with located("routing."):
            matrix = _clean_sparse(kept._matrix(names), size)
    elif isinstance(given, Mapping):
        kept, matrix = _by_name(given, names)
    else:
        kept = check.probabilities(given, "routing", (2,))
        _require_square(kept.shape, size)
        used = kept > 0
        start = starts_of(used.sum(axis=1))
        target = np.broadcast_to(np.arange(size, dtype=np.uint32), used.shape)[used]
        return kept, _compress(start, target, kept[used], names)
    start = matrix.indptr.astype(np.int64)
    return kept, _compress(start, matrix.indices, matrix.data.copy(), names)


def is_topology_table(given: object) -> bool:
    """Whether a mapping describes a `Topology`, rather than routes between named nodes."""
    return isinstance(given, Mapping) and not isinstance(given.get("topology", {}), Mapping)


def _is_lists(table: Mapping[str, Any]) -> bool:
    return isinstance(table.get("probability"), list | tuple)


def _from_lists(given: Mapping[str, Any], names: NodeNames) -> Any:
    """Build a sparse matrix from its form in a file: the lists `from`, `to` and `probability`."""
    from scipy.sparse import csr_array

    table, size = check.table(given, "routing", ROUTE_LISTS, ROUTE_LISTS), len(names)
    if not any(table.values()):
        return csr_array((size, size))
    chances = check.probabilities(table["probability"], "routing.probability", (1,))
    ends = [check.counts(table[key], f"routing.{key}", size - 1, (1,), 0) for key in ("from", "to")]
    for key, nodes in zip(("from", "to"), ends, strict=True):
        check.same_length(nodes, f"routing.{key}", chances.size, "probability")
    if (matrix := csr_array((chances, (ends[0], ends[1])), shape=(size, size))).nnz < chances.size:
        raise InputError(f"routing {names.repeated_route(ends[0], ends[1])}")
    return matrix


def _require_square(shape: tuple[int, ...], size: int) -> None:
    if shape != (size, size):
        found = " by ".join(map(str, shape))
        raise InputError(
            f"routing is {found}; it needs a row and a column for each of {size} nodes"
        )


def _clean_sparse(given: Any, size: int) -> Any:
    """A read-only copy in compressed rows, with no duplicates and no zeros."""
    from scipy.sparse import csr_array

    _require_square(given.shape, size)
    require_size("routing", given.nnz, "routes")
    if given.dtype.kind not in "iuf":
        raise InputError(f"routing must hold real numbers; found {given.dtype}")
    matrix = csr_array(given, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not (valid := (matrix.data > 0) & (matrix.data <= 1 + check.ROUNDING)).all():
        at = int(valid.argmin())
        row = np.searchsorted(matrix.indptr, at, side="right") - 1
        check.probabilities(matrix.data[at], f"routing.{row}.{matrix.indices[at]}", (0,))
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    return matrix


def _by_name(given: Mapping[Any, Any], names: NodeNames) -> tuple[Any, Any]:
    """Check routes given by name. Returns the clean mapping and its sparse matrix.

    Every member of a source group gets the same routes. The probability of going to a group is
    divided evenly among its members.
    """
    from scipy.sparse import coo_array

    kept, routes = {}, 0
    parts: list[Any] = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for name, row in given.items():
        if not isinstance(row, Mapping):
            raise InputError(
                f"routing.{name} must map nodes' names to probabilities; found {check.shown(row)}"
                ' (a standard topology needs the field "topology")'
            )
        kept[str(name)] = check.by_name(row, f"routing.{name}")
        sources = names.select(name, "routing")
        for other, chance in kept[str(name)].items():
            targets = names.select(other, f"routing.{name}")
            require_size("routing", routes := routes + len(sources) * len(targets), "routes")
            source, target = np.repeat(sources, len(targets)), np.tile(targets, len(sources))
            parts.append((np.full(source.size, chance / len(targets)), source, target))
    chances, source, target = map(np.concatenate, zip(*parts, strict=True))
    matrix = coo_array((chances, (source, target)), shape=(len(names),) * 2).tocsr()
    if matrix.nnz < source.size:
        raise InputError(f"routing {names.repeated_route(source, target)}")
    return kept, _clean_sparse(matrix, len(names))


def _compress(start: Ints, target: Any, probability: Floats, names: NodeNames) -> Routing:
    """Build the kernels' `Routing`, checking the row sums and that every node leads to an exit."""
    routes = np.diff(start)
    total = np.zeros(routes.size)
    total[routes > 0] = np.add.reduceat(probability, start[:-1][routes > 0])
    for node in np.flatnonzero(total > 1 + check.ROUNDING).tolist():
        if not check.is_rounded_one(probability[start[node] : start[node + 1]]):
            raise InputError(
                f"routing from {names.quoted(node)} sums to {total[node]:.6g}; "
                "a row may sum to at most 1 (the rest exits the network)"
            )
    closed = total > 1 - CLOSED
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
    """The nodes that can be reached from the sources or, if `backwards`, that can reach them."""
    if sources.all() or not sources.any() or not routing.target.size:
        return sources
    from scipy.sparse.csgraph import dijkstra

    graph = as_sparse(routing)
    indices = np.flatnonzero(sources)
    hops = dijkstra(
        graph.T if backwards else graph, indices=indices, unweighted=True, min_only=True
    )
    return np.asarray(np.isfinite(hops))
