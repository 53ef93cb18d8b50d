"""The system's `waiting_time`, from a solver's other means."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from fastqn._errors import InputError
from fastqn._results.deferred import applied
from fastqn.kernels.arrays import FlatNetwork

# What `solved_wait` reads, by level.
WAIT_INPUTS = {
    "": ("delivered_time", "throughput", "loss_probability", "orbit_size"),
    "nodes": ("carried_rate", "mean_number", "waiting_time", "abandonment"),
    "queues": ("utilization",),
}


def starters_are_delivered(network: FlatNetwork) -> bool:
    """Whether a customer's first service is its last. Its wait then follows from other means."""
    return not (network.routing.target.size or min(network.timeouts.limit.tolist()) < np.inf)


def no_wait(method: str | None) -> InputError:
    return InputError(
        f'the method "{method}" has no waiting_time for a network with routing; use "exact" or '
        '"auto", or simulate'
    )


def solved_wait(
    network: FlatNetwork,
    system: Mapping[str, Any],
    by_node: Mapping[str, Any],
    by_queue: Mapping[str, Any],
) -> Any:
    """The mean time from arrival to the first start of service, or None if it does not follow.

    The measures may have a first axis of points. The result is deferred if it needs a
    `delivered_time` that is.
    """
    if not starters_are_delivered(network):
        return None
    rate, in_orbit, lost = system["throughput"], system["orbit_size"], system["loss_probability"]
    if type(rate) is float and not (
        (in_orbit and lost) or np.count_nonzero(by_node["abandonment"])
    ):
        # What follows would give the same, but add half to the time of a small solve.
        return float((by_node["waiting_time"].dot(by_node["carried_rate"]) + in_orbit) / rate)
    busy = (by_queue["utilization"] * network.nodes.servers).sum(axis=-1)
    started = by_node["carried_rate"] * (1 - by_node["abandonment"])
    # The starters' last waits in a queue are part of the answer, and all waiting is at least that.
    least = queued = (by_node["waiting_time"] * started).sum(axis=-1)
    if (abandons := by_node["abandonment"].any(axis=-1)).any():
        everyone = np.maximum(by_node["mean_number"].sum(axis=-1) - busy, least)
        queued = np.where(abandons, everyone, least)
    # Nobody comes back without an orbit, and everybody starts without losses. The two bounds then
    # meet, and the digits of a tiny wait are not lost in a difference.
    most = np.where(in_orbit > 0, queued + in_orbit, least)
    least = np.where(lost > 0, least, most)
    if (least == most).all():
        return _plain(least / rate)
    return applied(
        partial(_between, least / rate, most / rate, busy / rate), system["delivered_time"]
    )


def _between(least: Any, most: Any, service_time: Any, delivered_time: Any) -> Any:
    return _plain(
        np.where(least == most, least, np.clip(delivered_time - service_time, least, most))
    )


def _plain(value: Any) -> Any:
    return value if value.ndim else float(value)
