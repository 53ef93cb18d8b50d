"""The measures of a network, under the same names from every engine."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from fastqn._display import MOST_ROWS, TextTable, more, table_of
from fastqn._models.network import Network
from fastqn._numbers import cell
from fastqn._results.base import Readable, spread
from fastqn._results.deferred import applied
from fastqn._results.distributions import Distributions
from fastqn._results.estimate import Estimate
from fastqn._results.export import Columns
from fastqn._results.levels import Level, Result, described
from fastqn._results.simulated import Simulated
from fastqn._results.tails import Quantiles
from fastqn._results.waiting import no_wait, solved_wait
from fastqn.kernels.arrays import Floats, Ints, Nodes, owners
from fastqn.kernels.outcomes import CLASS_NAMES

# The types of a single measure and of an array of them: numbers if solved, estimates if simulated.
_One = TypeVar("_One")
_Many = TypeVar("_Many")
_HISTORY_NODES = 8
VISIT_NAMES = ("offered_rate", "carried_rate", "blocking", "mean_number", "mean_time")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NodeMeasures(Level, Generic[_Many]):
    """One entry for each node. `service_level` is None unless some node has a `target_wait`."""

    name: Sequence[str]
    offered_rate: _Many
    carried_rate: _Many
    blocking: _Many
    mean_number: _Many
    mean_time: _Many
    waiting_time: _Many
    abandonment: _Many
    service_level: _Many | None = None

    _title, _labels, _worst_by = "Nodes", ("name",), "blocking"
    _noun = "node"

    def _fields(self) -> dict[str, Any]:
        return {name: value for name, value in super()._fields().items() if value is not None}

    def _printed(self) -> dict[str, Any]:
        """The measures of waiting are printed only where customers abandon, or have a target."""
        columns = super()._printed()
        if self.service_level is None and not spread("all", self.abandonment)["all"].any():
            del columns["waiting_time"], columns["abandonment"]
        columns.pop("log_normalization", None)
        return columns


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SolvedNodes(NodeMeasures[Floats]):
    """The nodes' measures from `solve`.

    `log_normalization` is the logarithm of each node's normalization constant, if the method has
    one.
    """

    log_normalization: Floats | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QueueLevel(Level):
    """One entry for each queue of each node, in order; `node` and `queue` are their positions."""

    node: Ints
    queue: Ints
    _node_names: Sequence[str]

    _labels, _noun = ("node", "queue"), "queue"

    def _alike(self, columns: dict[str, Any], key: Floats) -> list[Ints]:
        """A group that is not the same queues of each of its nodes is divided by queue."""
        groups = []
        for rows in super()._alike(columns, key):
            queues = np.unique(self.queue[rows])
            whole = queues.size * np.unique(self.node[rows]).size == rows.size
            groups += [rows] if whole else [rows[self.queue[rows] == each] for each in queues]
        return groups[:MOST_ROWS]

    def _names(self, label: str, values: Any, rows: Ints) -> str:
        names = self._node_names if label == "node" else range(values[rows].max() + 1)
        return described(names, np.unique(values[rows]))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QueueMeasures(QueueLevel, Generic[_Many]):
    """`blocking` is the share of those offered to a queue that it turns away."""

    utilization: _Many
    mean_number: _Many
    mean_time: _Many
    blocking: _Many
    _has_policy: bool = False

    _title, _worst_by = "Queues", "utilization"

    def _printed(self) -> dict[str, Any]:
        """Without a sharing policy, a queue's blocking is its node's, and is not printed again."""
        columns = super()._printed()
        if not self._has_policy:
            del columns["blocking"]
        return columns


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClassMeasures(Level, Generic[_Many]):
    """One entry for each class."""

    name: Sequence[str]
    sojourn_time: _Many
    delivered_time: _Many
    throughput: _Many
    loss_probability: _Many

    _title, _labels, _worst_by = "Classes", ("name",), "sojourn_time"
    _noun = "class"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClassNodeMeasures(Level, Generic[_Many]):
    """Each class within each node: a row for each class and a column for each node."""

    classes: Sequence[str]
    nodes: Sequence[str]
    offered_rate: _Many
    carried_rate: _Many
    blocking: _Many
    mean_number: _Many
    mean_time: _Many

    _title, _labels, _worst_by = "Classes within nodes", ("classes", "nodes"), "mean_number"

    def __len__(self) -> int:
        return len(self.classes) * len(self.nodes)

    def _flat(self) -> dict[str, Any]:
        index = np.unravel_index(np.arange(len(self)), (len(self.classes), len(self.nodes)))
        names = (np.array(list(names), object) for names in (self.classes, self.nodes))
        labels = {
            key: own[at] for key, own, at in zip(("class", "node"), names, index, strict=True)
        }
        return labels | {name: values[index] for name, values in self._measures().items()}

    def _alike(self, columns: dict[str, Any], key: Floats) -> list[Ints]:
        """Only the rows of one class are joined."""
        return super()._alike(columns | {"kind": np.arange(len(self)) // len(self.nodes)}, key)

    def _names(self, label: str, values: Any, rows: Ints) -> str:
        return described(values, rows[:1] if label == "class" else rows)

    def _row_path(self, row: int) -> str:
        return ".".join(map(str, divmod(row, len(self.nodes))))

    def _row(self, which: str, path: str) -> Any:
        """A class selects its whole row; a class and a node's position select one entry."""
        kind, _, node = which.rpartition(".")
        if which not in self.classes and kind and node.isdecimal() and int(node) < len(self.nodes):
            return super()._row(kind, path), int(node)
        return super()._row(which, path)


