"""The names of a network's nodes, and which nodes a word in a path or a routing table selects."""

import bisect
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, groupby
from typing import Any, TypeAlias, overload

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._models.part import has_labels, is_pandas
from fastqn.kernels.arrays import Floats, Ints

Entry: TypeAlias = Sequence[float] | Floats | Mapping[str, float]


class NodeNames(Sequence[str]):
    """The nodes' names, generated on demand so that a large network stores no string per node.

    A node without a name is called by its position. The members of a group "edge" are called
    "edge-0", "edge-1", and so on.
    """

    def __init__(self, groups: Iterable[tuple[str | None, int]]) -> None:
        groups = list(groups)
        self._names = [name for name, _ in groups]
        self._starts = [0, *accumulate(count for _, count in groups)]
        self._named: dict[str, range] = {}
        for group, name in enumerate(self._names):
            if name in self._named:
                raise InputError(
                    f'nodes.{self._starts[group]}.name "{name}" is taken; '
                    "rename it, or give one entry a count"
                )
            if name is not None:
                self._named[name] = range(self._starts[group], self._starts[group + 1])
        for name, nodes in self._named.items():
            if self._member(name) is not None:
                raise InputError(f'nodes.{nodes[0]}.name "{name}" is taken by a group\'s member')

    def __len__(self) -> int:
        return self._starts[-1]

    @overload
    def __getitem__(self, node: int) -> str: ...
    @overload
    def __getitem__(self, node: slice) -> list[str]: ...
    def __getitem__(self, node: int | slice) -> str | list[str]:
        if isinstance(node, slice):
            return [self[position] for position in range(len(self))[node]]
        node = range(len(self))[node]
        group = bisect.bisect_right(self._starts, node) - 1
        name, first = self._names[group], self._starts[group]
        if name is None:
            return str(node)
        return name if self._starts[group + 1] == first + 1 else f"{name}-{node - first}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        shown = repr(self[:20])
        return shown if len(self) <= 20 else f"{shown[:-1]}, and {len(self) - 20:,} more]"

    def _member(self, name: str) -> int | None:
        """The position of the node that a name such as "edge-3" refers to in its group, if any."""
        stem, _, number = name.rpartition("-")
        group = self._named.get(stem, range(0))
        if len(group) > 1 and number.isdecimal() and int(number) < len(group):
            return group[int(number)]
        return None

    @property
    def group_sizes(self) -> list[int]:
        """The size of each group. Single nodes called "name-0", "name-1", ... form one."""
        stems = [
            self[first].rstrip("0123456789") or at for at, first in enumerate(self._starts[:-1])
        ]
        sizes = zip(stems, np.diff(self._starts).tolist(), strict=True)
        return [sum(size for _, size in run) for _, run in groupby(sizes, lambda each: each[0])]

    def has_name(self, word: str) -> bool:
        """Whether a node or a group has exactly this name."""
        return word in self._named

    def select(self, word: str | int, field: str) -> Sequence[int]:
        """The nodes that a position, a name or a group's name stands for."""
        word, where = str(word), _where(field)
        if word.lstrip("-").isdecimal():
            if not 0 <= int(word) < len(self):
                last = len(self) - 1
                raise InputError(f"{where}there is no node {word}; they run from 0 to {last}")
            return [int(word)]
        if word in self._named:
            return self._named[word]
        if (member := self._member(word)) is not None:
            return [member]
        # Changing a group's members one by one splits it into single nodes called "name-0",
        # "name-1", ... The group's name still selects them all.
        members = [
            nodes[0]
            for name, nodes in self._named.items()
            if name.startswith(f"{word}-") and name[len(word) + 1 :].isdecimal() and len(nodes) == 1
        ]
        if not members:
            advice = check.suggestion(word, self._named) if self._named else "use its position"
            raise InputError(f"{where}no node is named {check.shown(word)}; {advice}")
        return members

    def group(self, nodes: Sequence[int], field: str) -> int:
        """The index of the entry in the network's list of nodes that starts with these nodes.

        They must all belong to that one entry.
        """
        at = bisect.bisect_right(self._starts, nodes[0]) - 1
        if nodes[0] != self._starts[at] or nodes[-1] >= self._starts[at + 1]:
            raise InputError(
                f"{field} needs a whole group of like nodes; set a count before its members differ"
            )
        return at

    def one(self, word: str | int, field: str) -> int:
        """The single node that a position or a name stands for."""
        nodes = self.select(word, field)
        if len(nodes) > 1:
            raise InputError(
                f'{_where(field)}"{word}" is a group; name one node, as "{self[nodes[0]]}"'
            )
        return nodes[0]

    def as_spelt(self, word: str) -> str:
        """The model's spelling of a name that was written in another case or Unicode form.

        The word is returned unchanged unless it matches exactly one name.
        """
        stem, dash, number = word.rpartition("-")
        for start, end in ((word, ""), (stem, dash + number)):
            if start in self._named:
                break
            if len(known := self._folded.get(_fold(start), [])) == 1:
                return known[0] + end
        return word

    @cached_property
    def _folded(self) -> dict[str, list[str]]:
        spellings: dict[str, list[str]] = {}
        for name in self._named:
            spellings.setdefault(_fold(name), []).append(name)
        return spellings

    def quoted(self, node: int) -> str:
        """A node as a message refers to it."""
        name = self[node]
        return f"node {name}" if name.isdecimal() else f'node "{name}"'

    def repeated_route(self, source: Ints, target: Ints) -> str:
        """The end of a message about a route that is listed more than once."""
        pairs, counts = np.unique(source * len(self) + target, return_counts=True)
        start, end = map(self.quoted, divmod(int(pairs[counts.argmax()]), len(self)))
        return f"gives the route from {start} to {end} twice; keep one"


def _where(field: str) -> str:
    return f"{field}: " if field else ""


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def by_label(given: Any, field: str) -> Any:
    """Convert a labelled pandas Series to a dict, so that it is read by label, not by position.

    Any other value is returned unchanged.
    """
    if not is_pandas(given) or given.ndim != 1 or not has_labels(given.index):
        return given
    if not given.index.is_unique:
        raise InputError(f"{field} has a label twice; name each node once")
    return given.to_dict()


def clean_entry(given: Any, field: str) -> Entry | None:
    """Check an entry distribution as far as is possible without knowing the nodes."""
    if isinstance(given := by_label(given, field), Mapping):
        return check.by_name(given, field)
    return None if given is None else check.probabilities(given, field, (1,))


def entry_shares(given: Entry | None, field: str, names: NodeNames) -> Floats:
    """An entry distribution as one share per node. A group's share is divided evenly."""
    if given is None:
        return np.full(len(names), 1 / len(names))
    if isinstance(given, Mapping):
        named, given = given, np.zeros(len(names))
        for name, share in named.items():
            nodes = np.asarray(names.select(name, field))
            if given[nodes].any():
                raise InputError(f"{field}.{name} gives a node a second share; keep one")
            given[nodes] = share / nodes.size
    shares = check.shares(given, field, len(names), "node")
    return shares / float(shares.sum())
