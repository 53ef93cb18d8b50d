"""The fields that say how a node's queues share its buffer: their checks and arrays."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.size_limits import LARGEST_BUFFER
from fastqn.kernels.arrays import ENDLESS, Flags, FlatNetwork, Ints, Nodes, Sharing, neutral

# Each field's value where it is not set, in the order of `Sharing`.
UNSET = {"queue_limits": ENDLESS, "reserved": 0, "alpha": math.inf}
SHARING_FIELDS = tuple(UNSET)


class NoRoomError(InputError):
    """The reserved places do not fit within the buffer, or within a queue's limit."""


def clean_sharing(node: Any) -> dict[str, Any]:
    """The checked values of the `SHARING_FIELDS` of a node, or of an array of nodes."""
    found: dict[str, Any] = {name: getattr(node, name) for name in SHARING_FIELDS}
    if found["reserved"] is None:
        found["reserved"] = 0
    plain = type(found["reserved"]) is int and not found["reserved"]
    if plain and node.queue_limits is None and node.alpha is None:
        return found
    shape = np.shape(node.service_rates)
    dimensions = range(len(shape) + 1)
    for name, given in found.items():
        if given is None:
            continue
        values: Any = (
            check.rates(given, name, dimensions)
            if name == "alpha"
            else check.counts(given, name, LARGEST_BUFFER, dimensions, int(name != "reserved"))
        )
        found[name] = check.by_queue(values, name, shape)
    _require_room(node.buffer, np.broadcast_to(found["reserved"], shape), found["queue_limits"])
    return found


def _require_room(buffer: Any, reserved: Ints, limits: Any) -> None:
    total, buffer = np.broadcast_arrays(reserved.sum(axis=-1), buffer)
    if (total > buffer).any():
        at = np.argmax(total > buffer)
        raise NoRoomError(
            f"reserved comes to {total.flat[at]:,} places over all the queues, but buffer is "
            f"{buffer.flat[at]:,}; reserve fewer, or enlarge the buffer"
        )
    if limits is not None and (above := reserved > limits).any():
        raise NoRoomError(
            f"reserved is {reserved[above][0]:,} at a queue whose queue_limits is "
            f"{np.broadcast_to(limits, above.shape)[above][0]:,}; reserve fewer, or raise the limit"
        )


def reserves(node: Any) -> bool:
    return bool(node.reserved if isinstance(node.reserved, int) else np.any(node.reserved))


def has_policy(node: Any) -> bool:
    return node.queue_limits is not None or node.alpha is not None or reserves(node)


def _no_sharing(queues: int) -> Sharing:
    return Sharing._make(neutral(value, queues) for value in UNSET.values())


def flatten_sharing(entries: Sequence[Any], queues: int) -> Sharing:
    if not any(map(has_policy, entries)):
        return _no_sharing(queues)

    def by_queue(name: str) -> Any:
        parts = []
        for node in entries:
            part = np.full((node.count, np.shape(node.service_rates)[-1]), UNSET[name])
            if (value := getattr(node, name)) is not None:
                part[:] = value
            parts.append(part.ravel())
        return np.concatenate(parts)

    return Sharing(*map(by_queue, SHARING_FIELDS))


def nodes_with_policy(network: FlatNetwork) -> Flags:
    """Whether each node of a flat model sets any of the fields."""
    sharing = network.sharing
    if all(map(operator.is_, sharing, _no_sharing(sharing.limit.size))):
        return np.zeros(network.nodes.buffer.size, np.bool_)
    is_set = (sharing.limit < ENDLESS) | (sharing.reserved > 0) | (sharing.alpha < math.inf)
    return np.asarray(np.logical_or.reduceat(is_set, network.nodes.first_queue[:-1]))


def shared_places(nodes: Nodes, sharing: Sharing) -> Ints:
    """The places of each node that are not reserved."""
    return np.asarray(nodes.buffer - np.add.reduceat(sharing.reserved, nodes.first_queue[:-1]))


def most_held(nodes: Nodes, sharing: Sharing) -> Ints:
    """The most customers that each queue can hold, which it does only if the others are empty."""
    shared = np.repeat(shared_places(nodes, sharing), np.diff(nodes.first_queue))
    most = np.minimum(np.floor(shared / (1 + 1 / sharing.alpha)) + 1, shared)
    # The last customer was admitted with one place fewer in use.
    last = most - 1 < sharing.alpha * np.maximum(shared - most + 1, 0.5)
    return np.asarray(np.minimum(sharing.limit, sharing.reserved + most.astype(np.int64) - ~last))