def queue_labels(nodes: Nodes) -> dict[str, Any]:
    """The columns `node` and `queue`: each queue's node, and its position within that node."""
    node = owners(nodes.first_queue)
    return {"node": node, "queue": np.arange(node.size) - nodes.first_queue[node]}


def queues_of(model: Network, **columns: Any) -> QueueMeasures[Any]:
    """A network's `QueueMeasures`. Their labels are added if they are not among the columns."""
    labels = {} if "node" in columns else queue_labels(model._flat.nodes)
    policy = model._has_policy
    return QueueMeasures(**labels, **columns, _node_names=model._names, _has_policy=policy)


def solved_fields(
    model: Network,
    system: Mapping[str, Any],
    by_node: Mapping[str, Any],
    by_queue: Mapping[str, Any],
    by_class: tuple[Mapping[str, Any], Mapping[str, Any]] | None = None,
) -> dict[str, Any]:
    """The fields of a `Solution` that are measures, and its retrial policy, from measures by name.

    `by_class` has the classes' measures, and theirs at each node. One class needs none, since it
    has those of the system. `delivered_time` may be `Deferred`. Unless `system` has a
    `waiting_time`, that is derived from the other measures.
    """
    found: dict[str, Any] = {
        "retrial_policy": model._retrial_policy,
        "classes": None,
        "class_nodes": None,
    }
    if "waiting_time" not in system:
        found["waiting_time"] = solved_wait(model._flat, system, by_node, by_queue)
    if names := model._class_names:
        own, visits = by_class or (
            {name: applied(np.atleast_1d, system[name]) for name in CLASS_NAMES},
            {name: (by_node[name] * model._flat.traffic.reached)[None] for name in VISIT_NAMES},
        )
        found["classes"] = ClassMeasures(name=names, **{name: own[name] for name in CLASS_NAMES})
        found["class_nodes"] = ClassNodeMeasures(classes=names, nodes=model._names, **visits)
    columns: dict[str, Any] = {"log_normalization": None, **by_node}
    nodes = SolvedNodes(name=model._names, **columns)
    return {**found, **system, "nodes": nodes, "queues": queues_of(model, **by_queue)}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SystemMeasures(Result, Generic[_One]):
    """The measures of the whole system. The last two are None unless the model has a timeout.

    `waiting_time` runs from arrival to the first start of service, orbit included, for those who
    start. An approximation of a network with routing has None.
    """

    sojourn_time: _One
    delivered_time: _One
    throughput: _One
    loss_probability: _One
    mean_number: _One
    orbit_size: _One
    retrials_per_customer: _One
    services_per_customer: _One
    waiting_time: _One | None
    timeouts_per_customer: _One | None = None
    wasted_work: _One | None = None

    def __getitem__(self, path: str) -> Any:
        if path == "waiting_time" and self.waiting_time is None:
            raise no_wait(self.method)
        return super().__getitem__(path)

    def _headlines(self) -> dict[str, Any]:
        """The measure that was asked for comes first. Those that cannot apply are left out."""
        found = self._system()
        if self.retrial_policy is None:
            del found["orbit_size"], found["retrials_per_customer"]
            found = {"loss_probability": self.loss_probability} | found
        elif getattr(self.loss_probability, "high", self.loss_probability) == 0:
            del found["loss_probability"], found["delivered_time"]
        asked = getattr(self, "rare", None) or getattr(self, "precision_of", None)
        return (
            {asked: self[asked]} | found
            if asked and np.size(spread("", self[asked])[""]) == 1
            else found
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Convergence(Readable):
    """How the answer was found.

    `error` estimates the method's own relative error. `history`, if it was asked for, has the
    offered rates at the start and after each iteration, a row each. `unique`, if it was checked, is
    whether a start from the full network led to the same answer.
    """

    algorithm: str
    iterations: int
    error: float
    history: Floats | None = None
    unique: bool | None = None

    def _blocks(self) -> list[TextTable]:
        rows = [[name, cell(getattr(self, name))] for name in ("algorithm", "iterations", "error")]
        return [TextTable("Convergence", ["", ""], rows)]

    def _columns(self) -> Columns:
        return {name: [getattr(self, name)] for name in ("algorithm", "iterations", "error")}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(SystemMeasures[float]):
    """What `solve` returns. `warnings` says when the method is outside its range of trust."""

    nodes: SolvedNodes
    queues: QueueMeasures[Floats]
    classes: ClassMeasures[Floats] | None
    class_nodes: ClassNodeMeasures[Floats] | None
    convergence: Convergence
    _distributions: Distributions
    quantiles: Quantiles[Floats] | None = None

    _about: ClassVar[tuple[str, ...]] = ("convergence",)

    def _heading(self) -> str:
        found = self.convergence
        how, unit = found.algorithm, "level" if found.algorithm == "truncation" else "iteration"
        if found.iterations > 1:
            how += f", {found.iterations:,} {unit}s"
        if found.unique:
            how += "; the same from a full network"
        by = "exactly" if self.method == "exact" else f"by {self.method}"
        return f"Solved {by} ({how}){self._orbit_note()}"

    def _blocks(self) -> list[TextTable]:
        blocks, history = super()._blocks(), self.convergence.history
        if history is not None:
            rows, names = np.arange(len(history)), self.nodes.name[:_HISTORY_NODES]
            if rows.size > 4 * MOST_ROWS:
                rows = np.append(rows[:MOST_ROWS], rows[-MOST_ROWS:])
            columns = {"iteration": rows.tolist()} | {
                f"{name} " if name == "iteration" else name: history[rows, at].tolist()
                for at, name in enumerate(names)
            }
            left_out = (
                more(len(history) - rows.size, "iteration"),
                more(history.shape[1] - len(names), "node"),
            )
            blocks.append(
                table_of(
                    "Offered rates by iteration", columns, 1, " and ".join(filter(None, left_out))
                )
            )
        return blocks

    def _by_path(self) -> Iterator[tuple[str, Any]]:
        yield from super()._by_path()
        if self.convergence.history is not None:
            for (iteration, node), rate in np.ndenumerate(self.convergence.history):
                yield f"convergence.history.{iteration}.{node}", float(rate)

    def node_distribution(self, node: int | str) -> Floats:
        """The probabilities of 0, 1, ..., `buffer` customers in a node, by position or name."""
        return self._distributions.of_node(node)

    def queue_distribution(self, node: int | str, queue: int) -> Floats:
        """The probabilities of 0, 1, ..., `buffer` customers in one of a node's queues."""
        return self._distributions.of_queue(node, queue)

    def orbit_distribution(self) -> Floats:
        """The probabilities of 0, 1, 2, ... customers in orbit, by the method "exact"."""
        return self._distributions.of_orbit()

    def joint_distribution(self, node: int | str) -> Floats:
        """The probabilities by [orbit size, number at the node], by the method "exact"."""
        return self._distributions.joint(node)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(Simulated, SystemMeasures[Estimate[float]]):
    """What `simulate` returns for a network: every measure with its 95% interval."""

    nodes: NodeMeasures[Estimate[Floats]]
    queues: QueueMeasures[Estimate[Floats]]
    classes: ClassMeasures[Estimate[Floats]] | None
    class_nodes: ClassNodeMeasures[Estimate[Floats]] | None
