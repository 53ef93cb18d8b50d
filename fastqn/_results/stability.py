"""Whether a network has a steady state, and what limits it."""

from collections.abc import Sequence
from dataclasses import dataclass

from fastqn._results.base import Level, Result
from fastqn.kernels.arrays import Flags, Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NodeLimits(Level):
    """Each node at the load limit.

    `capacity` is what it carries when always full, and `saturated` whether it is full at the limit.
    `elasticity` is the per cent that the limit gains when its servers become one per cent faster;
    with several classes it is found for the sixteen busiest nodes, and is NaN for the others.
    """

    name: Sequence[str]
    capacity: Floats
    carried_rate: Floats
    saturated: Flags
    elasticity: Floats

    _title, _labels, _worst_by = "Nodes at the limit", ("name",), "elasticity"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stability(Result):
    """What `stability` returns.

    Attributes:
        stable: Whether `arrival_rate` is below `max_arrival_rate`.
        max_arrival_rate: The load limit; infinite when blocked customers are lost.
        recovery_rate: The load below which the network drains a flood of retrials. It is under
            the limit only if one class's retrials can crowd out another class.
        max_throughput: The output under an endless flood of arrivals (Vinarskiy 2018, equations 6
            to 8). It exceeds the limit when a node takes arrivals but no retrials. None for
            several classes.
        basis: "exact", or "approximate" where the limit rests on the decomposition.
        bottlenecks: The nodes where added speed raises the limit most, best first; at most ten.
    """

    stable: bool
    arrival_rate: float
    max_arrival_rate: float
    recovery_rate: float
    max_throughput: float | None
    basis: str
    bottlenecks: tuple[str, ...]
    nodes: NodeLimits | None

    def _heading(self) -> str:
        return f"{'Stable' if self.stable else 'Unstable'}, by {self.method}"
