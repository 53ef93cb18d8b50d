"""Setting a network's fields by dotted path, such as `orbit.rate` or `classes.voice.entry.0`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.field_table import (
    CLASS_ROWS,
    DISTRIBUTION_ROWS,
    NETWORK_ROWS,
    PLAIN,
    TOPOLOGY_ROWS,
    FieldTable,
    Layout,
)
from fastqn._models.node_names import NodeNames
from fastqn._models.nodes import clean_nodes, node_names
from fastqn._models.part import Part, as_table, is_sparse
from fastqn._models.paths.node_paths import set_counts, set_nodes
from fastqn._models.paths.parameter import Parameter, in_order, refuse_repeats, resolve
from fastqn._models.paths.plain_paths import with_value


def set_network_paths(
    table: dict[str, Any], names: NodeNames, given: Mapping[str, Any]
) -> dict[str, Any]:
    """A network's table with these paths set."""
    class_names = []
    if any(path.startswith("classes.") for path in given):
        class_names = _class_names(given.get("classes") or table.get("classes") or ())
    values = {resolve(path, NETWORK_ROWS, class_names): value for path, value in given.items()}
    table["nodes"], names, values = _resized(table["nodes"], names, values)
    refuse_repeats(list(values), names, class_names)
    for parameter in in_order(values, names):
        path, head, words = parameter.path, parameter.head, parameter.words
        value = values[parameter]
        if path == "arrival_rate" and table.get("classes") and "classes" not in given:
            table["classes"] = _scale_classes(table["classes"], check.arrival_rate(value))
        elif head == "nodes":
            table[head] = set_nodes(table[head], parameter, names, value)
        elif head == "classes" and path != head:
            chosen = parameter.classes(class_names if table.get(head) else ())
            table[head] = classes = list(table[head])
            for at in chosen:
                classes[at] = _set_field(classes[at], CLASS_ROWS, path, words, names, value)
        else:
            table = _set_field(table, NETWORK_ROWS, path, [head, *words], names, value)
    return table


def _class_names(classes: Sequence[Any]) -> list[str]:
    return [as_table(kind, "classes").get("name") or str(at) for at, kind in enumerate(classes)]


def _resized(
    nodes: Any, names: NodeNames, values: dict[Parameter, Any]
) -> tuple[Any, NodeNames, dict[Parameter, Any]]:
    """New nodes and counts come first, since they decide which node a name or position means.

    Returns the nodes, their names and the values left to set.
    """
    for whole in [parameter for parameter in values if parameter.key == "nodes"]:
        names = node_names(nodes := clean_nodes(values.pop(whole)))
    if resizing := [parameter for parameter in values if parameter.key == "nodes.count"]:
        refuse_repeats(resizing, names, ())
        counts = {parameter: values.pop(parameter) for parameter in in_order(resizing, names)}
        names = node_names(nodes := clean_nodes(set_counts(nodes, names, counts)))
    return nodes, names, values


def _scale_classes(classes: Sequence[Any], total: float) -> list[dict[str, Any]]:
    """The classes at another total arrival rate, in the same proportions."""
    tables = [as_table(kind, "classes") for kind in classes]
    rates = np.array(
        [check.arrival_rate(table.get("arrival_rate"), "classes.arrival_rate") for table in tables]
    )
    if not rates.any():
        raise InputError("arrival_rate is shared as the classes' own are, but those are all 0")
    scaled = total * (rates / rates.sum())
    return [table | {"arrival_rate": rate} for table, rate in zip(tables, scaled, strict=True)]


def _set_field(
    part: object, rows: FieldTable, path: str, words: Sequence[str], names: NodeNames, value: Any
) -> dict[str, Any]:
    """A copy of a part's table with the value set. A table on the way is begun if it is missing."""
    table, (field, *rest) = as_table(part, path), words
    current, row = table.get(field), rows.get(field, PLAIN)
    # Routing by name has a table for each node.
    may_be_table = bool(row.parts) or rows is TOPOLOGY_ROWS
    if not rest:
        table[field] = value
    elif row.layout is Layout.BY_FAILURE:
        current = 1.0 if current is None else current
        listed = current if isinstance(current, tuple | list) else [current]
        table[field] = with_value(listed, path, rest, value)
    elif rows is DISTRIBUTION_ROWS and isinstance(current, np.ndarray | list | tuple):
        table[field] = with_value(current, path, rest, value)
    elif isinstance(current, Part | Mapping) or (current is None and may_be_table):
        table[field] = _set_field(current or {}, row.parts, path, rest, names, value)
    else:
        table[field] = _set_entry(current, path, rest, names, value)
    return table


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
