"""The load limits that the decomposition finds, and the nodes' state at the limit."""

from typing import NamedTuple

from fastqn.kernels.arrays import Flags, Floats


class LoadLimits(NamedTuple):
    """Limits on the total arrival rate.

    `peak` is the highest rate at which a steady state exists. `recovery` is the highest at which a
    network flooded with retrials still drains its orbit. Between the two, the network is
    metastable. Above `safe`, the true network may fail to drain although the decomposition does.
    """

    peak: float
    recovery: float
    safe: float


class NodesAtLimit(NamedTuple):
    """Each node's state at the load limit, and the elasticity of the limit in its service rates."""

    capacity: Floats
    carried_rate: Floats
    saturated: Flags
    elasticity: Floats
