"""The routes of a CSV file as they are read, and the checks of each node's sum."""

from array import array
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._formats.csv_rows import NUMBER_PATTERN, folded, number
from fastqn._formats.text import warn
from fastqn.kernels.arrays import Ints

# What a file may call the destination of those who leave, unless a node has that name.
_EXITS = ("exit", "exits", "out", "outside", "leave", "leaves", "depart", "sink", "end", "done")
NO_ROUTES = (
    "holds no routes; give a matrix, or from,to,probability rows, with commas, semicolons or tabs "
    "between the cells"
)


class NodeLookup(Protocol):
    """The nodes that a file's labels refer to."""

    def __len__(self) -> int: ...
    def as_spelt(self, word: str) -> str: ...
    def one(self, word: str | int, field: str) -> int: ...
    def quoted(self, node: int) -> str: ...
    def repeated_route(self, source: Ints, target: Ints) -> str: ...


def probability(cell: str, unit: float = 1.0) -> float:
    """A cell's value. `unit` is that of a cell with no percent sign."""
    if not NUMBER_PATTERN.fullmatch(cell):
        raise InputError(f"{check.shown(cell)} is not a number")
    # A probability needs no thousands separator, so a comma in it must be a decimal mark.
    chance = number(cell) * (1.0 if cell.endswith("%") else unit)
    if not 0 <= chance <= 1 + check.ROUNDING:
        raise InputError(f"{cell} is not a probability, from 0 to 1")
    return chance


class RouteTable:
    """Routes in compact arrays. The target `exit`, after the last node, stands for leaving."""

    def __init__(self, names: NodeLookup) -> None:
        self.names, self.exit = names, len(names)
        self._source, self._target, self._line = array("q"), array("q"), array("q")
        self._chance, self._notes = array("d"), list[str]()
        self.node, self.find = cache(self._node), cache(self._find)

    def _node(self, word: str) -> int:
        if word == str(len(self.names)):
            raise InputError(f"there is no node {word}; number the nodes from 0, or name them")
        try:
            return self.names.one(self.names.as_spelt(word), "")
        except InputError as error:
            # R writes a dot for a hyphen or a space in a column's name.
            for other in {word.replace(".", mark) for mark in "- "} - {word}:
                if (found := self.find(other)) is not None and not NUMBER_PATTERN.fullmatch(word):
                    return found
            raise error

    def _find(self, word: str) -> int | None:
        """The node of this name or position, or `exit`, or else None."""
        try:
            return self.node(word)
        except InputError:
            return self.exit if folded(word).partition("_")[0] in _EXITS else None

    def target(self, word: str) -> int:
        return self.node(word) if (found := self.find(word)) is None else found

    def add(self, line: int, source: int, target: int, chance: float) -> None:
        self._line.append(line)
        self._source.append(source)
        self._target.append(target)
        self._chance.append(chance)

    def note(self, text: str) -> None:
        """Keep a warning, for if this reading of the file is the one that is used."""
        self._notes.append(text)

    def reported(self, where: str) -> Any:
        """The `matrix`, once the warnings that were kept have been given."""
        matrix = self.matrix
        for text in self._notes[:3]:
            more = f" (and {len(self._notes) - 3:,} more like it)" if self._notes[3:] else ""
            warn(where + text + more)
        return matrix

    def __len__(self) -> int:
        return len(self._source)

    @cached_property
    def matrix(self) -> Any:
        """The sparse matrix. A row that is 1 but for its rounding is rescaled."""
        from scipy.sparse import csr_array

        source, target, chance, line = map(
            np.array, (self._source, self._target, self._chance, self._line)
        )
        order = np.lexsort((target, source))
        source, target, chance, line = source[order], target[order], chance[order], line[order]
        if (twice := np.flatnonzero((np.diff(source) == 0) & (np.diff(target) == 0))).size:
            pair = slice(twice[0], twice[0] + 2)
            leaves = target[twice[0]] == self.exit
            what = (
                "gives an exit twice; keep one"
                if leaves
                else self.names.repeated_route(source[pair], target[pair])
            )
            raise InputError(f"line {line[pair].max()}: {what}")
        total = np.bincount(source, chance, self.exit)
        stated = np.isin(np.arange(self.exit), source[target == self.exit])
        gap = np.abs(total - 1)
        for node in np.flatnonzero((gap > 1e-9) & (stated | (total > 0.97))).tolist():
            own = slice(*source.searchsorted([node, node + 1]))
            where = f"line {line[own].max()}: the routes from {self.names.quoted(node)}"
            added = f"{total[node]:.6g}"
            whole = stated[node] or total[node] > 1
            if (whole and gap[node] <= check.ROUNDING) or check.is_rounded_one(chance[own]):
                chance[own] /= total[node]
                if not whole:
                    self.note(
                        f"{where} sum to {added}, which is taken as 1; if some exit, give "
                        "that as a column or a destination"
                    )
            elif stated[node]:
                raise InputError(f"{where} sum to {added} with the exit; they must sum to 1")
            elif whole:
                raise InputError(
                    f"{where} sum to {added}; they may sum to at most 1 (the rest exits the "
                    "network)"
                )
        kept = target < self.exit
        return csr_array((chance[kept], (source[kept], target[kept])), shape=(self.exit,) * 2)
