"""Setting the fields of a network's nodes by dotted path, such as `nodes.core.service_rates.1`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.failures import NODE_FIELDS
from fastqn._models.node_names import NodeNames
from fastqn._models.nodes import is_node_array
from fastqn._models.part import as_table
from fastqn._models.paths.parameter import QUEUE_FIELDS, Parameter
from fastqn._models.paths.plain_paths import with_value
from fastqn._models.sharing import SHARING_FIELDS
from fastqn._models.size_limits import LARGEST_BUFFER


def require_queue(path: str, queue: int, queues: int) -> None:
    if queue >= queues:
        raise InputError(f"{path}: there is no queue {queue}; they run from 0 to {queues - 1}")


def set_nodes(entries: Sequence[Any], target: Parameter, names: NodeNames, value: Any) -> list[Any]:
    """The entries of `nodes` with the value set. A group is split if only one member changes."""
    chosen = None if target.owner is None else np.asarray(target.nodes(names))
    result, first = [], 0
    for given in entries:
        entry = as_table(given, "nodes")
        is_array = is_node_array(given)
        count = len(entry["service_rates"]) if is_array else entry.get("count", 1)
        if chosen is None:
            inside: Any = range(count)
        else:
            low, high = np.searchsorted(chosen, [first, first + count])
            inside = chosen[low:high] - first
        if len(inside) == 0:
            result.append(given)
        elif is_array:
            result.append(_set_in_array(entry, target, np.asarray(inside), value))
        elif len(inside) == count:
            result.append(_set_field(entry, target, value))
        else:
            pieces = _split_group(entry, count, int(inside[0]))
            result += [_set_field(piece, target, value) if hit else piece for piece, hit in pieces]
        first += count
    return result


def set_counts(
    entries: Sequence[Any], names: NodeNames, counts: Mapping[Parameter, Any]
) -> list[Any]:
    """Resize groups. Each is selected by its name or its first position, as they were before."""
    result = list(entries)
    for target, count in counts.items():
        path, nodes = target.path, target.nodes(names)
        for at in range(len(result)) if target.owner is None else [names.group(nodes, path)]:
            if is_node_array(result[at]):
                raise InputError(f"{path}: count cannot be set within an array of nodes")
            result[at] = as_table(result[at], "nodes") | {"count": count}
    return result


def _split_group(entry: dict[str, Any], count: int, member: int) -> list[tuple[Any, bool]]:
    """Entries for the same nodes, one of which is that member alone."""
    if name := entry.get("name"):
        return [({**entry, "name": f"{name}-{k}", "count": 1}, k == member) for k in range(count)]
    runs = [(member, False), (1, True), (count - member - 1, False)]
    return [({**entry, "count": size}, hit) for size, hit in runs if size]


def _default(field: str, queues: int) -> float:
    """What the other entries of a field that was not set become, when one of them is."""
    unlimited = {"queue_limits": LARGEST_BUFFER, "alpha": check.LARGEST_RATE}
    others = {"split": 1 / queues, "abandonment_rate": 0, "reserved": 0}
    return (unlimited | others).get(field, 1)


def _set_field(entry: dict[str, Any], target: Parameter, value: Any) -> dict[str, Any]:
    path, (field, *rest) = target.path, target.words
    queues = np.size(entry.get("service_rates", ()))
    if rest and target.queue is None:
        table = as_table(entry.get(field) or {}, path)
        value = with_value(table, path, rest, value) if rest[1:] else table | {rest[0]: value}
    elif target.queue is not None:
        require_queue(path, target.queue, queues)
        current = entry.get(field) or _default(field, queues)
        items = list(current) if isinstance(current, list | tuple) else [current] * queues
        require_queue(path, target.queue, len(items))
        items[target.queue] = value
        value = items
    elif field == "service_rates" and np.isscalar(value):
        value = [value] * queues
    elif isinstance(value, np.ndarray):
        value = value.tolist()
    return {**entry, field: value}


def _set_in_array(
    entry: dict[str, Any], target: Parameter, inside: Any, value: Any
) -> dict[str, Any]:
    path, field, shape = target.path, target.words[0], np.shape(entry["service_rates"])
    as_whole = field in ("service", "name", *NODE_FIELDS)
    is_removed = field in SHARING_FIELDS and value is None
    if (as_whole or is_removed) and len(inside) == shape[0]:
        return _set_field(entry, target, value)
    by_node = ("buffer", "abandonment_rate", *["target_wait"] * ("target_wait" in entry))
    if field not in (*by_node, *QUEUE_FIELDS):
        raise InputError(f"{path}: {field} cannot be set within an array of nodes")
    if field in by_node:
        shape = shape[:1]
    index = [inside]
    if target.queue is not None:
        require_queue(path, target.queue, shape[1])
        index.append(target.queue)
    default = _default(field, shape[-1])
    array = np.array(np.broadcast_to(entry.get(field, default), shape), np.float64)
    given = check.numbers(value, path, range(len(shape) - len(index) + 2))
    try:
        array[tuple(index)] = given
    except ValueError:
        raise InputError(f"{path}: {check.shown(value)} does not fit these nodes' queues") from None
    return {**entry, field: array}
