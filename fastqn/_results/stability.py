"""Whether a model has a steady state, and what limits it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fastqn._display import TextTable
from fastqn._numbers import cell
from fastqn._results.estimate import Estimate
from fastqn._results.levels import Level, Result
from fastqn._results.warnings import WarningKind, Warnings
from fastqn.kernels.arrays import Flags, Floats

_ONLY_BOUNDED = "yes, but a retry storm would not drain"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NodeLimits(Level):
    """The state of each node at the load limit.

    `capacity` is the rate that it carries when always full, and `saturated` is whether it is full
    at the limit. `elasticity` is the percentage by which the limit rises when the node's servers
    become 1% faster. With several classes it is computed for the sixteen busiest nodes, and is NaN
    for the others.
    """

    name: Sequence[str]
    capacity: Floats
    carried_rate: Floats
    saturated: Flags
    elasticity: Floats

    _title, _labels, _worst_by = "Nodes at the limit", ("name",), "elasticity"
    _noun = "node"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stability(Result):
    """What `stability` returns. A field that the model or the method does not have is None.

    Attributes:
        stable: Whether there is a steady state; None if the method cannot decide.
        verdict: The same in a word: "stable", "unstable" or "undecided"; or "metastable" if
            customers give up, so that there is a steady state, but a retry storm would not drain.
        basis: "exact"; "approximate" where it rests on the decomposition; "sufficient" for a
            condition that can prove stability but not instability; or "statistical".
        criterion: What decided it.
        max_arrival_rate: The load limit; infinite if no load is too much. A sufficient condition
            gives a lower bound.
        decomposition_limit: The decomposition's limit, for comparison if another method was used.
        recovery_rate: The load below which the network drains a flood of retrials. It is under
            the limit only if one class's retrials can crowd out another class. With one class the
            limit is itself that load, though a network above it may run long before a storm starts.
            With timeouts it is the load below which the goodput cannot stay collapsed.
        tipping_rate: With timeouts, the load above which only the collapsed state exists, if some
            loads have two states.
        max_throughput: The output under an infinite arrival rate (Vinarskiy 2018, equations 6
            to 8). It exceeds the limit when a node takes arrivals but no retrials.
        drain_rate: The rate at which a very large orbit shrinks (Γ); negative if it grows.
        saturated_loss, saturated_utilization: In a `RetrialQueue` whose orbit never empties, the
            share of arrivals and retrials blocked (P_loss), and of servers busy (P_b⁽⁰⁾).
        renewed_idle_time, renewed_utilization, renewed_loss: Eγ, P_b⁽¹⁾ and L of one server with
            no waiting room, if each departure started the time to an arrival afresh.
        nbu_bound: L, where the arrivals are new better than used, so that it bounds
            `saturated_loss`.
        bottlenecks: The nodes where added speed raises the limit most, best first; at most ten.
        intervals: 95% intervals of the values that were simulated, by name.
        events, seed: The number of events simulated, and the seed that repeats the run.
    """

    warnings: Warnings = ()
    stable: bool | None
    verdict: str = field(init=False)
    basis: str
    criterion: str
    arrival_rate: float | None = None
    max_arrival_rate: float
    decomposition_limit: float | None = None
    recovery_rate: float | None = None
    tipping_rate: float | None = None
    max_throughput: float | None = None
    drain_rate: float | None = None
    saturated_loss: float | None = None
    saturated_utilization: float | None = None
    renewed_idle_time: float | None = None
    renewed_utilization: float | None = None
    renewed_loss: float | None = None
    nbu_bound: float | None = None
    bottlenecks: tuple[str, ...] | None = None
    nodes: NodeLimits | None = None
    intervals: Mapping[str, Estimate[float]] | None = None
    events: int | None = None
    seed: int | None = None

    _about = ("verdict", "intervals")

    def __post_init__(self) -> None:
        verdict = {True: "stable", False: "unstable", None: "undecided"}[self.stable]
        if (
            self.stable
            and self.tipping_rate
            and any(each.kind is WarningKind.METASTABLE for each in self.warnings)
        ):
            verdict = "metastable"
        object.__setattr__(self, "verdict", verdict)

    def _heading(self) -> str:
        return f"{self.verdict.capitalize()}, by {self.criterion}{self._orbit_note()}"

    def _layout(self) -> dict[str, Any]:
        return {"stable": self.stable} | super()._layout()

    def _by_path(self) -> Iterator[tuple[str, Any]]:
        yield "verdict", self.verdict
        yield from super()._by_path()
        for name, estimate in (self.intervals or {}).items():
            yield from {f"{name}_low": estimate.low, f"{name}_high": estimate.high}.items()

    def _blocks(self) -> list[TextTable]:
        values: dict[str, Any] = {"max_arrival_rate": self.max_arrival_rate}
        values |= self._system() | dict(self.intervals or {})
        rows = [[name, cell(value)] for name, value in values.items() if name != "criterion"]
        if self.verdict == "metastable":
            rows = [[name, _ONLY_BOUNDED if name == "stable" else text] for name, text in rows]
        return [TextTable(self._heading(), ["", ""], rows), *super()._blocks()[1:]]
