"""The true load limit of a single-class network whose chain under an endless orbit is small."""

import math
from typing import Any

import numpy as np

from fastqn._errors import ConvergenceError
from fastqn._models.changes import Changes
from fastqn.kernels.arrays import CLASSICAL, CONSTANT, FlatNetwork, Floats
from fastqn.kernels.exact import saturated as kernels
from fastqn.kernels.exact.limit_loop import find_true_limits
from fastqn.kernels.writes import Writes

# A chain is small if finding its limit takes about a second at most.
SMALL_WORK = 1e9


class SaturatedNetwork:
    """Its methods may be called only if it is `small`."""

    def __init__(self, network: FlatNetwork, budget: float = SMALL_WORK) -> None:
        self._network, chain = network, kernels.new_saturated_chain(network)
        self._size = kernels.lay_out(network, chain)
        self.work = self._size.work
        self.small = self._size.work <= budget
        self._chain = kernels.with_room(chain, self.small * kernels.entries_needed(self._size))

    def margin(self, arrival_rate: float) -> float:
        """The rate at which an endless orbit drains, divided by the arrival rate."""
        drain = kernels.drain_rate(self._network, self._chain, self._size, float(arrival_rate))
        return _checked(drain) / arrival_rate

    def limit(self) -> float:
        return _checked(kernels.true_limit(self._network, self._chain, self._size))

    def flood(self) -> float:
        """The throughput if the nodes that arrivals enter are always full too."""
        network, traffic = self._network, self._network.traffic
        constant = network.retries.policy == CONSTANT
        # Its chain is that of a classical orbit that enters those nodes. The retrials of a
        # constant-rate orbit then play the part of the arrivals.
        full = traffic.entry + (not constant) * traffic.retrial_entry
        stand_in = traffic._replace(entry=traffic.retrial_entry, retrial_entry=full)
        flooded = SaturatedNetwork(
            network._replace(traffic=stand_in, retries=network.retries._replace(policy=CLASSICAL)),
            math.inf,
        )
        rate = constant * float(network.retries.rate[0])
        return _checked(
            kernels.saturated_flows(flooded._network, flooded._chain, flooded._size, rate)[0]
        )


def _checked(rate: float) -> float:
    if not math.isfinite(rate):
        raise ConvergenceError("the load limit was not found: the model's rates lie too far apart")
    return rate


def true_limits(changes: Changes, most_work: float, limit: Any, drain: Any = False) -> Floats:
    """The true load limit, and the rate at which an endless orbit drains, as two rows.

    `limit` and `drain` say at which points each is wanted; it is NaN at the others, and where it is
    not found. It is TOO_LARGE where the chain would take more than `most_work`.
    """
    found = np.zeros((2, changes.points))
    for row, wanted in zip(found, (limit, drain), strict=True):
        row[:] = np.where(wanted, 0.0, np.nan)
    if not np.isnan(found).all():
        network, writes = changes.writable()
        # Pages that are never written cost no memory.
        chain = kernels.with_room(kernels.new_saturated_chain(network), kernels.MOST_BAND_ENTRIES)
        point = 0
        while point < changes.points:
            point = find_true_limits(network, chain, Writes(*writes), found, most_work, point)
    return found
