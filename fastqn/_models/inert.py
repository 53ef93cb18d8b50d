"""Fields whose values can never act. Without them a model gets the same engines and answers."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from fastqn._models.features import Feature
from fastqn.kernels.arrays import FlatNetwork, RetryPolicy, owners

# The arrays, by the start of their names, whose values never decide whether another field acts.
NEVER_ACTIVATING = "traffic.", "routing.", "nodes.service_rate", "patience.target_wait"
_OF_NODES = {
    Feature.ABANDONMENT: ("abandonment_rate", "patience"),
    Feature.QUEUE_LIMITS: ("queue_limits",),
    Feature.RESERVATIONS: ("reserved",),
    Feature.DYNAMIC_THRESHOLD: ("alpha",),
}


def _acts(feature: Feature, network: FlatNetwork) -> bool:
    """Whether a feature of the nodes can ever change what happens to a customer."""
    nodes, sharing, node = network.nodes, network.sharing, owners(network.nodes.first_queue)
    places = nodes.buffer[node]
    if feature is Feature.ABANDONMENT:
        return bool(network.patience.abandonment_rate[node] @ (places > nodes.servers))
    if feature is Feature.QUEUE_LIMITS:
        return bool((sharing.limit < places).any())
    has_threshold = sharing.alpha < places
    if feature is Feature.DYNAMIC_THRESHOLD:
        return bool(has_threshold.any())
    return bool(sharing.reserved @ (has_threshold | (np.diff(nodes.first_queue) > 1)[node]))


def _simplest_retries(retries: RetryPolicy, orbit: Any) -> dict[str, Any]:
    """The orbit's fields that have a simpler value with the same effect."""
    most = int(retries.max_retrials[0]) if retries.budget[0] >= 1 else 0
    chances = retries.persistence[:most].tolist() or [0.0]
    simplest: dict[str, Any] = {}
    if 0 in chances:
        most = chances.index(0)
        chances, simplest["max_retrials"] = chances[: most + 1], None
    while len(chances) > 1 and chances[-1] == chances[-2]:
        chances.pop()
    simplest["persistence"] = chances[0] if len(chances) == 1 else tuple(chances)
    first_delay, cap = 1 / orbit.rate, orbit.max_delay or math.inf
    if most <= 1 or cap <= first_delay:
        simplest["backoff"] = 1.0
    if not most or (cap >= first_delay and simplest.get("backoff", orbit.backoff) == 1):
        simplest["max_delay"] = None
    if not most:
        simplest |= dict.fromkeys(("budget", "retrial", "entry"))
    present = {name: getattr(orbit, name) for name in simplest}
    return {
        name: value
        for name, value in simplest.items()
        if (present[name] is not None if value is None else value != present[name])
    }


def simpler_values(
    network: FlatNetwork, orbit: Any, features: Collection[Feature]
) -> dict[str, Any]:
    """The values, by path, that write the same network as simply as possible."""
    values: dict[str, Any] = {}
    for feature, names in _OF_NODES.items():
        if feature in features and not _acts(feature, network):
            values |= {f"nodes.{name}": None for name in names}
    if orbit is not None:
        simplest = _simplest_retries(network.retries, orbit)
        values |= {f"orbit.{name}": value for name, value in simplest.items()}
    return values
