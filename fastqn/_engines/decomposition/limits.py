"""The load limits that the decomposition finds, and the nodes' state at the limit."""

from typing import NamedTuple, Protocol

from fastqn.kernels.arrays import Flags, Floats
from fastqn.kernels.decomposition.fixed_point import LIMIT_MARGIN


class LoadLimits(NamedTuple):
    """Limits on the total arrival rate.

    `peak` is the highest rate at which a steady state exists. `recovery` is the highest at which a
    network flooded with retrials still drains its orbit. Between the two, the network is
    metastable. Above `safe`, the true network may fail to drain although the decomposition does.
    """

    peak: float
    recovery: float
    safe: float

    def exceeded_by(self, arrival_rate: float) -> bool:
        return arrival_rate >= self.peak * (1 - LIMIT_MARGIN)


class NodesAtLimit(NamedTuple):
    """Each node's state at the load limit, and the elasticity of the limit in its service rates."""

    capacity: Floats
    carried_rate: Floats
    saturated: Flags
    elasticity: Floats


class LimitFinder(Protocol):
    """A decomposition, as far as `stability` uses it. The methods are called in this order."""

    def flood(self) -> float | None: ...
    def limits(self) -> LoadLimits: ...
    def at_limit(self) -> NodesAtLimit | None: ...
