"""Setting a network's fields by dotted path, such as `orbit.rate` or `classes.voice.entry.0`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.class_paths import parse_class_path
from fastqn._models.node_names import NodeNames
from fastqn._models.node_paths import parse_node_path, set_counts, set_nodes
from fastqn._models.nodes import clean_nodes, node_names
from fastqn._models.part import Part, as_table, is_sparse
from fastqn._models.path_order import in_order, refuse_repeats


def set_paths(table: dict[str, Any], names: NodeNames, values: Mapping[str, Any]) -> dict[str, Any]:
    """A network's table with these paths set."""
    table["nodes"], names, values = _resized(table["nodes"], names, dict(values))
    refuse_repeats(list(values), names, values.get("classes") or table.get("classes") or ())
    for path in in_order(values, names):
        value, (head, *rest) = values[path], path.split(".")
        if path == "arrival_rate" and table.get("classes") and "classes" not in values:
            table["classes"] = _scale_classes(table["classes"], check.rate(value, path))
        elif head == "nodes":
            table[head] = set_nodes(table[head], path, parse_node_path(path, names), value)
        elif head == "classes" and rest:
            table[head] = _set_classes(table.get(head) or (), path, names, value)
        elif head == "orbit" and rest:
            table[head] = _set_field(table.get(head) or {}, path, rest, names, value)
        else:
            table = _set_field(table, path, [head, *rest], names, value)
    return table


def _resized(
    nodes: Any, names: NodeNames, values: dict[str, Any]
) -> tuple[Any, NodeNames, dict[str, Any]]:
    """New nodes and counts come first, since they decide which node a name or position means.

    Returns the nodes, their names and the values left to set.
    """
    if "nodes" in values:
        names = node_names(nodes := clean_nodes(values.pop("nodes")))
    paths = [path for path in values if path.startswith("nodes.") and path.endswith(".count")]
    if paths:
        refuse_repeats(paths, names, ())
        counts = {path: values.pop(path) for path in in_order(paths, names)}
        names = node_names(nodes := clean_nodes(set_counts(nodes, names, counts)))
    return nodes, names, values


def _set_classes(classes: Sequence[Any], path: str, names: NodeNames, value: Any) -> list[Any]:
    chosen, words = parse_class_path(path, classes)
    result = list(classes)
    for at in chosen:
        result[at] = _set_field(result[at], path, words, names, value)
    return result


def _scale_classes(classes: Sequence[Any], total: float) -> list[dict[str, Any]]:
    """The classes at another total arrival rate, in the same proportions."""
    tables = [as_table(kind, "classes") for kind in classes]
    rates = check.rates([table.get("arrival_rate") for table in tables], "classes.arrival_rate")
    scaled = total * (rates / rates.sum())
    return [table | {"arrival_rate": rate} for table, rate in zip(tables, scaled, strict=True)]


def _set_field(
    part: object, path: str, words: list[str], names: NodeNames, value: Any
) -> dict[str, Any]:
    table, (field, *rest) = as_table(part, path), words
    current = table.get(field)
    if not rest:
        table[field] = value
    elif isinstance(current, Part | Mapping) or (current is None and _may_be_table(path, field)):
        table[field] = _set_field(current or {}, path, rest, names, value)
    else:
        table[field] = _set_entry(current, path, rest, names, value)
    return table


def _may_be_table(path: str, field: str) -> bool:
    return field in ("interarrival", "retrial") or "routing" in path.split(".")


def _set_entry(current: Any, path: str, words: list[str], names: NodeNames, value: Any) -> Any:
    """A copy of a list or matrix over nodes, with one entry replaced."""
    if isinstance(current, tuple | list) and len(words) == 1 and len(current) == len(names):
        node = names.one(words[0], path)
        return (*current[:node], value, *current[node + 1 :])
    if getattr(current, "shape", None) != (len(names),) * len(words):
        whole = path.rsplit(".", len(words))[0]
        raise InputError(f"{path}: {whole} has no such part; set {whole} as a whole")
    array = current.tolil() if is_sparse(current) else np.array(current)
    array[tuple(names.one(word, path) for word in words)] = check.numbers(value, path, (0,))
    return array
