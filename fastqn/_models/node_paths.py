"""Dotted paths into a network's nodes, such as `nodes.core.service_rates.1`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.node_names import NodeNames
from fastqn._models.nodes import Node, is_node_array
from fastqn._models.part import as_table

QUEUE_FIELDS = ("service_rates", "split", "servers")


class NodePath(NamedTuple):
    """`nodes[.which].field[.queue]`. `nodes` is None for all of them, `queue` likewise.

    After the field `service` may come one of its own.
    """

    nodes: Sequence[int] | None
    field: str
    queue: int | None
    service_field: str | None = None


def _field_at(path: str) -> int:
    """It is found from the right, since a node's name may hold dots or equal a field's."""
    words, fields = path.split(".")[1:], Node._field_names()
    at = max((index for index, word in enumerate(words) if word in fields), default=None)
    if at is None:
        word = next((word for word in reversed(words) if not word.isdecimal()), words[-1])
        advice = check.suggestion(word, fields)
        raise InputError(f"{path}: a node has no field {check.shown(word)}; {advice}")
    return at


def node_field(path: str) -> str:
    return path.split(".")[1 + _field_at(path)]


def parse_node_path(path: str, names: NodeNames) -> NodePath:
    words, at = path.split(".")[1:], _field_at(path)
    field, rest = words[at], words[at + 1 :]
    nodes = names.select(".".join(words[:at]), path) if at else None
    if field == "service" and len(rest) == 1:
        return NodePath(nodes, field, None, rest[0])
    if rest and not (field in QUEUE_FIELDS and len(rest) == 1 and rest[0].isdecimal()):
        raise InputError(f'{path}: {field} has no part "{".".join(rest)}"')
    return NodePath(nodes, field, int(rest[0]) if rest else None)


def require_queue(path: str, queue: int, queues: int) -> None:
    if queue >= queues:
        raise InputError(f"{path}: there is no queue {queue}; they run from 0 to {queues - 1}")


def set_nodes(entries: Sequence[Any], path: str, target: NodePath, value: Any) -> list[Any]:
    chosen = None if target.nodes is None else np.asarray(target.nodes)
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
            result.append(_set_in_array(entry, path, target, np.asarray(inside), value))
        elif len(inside) == count:
            result.append(_set_field(entry, path, target, value))
        else:
            pieces = _split_group(entry, count, int(inside[0]))
            result += [
                _set_field(piece, path, target, value) if hit else piece for piece, hit in pieces
            ]
        first += count
    return result


def set_counts(entries: Sequence[Any], names: NodeNames, counts: Mapping[str, Any]) -> list[Any]:
    """A group goes by its name or by its first position, before any count changes."""
    result = list(entries)
    for path, count in counts.items():
        nodes = parse_node_path(path, names).nodes
        for at in range(len(result)) if nodes is None else [names.group(nodes, path)]:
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


def _set_field(entry: dict[str, Any], path: str, target: NodePath, value: Any) -> dict[str, Any]:
    queues = np.size(entry.get("service_rates", ()))
    if target.service_field is not None:
        value = as_table(entry.get("service") or {}, path) | {target.service_field: value}
    elif target.queue is not None:
        require_queue(path, target.queue, queues)
        default = 1 / queues if target.field == "split" else 1
        current = entry.get(target.field) or default
        items = list(current) if isinstance(current, list | tuple) else [current] * queues
        require_queue(path, target.queue, len(items))
        items[target.queue] = value
        value = items
    elif target.field == "service_rates" and np.isscalar(value):
        value = [value] * queues
    elif isinstance(value, np.ndarray):
        value = value.tolist()
    return {**entry, target.field: value}


def _set_in_array(
    entry: dict[str, Any], path: str, target: NodePath, inside: Any, value: Any
) -> dict[str, Any]:
    shape = np.shape(entry["service_rates"])
    if target.field in ("service", "name") and len(inside) == shape[0]:
        return _set_field(entry, path, target, value)
    if target.field not in ("buffer", *QUEUE_FIELDS):
        raise InputError(f"{path}: {target.field} cannot be set within an array of nodes")
    if target.field == "buffer":
        shape = shape[:1]
    index = [inside]
    if target.queue is not None:
        require_queue(path, target.queue, shape[1])
        index.append(target.queue)
    default = 1 / shape[-1] if target.field == "split" else 1
    array = np.array(np.broadcast_to(entry.get(target.field, default), shape), np.float64)
    given = check.numbers(value, path, range(len(shape) - len(index) + 2))
    try:
        array[tuple(index)] = given
    except ValueError:
        raise InputError(f"{path}: {check.shown(value)} does not fit these nodes' queues") from None
    return {**entry, target.field: array}
