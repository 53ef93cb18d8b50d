"""What a decomposition says of a network's load limit."""

from typing import NamedTuple

from fastqn.kernels.arrays import Flags, Floats
from fastqn.kernels.decomposition.fixed_point import LIMIT_MARGIN


class LoadLimits(NamedTuple):
    """Total arrival rates: the most that has a steady state, and the most that drains a flood."""

    peak: float
    recovery: float

    def exceeded_by(self, arrival_rate: float) -> bool:
        return arrival_rate >= self.peak * (1 - LIMIT_MARGIN)


class NodesAtLimit(NamedTuple):
    """The nodes at the limit, and the elasticity of the limit in each one's speed."""

    capacity: Floats
    carried_rate: Floats
    saturated: Flags
    elasticity: Floats
