"""Standard ways to connect nodes, at whatever number of them the network has."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.node_names import NodeNames
from fastqn._models.part import Part
from fastqn._models.size_limits import LARGEST_SEED, MOST_NODES, require_size
from fastqn.kernels.arrays import Ints

_Links = tuple[Ints, Ints]
# The topology to which each optional field belongs.
_OWN_FIELDS = {
    "rows": "grid",
    "wrap": "grid",
    "degree": "random",
    "seed": "random",
    "spines": "leaf-spine",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Topology(Part):
    """Routing in which a served customer exits, or else moves to a neighbour chosen evenly.

    Args:
        topology: "complete" (every node, itself included), "ring", "grid", "fat-tree", "leaf-spine"
            or "random". A fat tree of k-port switches has k²/2 edge, k²/2 aggregation and k²/4 core
            nodes, in that order. In a leaf-spine fabric every leaf is linked to every spine, and
            the leaves come first.
        exit: The probability of exiting, or a mapping from nodes' or groups' names to it (0 at the
            others).
        rows: A grid's rows. By default it is as square as the number of nodes allows.
        wrap: Whether a grid's opposite sides are joined. By default they are not.
        degree: In a random topology, how many other nodes each one sends to.
        seed: Which random topology; 0 by default.
        spines: How many of the nodes are spines. By default, the second of two groups of nodes.
    """

    topology: Literal["complete", "ring", "grid", "fat-tree", "leaf-spine", "random"]
    exit: float | Mapping[str, float]
    rows: int | None = None
    wrap: bool | None = None
    degree: int | None = None
    seed: int | None = None
    spines: int | None = None

    def __post_init__(self) -> None:
        check.one_of(self.topology, "topology", _BUILDERS)
        if isinstance(self.exit, Mapping):
            self._keep("exit", check.by_name(self.exit, "exit"))
        else:
            self._keep("exit", float(check.probabilities(self.exit, "exit", (0,))))
        for field, owner in _OWN_FIELDS.items():
            value = getattr(self, field)
            if value is not None and owner != self.topology:
                raise InputError(f'{field} belongs to the topology "{owner}"; remove it')
            if value is not None and field != "wrap":
                most, least = (LARGEST_SEED, 0) if field == "seed" else (MOST_NODES, 1)
                self._keep(field, check.count(value, field, most, least))
        if self.wrap is not None:
            self._keep("wrap", check.flag(self.wrap, "wrap"))
        if self.topology == "random" and self.degree is None:
            raise InputError('degree is missing; a "random" topology needs it')

    def _matrix(self, names: NodeNames) -> Any:
        from scipy.sparse import csr_array

        size = len(names)
        exits = np.full(size, 0.0 if isinstance(self.exit, Mapping) else self.exit)
        for name, chance in self.exit.items() if isinstance(self.exit, Mapping) else ():
            exits[np.asarray(names.select(name, "exit"))] = chance
        given = self
        if self.topology == "leaf-spine" and self.spines is None:
            if len(groups := names.group_sizes) != 2:
                raise InputError("spines is missing; give it, or list the nodes as two groups")
            given = replace(self, spines=groups[1])
        source, target = _BUILDERS[self.topology](given, size)
        share = np.maximum(1 - exits, 0) / np.bincount(source, minlength=size).clip(1)
        return csr_array((share[source], (source, target)), shape=(size, size))


def _each_to(targets: Ints) -> _Links:
    """Links from node i to those in row i."""
    return np.repeat(np.arange(len(targets)), targets.shape[1]), targets.ravel()


def _both_ways(*pairs: tuple[Ints, Ints]) -> _Links:
    ends = [np.broadcast_arrays(*pair) for pair in pairs]
    left, right = (np.concatenate([pair[side].ravel() for pair in ends]) for side in (0, 1))
    return np.concatenate([left, right]), np.concatenate([right, left])


def _complete(_: Topology, size: int) -> _Links:
    require_size("topology", size * size, "routes")
    return _each_to(np.tile(np.arange(size), (size, 1)))


def _ring(_: Topology, size: int) -> _Links:
    return _each_to((np.arange(size)[:, None] + np.array([-1, 1])) % size)


def _grid(given: Topology, size: int) -> _Links:
    rows = given.rows or next(r for r in range(math.isqrt(size), 0, -1) if size % r == 0)
    if size % rows:
        raise InputError(f"rows is {rows}, which does not divide the {size:,} nodes")
    if size == 1:
        raise InputError('topology "grid" needs at least 2 nodes')
    cells = np.arange(size).reshape(rows, -1)
    pairs = [(cells[1:], cells[:-1]), (cells[:, 1:], cells[:, :-1])]
    if given.wrap:
        pairs += [(side[0], side[-1]) for side in (cells, cells.T) if len(side) > 1]
    return _both_ways(*pairs)


def _fat_tree(_: Topology, size: int) -> _Links:
    half = math.isqrt(size // 5)
    if size != 5 * half**2:
        near = " or ".join(f"{5 * k * k:,}" for k in (half, half + 1) if k)
        raise InputError(f'topology "fat-tree" needs 5k²/4 nodes, such as {near}; found {size:,}')
    require_size("topology", 8 * half**3, "routes")
    edge, aggregation = np.arange(4 * half**2).reshape(2, 2 * half, half)
    core = np.arange(4 * half**2, size).reshape(half, half)
    return _both_ways((edge[:, :, None], aggregation[:, None, :]), (aggregation[:, :, None], core))


def _leaf_spine(given: Topology, size: int) -> _Links:
    if (leaves := size - (given.spines or 0)) < 1:
        raise InputError(f"spines is {given.spines}, which leaves no leaf among {size:,} nodes")
    require_size("topology", 2 * leaves * (size - leaves), "routes")
    return _both_ways((np.arange(leaves)[:, None], np.arange(leaves, size)))


def _random(given: Topology, size: int) -> _Links:
    degree = given.degree or 0
    if degree >= size:
        raise InputError(f"degree is {degree}, but each node has only {size - 1} others")
    require_size("topology", size * degree, "routes")
    # NumPy keeps a generator's raw bits the same across versions, but not its `integers`.
    bits = np.random.PCG64(given.seed or 0).random_raw((size, degree))
    # Adding 1, 2, ... to a node's sorted draws gives distinct offsets from 1 to size − 1, so it
    # links neither to itself nor twice to another node.
    steps = np.sort(bits % (size - degree), axis=1).astype(np.int64) + np.arange(1, degree + 1)
    return _each_to((np.arange(size)[:, None] + steps) % size)


_BUILDERS: Mapping[str, Callable[[Topology, int], _Links]] = {
    "complete": _complete,
    "ring": _ring,
    "grid": _grid,
    "fat-tree": _fat_tree,
    "leaf-spine": _leaf_spine,
    "random": _random,
}
