"""Classes of customers, and the traffic that they make."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastqn import _checks as check
from fastqn._errors import InputError, located
from fastqn._models import field_table
from fastqn._models.component import Component
from fastqn._models.distribution import FROM_TIMES, DistributionField, keep_distribution
from fastqn._models.failures import clean_timeout
from fastqn._models.node_names import Entry, NodeNames, clean_entry, entry_shares
from fastqn._models.nodes import rescale_split
from fastqn._models.part import INHERITED
from fastqn._models.routing import RoutingField, clean_routing, reachable
from fastqn._models.size_limits import require_size
from fastqn.kernels.arrays import Flags, Floats, Nodes, Routing, Traffic


@dataclass(frozen=True, eq=False, kw_only=True)
class CustomerClass(Component):
    """Customers with their own arrivals and routes. A queue serves all classes alike, in order.

    Args:
        arrival_rate: The rate of arrivals from outside.
        name: What results and paths call the class.
        entry, routing, interarrival: As for a `Network`.
        split: How the class divides among each node's queues: a list of shares for every node, or
            a mapping from names of nodes or groups to such lists. A node that is left out, or
            given an empty list, uses its own `split`.
        retrial_entry: Where the class's retrials enter. By default as the orbit's `entry` says, or
            else as its arrivals do.
        timeout, cancel: As for a `Network`. Each is the network's unless the class sets it.
    """

    arrival_rate: float = FROM_TIMES
    name: str | None = None
    entry: Entry | None = None
    routing: RoutingField = None
    split: ArrayLike | Mapping[str, Sequence[float]] | None = None
    interarrival: DistributionField = None
    retrial_entry: Entry | None = None
    timeout: float | None = None
    cancel: bool = INHERITED

    _rows = field_table.CLASS_ROWS

    def __post_init__(self) -> None:
        rate = keep_distribution(self, "interarrival", "arrival_rate")
        self._keep("arrival_rate", check.arrival_rate(rate))
        if self.name is not None:
            check.name(self.name, "name")
        self._keep_all(clean_timeout(self, INHERITED))
        for field in ("entry", "retrial_entry"):
            self._keep(field, clean_entry(getattr(self, field), field))
        if isinstance(self.split, Mapping):
            rows = {str(key): _split_row(row, key) for key, row in self.split.items()}
            self._keep("split", rows)
        elif isinstance(self.split, np.ndarray):
            self._keep("split", check.probabilities(self.split, "split", (2,)))
        elif isinstance(self.split, list | tuple):
            self._keep("split", tuple(_split_row(row, at) for at, row in enumerate(self.split)))
        elif self.split is not None:
            raise InputError(f"split must be a list for each node; found {check.shown(self.split)}")


def _split_row(row: Any, node: object) -> tuple[float, ...]:
    if isinstance(row, list | tuple) and not row:
        return ()
    return tuple(check.probabilities(row, f"split.{node}", (1,)).tolist())


def clean_classes(given: Any) -> tuple[CustomerClass, ...]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise InputError(
            f"classes must be a list of classes (in TOML, [[classes]]); found {check.shown(given)}"
        )
    classes = tuple(CustomerClass._from(kind, f"classes.{at}") for at, kind in enumerate(given))
    if not classes:
        raise InputError("classes is empty; give at least one, or remove it")
    require_size("classes", len(classes), "classes")
    seen = set()
    for at, name in enumerate(class_names(classes)):
        if name in seen:
            raise InputError(f'classes.{at}.name "{name}" is taken; rename it')
        seen.add(name)
    return classes


def class_names(classes: Sequence[CustomerClass]) -> tuple[str, ...]:
    return tuple(kind.name or str(at) for at, kind in enumerate(classes))


class ClassContext(NamedTuple):
    """The parts of a network that are needed to build a class's arrays.

    `split` is the nodes' own split among their queues, and `retrial_entry` is the orbit's `entry`
    if it has one. A class may override either.
    """

    names: NodeNames
    nodes: Nodes
    split: Floats
    has_orbit: bool
    retrial_entry: Floats | None


def flatten_class(
    kind: CustomerClass, context: ClassContext
) -> tuple[CustomerClass, Routing, Traffic]:
    """Build one class's kernel arrays. Also returns the class with its routing in stored form."""
    entry = entry_shares(kind.entry, "entry", context.names)
    retrial_entry = entry if context.retrial_entry is None else context.retrial_entry
    if kind.retrial_entry is not None:
        if not context.has_orbit:
            raise InputError("retrial_entry has no effect without an orbit; remove it, or add one")
        retrial_entry = entry_shares(kind.retrial_entry, "retrial_entry", context.names)
    kept, routing = clean_routing(kind.routing, context.names)
    reached = reachable(routing, (entry > 0) | (retrial_entry > 0))
    split = context.split if kind.split is None else _class_split(kind.split, context, reached)
    # A class with no arrivals has the measures that a lone customer would.
    rates = np.array([max(kind.arrival_rate, check.SMALLEST_RATE)])
    traffic = Traffic(rates, entry, retrial_entry, split, reached)
    return replace(kind, routing=kept), routing, traffic


def flatten_classes(
    classes: Sequence[CustomerClass], context: ClassContext
) -> tuple[tuple[CustomerClass, ...], Routing, Traffic]:
    """Apply `flatten_class` to every class, and concatenate the arrays in the classes' order."""
    require_size("classes", len(classes) * context.split.size, "pairs of a class and a queue")
    flat = []
    for kind, name in zip(classes, class_names(classes), strict=True):
        with located(f"classes.{name}."):
            flat.append(flatten_class(kind, context))
    kept, routings, traffics = zip(*flat, strict=True)
    starts, *rest = zip(*routings, strict=True)
    start = np.concatenate([[0], *map(np.diff, starts)]).cumsum()
    routing = Routing(start, *map(np.concatenate, rest))
    return kept, routing, Traffic(*map(np.concatenate, zip(*traffics, strict=True)))


def _class_split(given: Any, context: ClassContext, reached: Flags) -> Floats:
    first, split = context.nodes.first_queue, context.split.copy()
    queues = np.diff(first)
    if not isinstance(given, Mapping):
        check.same_length(given, "split", len(context.names), "node")
    if isinstance(given, np.ndarray) and np.all(queues == given.shape[1]):
        split[:] = given.ravel()
    else:
        for key, row in given.items() if isinstance(given, Mapping) else enumerate(given):
            for node in context.names.select(key, "split") if len(row) else ():
                check.same_length(row, f"split.{key}", queues[node], "queue")
                split[first[node] : first[node + 1]] = row
    total = np.add.reduceat(split, first[:-1])
    # A class may give all zeros for a node that it never visits. The node's own split is used
    # there.
    unused = (total == 0) & ~reached
    valid = unused | (abs(total - 1) <= check.ROUNDING)
    for node in np.flatnonzero(~valid).tolist():
        valid[node] = check.is_rounded_one(split[first[node] : first[node + 1]])
    check.require(valid, total, "split", "shares that sum to 1")
    return rescale_split(context.nodes, np.where(np.repeat(unused, queues), context.split, split))
