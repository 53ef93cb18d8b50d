"""What a dotted path means: its row of the field table, and the nodes or classes that it selects.

This is the only module that reads the words of a path, since a node or a class may have any name,
that of a field included.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.failures import CLIENT_FIELDS, NODE_FIELDS, ORBIT_FIELDS
from fastqn._models.field_table import (
    CLASS_ROWS,
    NODE_ROWS,
    ORBIT_ROWS,
    PLAIN,
    Field,
    FieldTable,
    ValueType,
)
from fastqn._models.node_names import NodeNames
from fastqn._models.sharing import SHARING_FIELDS

QUEUE_FIELDS = ("service_rates", "split", "servers", *SHARING_FIELDS)


@dataclass(frozen=True, eq=False)
class Parameter:
    """A dotted path, such as `nodes.web.service_rates.1`, resolved.

    Its nodes and classes are looked up on demand, since other paths can add to them or rename them.

    Attributes:
        head: The model's own field: "nodes".
        words: The words after the head and the owner: ("service_rates", "1").
        owner: The node, group or class that is selected: "web". None stands for all of them.
        key: The network's field, with no choice of node, class or entry: "nodes.service_rates".
        field: The row of the field table for the value that the path sets.
    """

    path: str
    head: str
    words: tuple[str, ...]
    owner: str | None
    key: str
    field: Field

    @property
    def is_whole(self) -> bool:
        return self.field.type is ValueType.COUNT

    @property
    def may_be_zero(self) -> bool:
        """Whether it is an arrival rate, the one kind of rate that may be 0."""
        return self.field.array == "traffic.arrival_rate"

    @property
    def concerns_failures(self) -> bool:
        """Whether it is one of the fields for giving up, abandoning and timing out."""
        return bool({*self.key.split(".")[:2]} & {*CLIENT_FIELDS, *NODE_FIELDS, *ORBIT_FIELDS})

    @property
    def queue(self) -> int | None:
        """The one queue of each node that is selected, if the path ends in one."""
        by_queue = self.head == "nodes" and len(self.words) == 2 and self.words[0] in QUEUE_FIELDS
        return int(self.words[1]) if by_queue else None

    def nodes(self, names: NodeNames) -> Sequence[int]:
        """The positions of the nodes that are selected."""
        return range(len(names)) if self.owner is None else names.select(self.owner, self.path)

    def classes(self, names: Sequence[str]) -> Sequence[int]:
        """The positions of the classes that are selected."""
        if not names:
            raise InputError(f"{self.path}: the model has no classes")
        if self.owner is None:
            return range(len(names))
        for at, name in enumerate(names):
            if self.owner in (name, str(at)):
                return [at]
        advice = check.suggestion(self.owner, names)
        raise InputError(f"{self.path}: there is no class {check.shown(self.owner)}; {advice}")

    def require_within_bounds(self, values: Any) -> None:
        """Check numbers that will be written to the field's array with no model built."""
        if self.is_whole:
            check.counts(values, self.path, int(self.field.most), least=int(self.field.least))
        elif self.field.type is ValueType.RATE:
            check.rates(np.where(values == 0, 1, values) if self.may_be_zero else values, self.path)
        elif self.field.type is ValueType.NUMBER:
            check.within(values, self.path, self.field.least, self.field.most, (1,))
        else:
            check.probabilities(values, self.path, (1,))

    def precedence(self, names: NodeNames) -> tuple[bool, int, int]:
        """A key that sorts wider paths first, so that narrower ones override them.

        New names come last, because other paths use the old ones. So does the total arrival rate,
        because it scales the classes' rates that other paths set.
        """
        last = self.key in ("arrival_rate", "nodes.name", "classes.name")
        size = len(self.nodes(names)) if self.key.startswith("nodes.") else 0
        return last, len(self.words) + (self.owner is not None), -size

    def identity(self, names: NodeNames, class_names: Sequence[str]) -> Hashable:
        """A key that is the same for two spellings of one value, such as a name and a position."""
        if self.head != "nodes":
            owner = self.owner and self.classes(class_names)[0]
            return self.head, owner, *(_node_or_word(word, names) for word in self.words)
        if self.owner is None:
            return self.head, None, self.key, self.queue
        # Groups do not overlap, so their first member and their size tell them apart. For a count,
        # the first member stands for its group.
        nodes = self.nodes(names)
        size = None if self.key == "nodes.count" else len(nodes)
        return self.head, (nodes[0], size), self.key, self.queue

    def covers(self, other: "Parameter", names: NodeNames | None) -> bool:
        """Whether setting this path overwrites all that the other one sets."""
        if self.head != other.head or self.words != other.words[: len(self.words)]:
            return False
        if self.owner is None or self.owner == other.owner:
            return True
        if self.head != "nodes" or names is None:
            return False
        try:
            return bool(np.isin(other.nodes(names), self.nodes(names)).all())
        except InputError:
            # The node may exist only once another path has enlarged its group.
            return False


