"""Skips exponential retrials that must fail, in the simulators that run one replication at a time.

The orbit is "stalled" from a retrial that finds every node full that retrials enter, until the next
service at one of them. Its retrials are not drawn meanwhile, but counted by their expected number.
"""

from typing import NamedTuple

import numpy as np

from fastqn.kernels.arrays import CLASSICAL, Flags, FlatNetwork, Floats, Ints, retried_nodes
from fastqn.kernels.jit import step
from fastqn.kernels.records import Records, padded_zeros, record

# `time` is the total time for which the orbit has been stalled.
_STALL = record("time", wide="stalled")


class Stall(NamedTuple):
    """The state of the orbit's stall.

    Attributes:
        nodes: The nodes that retrials enter. It is empty if every retrial must be drawn.
        is_retried: Whether each node is one of them, with a last entry for the outside world.
        most_retrying: The most customers of a class that retry at once.
        orbiting: The number in orbit, by class.
        area: By class, the integral over the stalled time of the number retrying.
    """

    state: Records
    nodes: Ints
    is_retried: Flags
    most_retrying: int
    orbiting: Ints
    area: Floats


def new_stall(network: FlatNetwork, skips: bool) -> Stall:
    retried, classes = retried_nodes(network) & skips, network.traffic.arrival_rate.size
    return Stall(
        state=padded_zeros(1, _STALL),
        nodes=np.flatnonzero(retried),
        is_retried=np.append(retried, False),
        most_retrying=2**62 if network.retries.policy == CLASSICAL else 1,
        orbiting=padded_zeros(classes, np.int64),
        area=padded_zeros(classes, np.float64),
    )


@step
def stall_if_full(stall: Stall, room: Ints) -> None:
    """Call this when a retrial has failed."""
    for node in stall.nodes:
        if room[node] > 0:
            return
    stall.state[0]["stalled"] = stall.nodes.size > 0


@step
def add_stalled_time(stall: Stall, elapsed: float) -> None:
    stall.state[0]["time"] += elapsed
    for kind in range(stall.area.size):
        stall.area[kind] += elapsed * min(stall.orbiting[kind], stall.most_retrying)
