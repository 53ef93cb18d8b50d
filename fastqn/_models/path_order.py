"""What several dotted paths into one network mean together, whatever their order."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from fastqn._errors import InputError
from fastqn._models.class_paths import parse_class_path
from fastqn._models.node_names import NodeNames
from fastqn._models.node_paths import parse_node_path


def in_order(paths: Iterable[str], names: NodeNames) -> list[str]:
    """Wider paths first, so that narrower ones override them. New names and a total arrival rate
    come last: the other paths use the old names, and set the mix.
    """

    def rank(path: str) -> tuple[bool, int, int]:
        if not path.startswith("nodes."):
            return path == "arrival_rate" or path.endswith(".name"), path.count("."), 0
        nodes, field, queue, service_field = parse_node_path(path, names)
        depth = (nodes is not None) + (queue is not None or service_field is not None)
        return field == "name", depth, -len(names if nodes is None else nodes)

    return sorted(paths, key=rank)


def refuse_repeats(paths: Sequence[str], names: NodeNames, classes: Sequence[Any]) -> None:
    """Refuse two spellings of one value, such as a name and a position."""
    heads, spellings = [path.split(".")[0] for path in paths], dict[Hashable, str]()
    for path, head in zip(paths, heads, strict=True):
        if heads.count(head) > 1 and path != head:
            other = spellings.setdefault(_meaning(path, names, classes), path)
            if other != path:
                raise InputError(f"{other} and {path} set the same value; keep one")


def _meaning(path: str, names: NodeNames, classes: Sequence[Any]) -> Hashable:
    head, *words = path.split(".")
    if head == "nodes":
        nodes, field, *part = parse_node_path(path, names)
        if nodes is None:
            return head, None, field, *part
        # Groups do not overlap, so their first member and their size tell them apart. For a count,
        # the first member stands for its group.
        size = None if field == "count" else len(nodes)
        return head, (nodes[0], size), field, *part
    which = None
    if head == "classes":
        chosen, own = parse_class_path(path, classes)
        which, words = chosen[0] if len(own) < len(words) else None, own
    return head, which, *(_node_or_word(word, names) for word in words)


def _node_or_word(word: str, names: NodeNames) -> int | str:
    try:
        return names.one(word, "")
    except InputError:
        return word
