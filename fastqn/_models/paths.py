"""Dotted paths, such as `orbit.rate` and `nodes.core.service_rates.1`: parsing and setting them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.names import NodeNames
from fastqn._models.nodes import Node
from fastqn._models.part import Part

QUEUE_FIELDS = ("service_rates", "split", "servers")


class NodePath(NamedTuple):
    """`nodes[.which].field[.queue]`. `nodes` is None for all of them, `queue` likewise."""

    nodes: Sequence[int] | None
    field: str
    queue: int | None


def parse_node_path(path: str, names: NodeNames) -> NodePath:
    words, fields = path.split(".")[1:], Node._field_names()
    # The field is found from the right, since a node's name may hold dots or equal a field's.
    at = max((index for index, word in enumerate(words) if word in fields), default=None)
    if at is None:
        word = next((word for word in reversed(words) if not word.isdecimal()), words[-1])
        advice = check.suggestion(word, fields)
        raise InputError(f"{path}: a node has no field {check.shown(word)}; {advice}")
    field, rest = words[at], words[at + 1 :]
    if rest and not (field in QUEUE_FIELDS and len(rest) == 1 and rest[0].isdecimal()):
        raise InputError(f'{path}: {field} has no part "{".".join(rest)}"')
    nodes = names.select(".".join(words[:at]), path) if at else None
    return NodePath(nodes, field, int(rest[0]) if rest else None)


def require_queue(path: str, queue: int, queues: int) -> None:
    if queue >= queues:
        raise InputError(f"{path}: there is no queue {queue}; they run from 0 to {queues - 1}")


def set_paths(model: Part, names: NodeNames, values: Mapping[str, Any]) -> dict[str, Any]:
    """The model's table with these paths set, unchecked so that several can change together."""
    if not isinstance(values, Mapping):
        raise InputError(f"values must map dotted paths to values; found {check.shown(values)}")
    table = model._table()
    for path, value in values.items():
        head, *rest = str(path).split(".")
        if head not in model._field_names():
            advice = check.suggestion(head, model._field_names())
            raise InputError(f"{path}: the model has no field {check.shown(head)}; {advice}")
        if not rest:
            table[head] = value
        elif head == "nodes":
            table[head] = _set_nodes(table[head], path, parse_node_path(path, names), value)
        elif head == "orbit":
            orbit = _as_table(table.get(head) or {}, head)
            orbit[rest[0]] = _set_item(orbit.get(rest[0]), path, rest[1:], names, value)
            table[head] = orbit
        else:
            current = table.get(head)
            if head == "routing" and current is None:
                current = np.zeros((len(names), len(names)))
            table[head] = _set_item(current, path, rest, names, value)
    return table


def _as_table(part: object, path: str) -> dict[str, Any]:
    if isinstance(part, Part):
        return part._table()
    if not isinstance(part, Mapping):
        raise InputError(f"{path} must be a table of fields; found {check.shown(part)}")
    return dict(part)


def _set_item(current: Any, path: str, words: list[str], names: NodeNames, value: Any) -> Any:
    """A value, or a copy of a list or matrix over nodes with one entry replaced."""
    if not words:
        return value
    if current is None or np.shape(current) != (len(names),) * len(words):
        whole = path.rsplit(".", len(words))[0]
        raise InputError(f"{path}: {whole} has no such part; set {whole} as a whole")
    array = np.array(current, np.float64)
    array[tuple(names.one(word, path) for word in words)] = check.numbers(value, path, (0,))
    return array


def _set_nodes(entries: Sequence[Any], path: str, target: NodePath, value: Any) -> list[Any]:
    chosen = None if target.nodes is None else np.asarray(target.nodes)
    result, first = [], 0
    for given in entries:
        entry = _as_table(given, "nodes")
        count = check.count(entry.get("count", 1), f"nodes.{first}.count", 2**31)
        if chosen is None:
            inside: Any = range(count)
        else:
            low, high = np.searchsorted(chosen, [first, first + count])
            inside = chosen[low:high] - first
        if len(inside) == 0:
            result.append(given)
        elif len(inside) == count:
            result.append(_set_field(entry, path, target, value))
        else:
            pieces = _split_group(entry, count, int(inside[0]))
            result += [
                _set_field(piece, path, target, value) if hit else piece for piece, hit in pieces
            ]
        first += count
    return result


def _split_group(entry: dict[str, Any], count: int, member: int) -> list[tuple[Any, bool]]:
    """Entries for the same nodes, one of which is that member alone."""
    if name := entry.get("name"):
        return [({**entry, "name": f"{name}-{k}", "count": 1}, k == member) for k in range(count)]
    runs = [(member, False), (1, True), (count - member - 1, False)]
    return [({**entry, "count": size}, hit) for size, hit in runs if size]


def _set_field(entry: dict[str, Any], path: str, target: NodePath, value: Any) -> dict[str, Any]:
    queues = np.size(entry.get("service_rates", ()))
    if target.queue is not None:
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
