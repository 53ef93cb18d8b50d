"""Setting a network's fields by dotted path, such as `orbit.rate` or `classes.voice.entry.0`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.classes import CustomerClass
from fastqn._models.names import NodeNames
from fastqn._models.node_paths import NodePath, parse_node_path, set_nodes
from fastqn._models.part import Part, as_table, is_sparse


def set_paths(table: dict[str, Any], names: NodeNames, values: Mapping[str, Any]) -> dict[str, Any]:
    """A network's table with these paths set."""
    for path, value in values.items():
        head, *rest = path.split(".")
        if path == "arrival_rate" and table.get("classes") and "classes" not in values:
            table["classes"] = _scale_classes(table["classes"], check.rate(value, path))
        elif head == "nodes" and rest:
            table[head] = set_nodes(table[head], path, parse_node_path(path, names), value)
        elif head == "classes" and rest:
            table[head] = _set_classes(table.get(head) or (), path, names, value)
        elif head == "orbit" and rest:
            table[head] = _set_field(table.get(head) or {}, path, rest, names, value)
        else:
            table = _set_field(table, path, [head, *rest], names, value)
    return table


def in_order(paths: list[str], names: NodeNames) -> list[str]:
    """From the order of their depth. A total arrival rate comes last, once the mix is set."""
    targets = {path: parse_node_path(path, names) for path in paths if path.startswith("nodes.")}
    widest_first = iter(_widest_first(targets, len(names)))
    ordered = [next(widest_first) if path in targets else path for path in paths]
    return sorted(ordered, key=lambda path: path == "arrival_rate")


def _widest_first(targets: Mapping[str, NodePath], nodes: int) -> list[str]:
    """Paths into nodes, so that a member's value overrides its group's."""
    width, spellings = {}, dict[NodePath, str]()
    for path, target in targets.items():
        width[path] = nodes if target.nodes is None else len(target.nodes)
        # Groups do not overlap, so their first member and their size tell them apart.
        chosen = None if target.nodes is None else (target.nodes[0], width[path])
        if (other := spellings.setdefault(target._replace(nodes=chosen), path)) != path:
            raise InputError(f"{other} and {path} set the same value; keep one")
    return sorted(targets, key=lambda path: (path.count("."), -width[path]))


def parse_class_path(path: str, classes: Sequence[Any]) -> tuple[list[int], list[str]]:
    """The classes that `classes[.which].field...` selects, and its words from the field on."""
    if not classes:
        raise InputError(f"{path}: the model has no classes")
    rest, fields = path.partition(".")[2], CustomerClass._field_names()
    known = [as_table(kind, "classes").get("name") or str(at) for at, kind in enumerate(classes)]
    for at, name in enumerate(known):
        for label in (name, str(at)):
            words = rest.removeprefix(f"{label}.").split(".")
            if rest.startswith(f"{label}.") and words[0] in fields:
                return [at], words
    which, *words = rest.split(".")
    if which in fields:
        return list(range(len(classes))), [which, *words]
    if words and which not in known and which not in map(str, range(len(classes))):
        advice = check.suggestion(which, known)
        raise InputError(f"{path}: there is no class {check.shown(which)}; {advice}")
    field = words[0] if words else which
    advice = check.suggestion(field, fields)
    raise InputError(f"{path}: a class has no field {check.shown(field)}; {advice}")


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
    if isinstance(current, tuple) and len(words) == 1 and len(current) == len(names):
        node = names.one(words[0], path)
        return (*current[:node], value, *current[node + 1 :])
    if getattr(current, "shape", None) != (len(names),) * len(words):
        whole = path.rsplit(".", len(words))[0]
        raise InputError(f"{path}: {whole} has no such part; set {whole} as a whole")
    array = current.tolil() if is_sparse(current) else np.array(current)
    array[tuple(names.one(word, path) for word in words)] = check.numbers(value, path, (0,))
    return array