def _node_or_word(word: str, names: NodeNames) -> int | str:
    try:
        return names.one(word, "")
    except InputError:
        return word


def resolve(path: str, rows: FieldTable, class_names: Sequence[str]) -> Parameter:
    """Resolve a path in a model that has these rows of the field table and these classes."""
    head, *words = path.split(".")
    top, owner = rows.get(head, PLAIN), None
    if words and top.parts is NODE_ROWS:
        owner, words = _split_at_node_field(path, words)
    elif words and top.parts is CLASS_ROWS:
        owner, words = _split_at_class_field(path, class_names)
    elif words and words[0].isdecimal() and (top.network_key or "").startswith("nodes."):
        # A special case of a network lists such a field node by node.
        owner = words[0]
    field, keys = top, [top.network_key or head]
    for at, word in enumerate(words):
        # In `routing.rows` the last word is a topology's field; in `routing.rows.db` it is a node.
        if field.type is ValueType.PROBABILITY and len(words) - at > 1:
            break
        if word in field.parts:
            field = field.parts[word]
            keys.append(word)
        elif field.parts is ORBIT_ROWS:
            advice = check.suggestion(word, ORBIT_ROWS)
            raise InputError(f"{path}: orbit has no field {check.shown(word)}; {advice}")
        elif not word.isdecimal():
            keys.append(word)
            break
    return Parameter(path, head, tuple(words), owner, ".".join(keys), field)


def _split_at_node_field(path: str, words: list[str]) -> tuple[str | None, list[str]]:
    """The field is sought from the right, since a node's name may hold dots or be a field's."""
    at = max((index for index, word in enumerate(words) if word in NODE_ROWS), default=None)
    if at is None:
        word = next((word for word in reversed(words) if not word.isdecimal()), words[-1])
        advice = check.suggestion(word, NODE_ROWS)
        raise InputError(f"{path}: a node has no field {check.shown(word)}; {advice}")
    field, *rest = words[at:]
    by_queue = field in QUEUE_FIELDS and "".join(rest).isdecimal()
    in_table = NODE_ROWS[field].parts and all(map(str.isdecimal, rest[1:]))
    if rest and not (in_table or (by_queue and len(rest) == 1)):
        raise InputError(f'{path}: {field} has no part "{".".join(rest)}"')
    return ".".join(words[:at]) if at else None, words[at:]


def _split_at_class_field(path: str, names: Sequence[str]) -> tuple[str | None, list[str]]:
    """A class's field may be followed by nodes' names, so the known classes are tried first."""
    rest = path.partition(".")[2]
    for at, name in enumerate(names):
        for label in (name, str(at)):
            words = rest.removeprefix(f"{label}.").split(".")
            if rest.startswith(f"{label}.") and words[0] in CLASS_ROWS:
                return label, words
    first, *words = rest.split(".")
    if first in CLASS_ROWS:
        return None, [first, *words]
    known = first in names or first in map(str, range(len(names)))
    if not names or (words and not known):
        # `Parameter.classes` names the fault, unless another path supplies this class.
        return first, words
    field = words[0] if words else first
    advice = check.suggestion(field, CLASS_ROWS)
    raise InputError(f"{path}: a class has no field {check.shown(field)}; {advice}")


def in_order(parameters: Iterable[Parameter], names: NodeNames) -> list[Parameter]:
    """The order in which paths into one network are set, however they were listed."""
    return sorted(parameters, key=lambda parameter: parameter.precedence(names))


def refuse_repeats(
    parameters: Sequence[Parameter], names: NodeNames, class_names: Sequence[str]
) -> None:
    """Refuse two spellings of one value."""
    heads, spellings = [parameter.head for parameter in parameters], dict[Hashable, str]()
    for parameter in parameters:
        if heads.count(parameter.head) > 1 and parameter.words:
            other = spellings.setdefault(parameter.identity(names, class_names), parameter.path)
            if other != parameter.path:
                raise InputError(f"{other} and {parameter.path} set the same value; keep one")
