"""Routing from a CSV file: a matrix, with or without labels, or `from,to,probability` rows."""

import itertools
import re
from array import array
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError, located
from fastqn._formats.csv_rows import NUMBER_PATTERN, TOP, Row, number, read_rows, trimmed
from fastqn._formats.text import read_text
from fastqn.kernels.arrays import Ints

_COLUMNS = ("from", "to", "probability")
_TARGETS_FIRST = re.compile(r"\W*(to|target|destination)\b", re.IGNORECASE)
_NO_ROUTES = (
    "holds no routes; give a matrix, or from,to,probability rows, with commas, semicolons or tabs "
    "between the cells"
)


class NodeLookup(Protocol):
    """The nodes that a file's labels refer to."""

    def __len__(self) -> int: ...
    def __contains__(self, name: object) -> bool: ...
    def as_spelt(self, word: str) -> str: ...
    def one(self, word: str | int, field: str) -> int: ...
    def quoted(self, node: int) -> str: ...
    def repeated_route(self, source: Ints, target: Ints) -> str: ...


class _Routes:
    """Routes as they are read, in compact arrays."""

    def __init__(self, names: NodeLookup) -> None:
        self._names = names
        self._source, self._target, self._chance = array("q"), array("q"), array("d")
        self.node = cache(self._node)

    def _node(self, word: str) -> int:
        if word == str(len(self._names)):
            raise InputError(f"there is no node {word}; number the nodes from 0, or name them")
        return self._names.one(self._names.as_spelt(word), "")

    def add(self, source: int, target: int, cell: str) -> None:
        if not NUMBER_PATTERN.fullmatch(cell):
            raise InputError(f"{check.shown(cell)} is not a number")
        # A probability needs no thousands separator, so a comma in it must be a decimal mark.
        chance = number(cell)
        if not 0 <= chance <= 1 + check.ROUNDING:
            raise InputError(f"{cell} is not a probability, from 0 to 1")
        self._source.append(source)
        self._target.append(target)
        self._chance.append(chance)

    def matrix(self, listed: bool = False) -> Any:
        from scipy.sparse import csr_array

        if listed and not self._source:
            raise InputError(_NO_ROUTES)
        source, target = np.array(self._source), np.array(self._target)
        matrix = csr_array(
            (np.array(self._chance), (source, target)), shape=(len(self._names),) * 2
        )
        if matrix.nnz < source.size:
            raise InputError(self._names.repeated_route(source, target))
        return matrix


def read_routing(path: Path, names: NodeLookup) -> Any:
    """Read a CSV file's routes as a sparse matrix."""
    with located(f"routing: {path}: "):
        return _parse(read_text(path), names)


def routing_of_frame(frame: Any, labelled_rows: bool, names: NodeLookup) -> Any:
    """Read routes from a DataFrame by way of CSV, so that its labels mean the same as in a file."""
    with located("routing, as its to_csv writes it: "):
        text = frame.to_csv(index=labelled_rows, na_rep="nan", lineterminator="\n")
        return _parse(f"sep=,\n{text}", names)


def _parse(text: str, names: NodeLookup) -> Any:
    rows = read_rows(text, lambda cells: _is_header(cells) or _names_every_node(cells, names))
    top = list(itertools.islice(rows, TOP))
    for at, row in enumerate(top):
        if _is_header(row.cells):
            header = _header(row.cells)
            columns = [header.index(name) for name in _COLUMNS]
            # Sorting a sheet can leave routes above their header.
            above = [row for row in top[:at] if _is_route(row, columns)]
            listed = itertools.chain(above, top[at + 1 :], rows)
            return _edge_list(listed, columns, len(header), names, headed=True)
    top = list(itertools.dropwhile(_is_title, top))
    if not top:
        raise InputError(_NO_ROUTES)
    return _without_header(top, rows, names)


def _labels(cells: list[str], size: int) -> list[str]:
    """A matrix's column labels, without the "# " that NumPy's `savetxt` puts before a header."""
    return trimmed([cells[0].removeprefix("# "), *cells[1:]], size)[-size:]


def _names_every_node(cells: list[str], names: NodeLookup) -> bool:
    try:
        nodes = set(map(_Routes(names).node, _labels(cells, len(names))))
    except InputError:
        return False
    return len(nodes) == len(names) > 1


def _header(cells: list[str]) -> list[str]:
    return [cell.lstrip("# ").lower() for cell in cells]


def _is_header(cells: list[str]) -> bool:
    return set(_COLUMNS) <= set(_header(cells))


def _is_route(row: Row, columns: list[int]) -> bool:
    cells = [row.cells[column] for column in columns if column < len(row.cells)]
    return len(cells) == 3 and all(cells) and bool(NUMBER_PATTERN.fullmatch(cells[2]))


def _is_title(row: Row) -> bool:
    return not any(row.cells[1:]) and not NUMBER_PATTERN.fullmatch(row.cells[0])


def _without_header(top: list[Row], rest: Iterator[Row], names: NodeLookup) -> Any:
    """Parse a file that has no from,to,probability header.

    It is a matrix unless it has three columns, in which case it may be a list of routes. With at
    most three nodes it could be either, so both readings are tried and an ambiguous file is
    refused.
    """
    rows: Iterable[Row] = itertools.chain(top, rest)
    if len(trimmed(top[0].cells, 3)) != 3:
        return _matrix(list(rows), names)
    if len(names) > 3 or (_header(top[0].cells)[:2] == ["from", "to"] and "to" not in names):
        return _edge_list(rows, [0, 1, 2], 3, names)
    rows, readings, problem = list(rows), [], None
    for as_matrix in (True, False):
        try:
            found = (
                _matrix(list(rows), names) if as_matrix else _edge_list(rows, [0, 1, 2], 3, names)
            )
            readings.append(found)
        except InputError as error:
            problem = problem or error
    if len(readings) == 2 and readings[1].data.all():
        raise InputError(
            "could be a matrix or a list of routes; add the header from,to,probability to a list, "
            "or label a matrix's rows and columns"
        )
    if problem and not readings:
        raise problem
    return readings[0]


def _edge_list(
    rows: Iterable[Row], columns: list[int], width: int, names: NodeLookup, headed: bool = False
) -> Any:
    routes = _Routes(names)
    for position, (line, cells) in enumerate(rows):
        unknown_header = not (headed or position or any(map(NUMBER_PATTERN.fullmatch, cells)))
        advice = "; a header must be from,to,probability" if unknown_header else ""
        try:
            if not max(columns) < len(trimmed(cells, width)) <= width:
                raise InputError(f"has {len(cells)} cells where {width} are expected")
            source, target, chance = (cells[column] for column in columns)
            after = columns[2] + 1
            if chance == "0" and after not in columns and "".join(cells[after:][:1]).isdecimal():
                raise InputError(
                    f"0,{cells[after]} may have a decimal comma; separate the cells by semicolons"
                )
            routes.add(routes.node(source), routes.node(target), chance)
        except InputError as error:
            raise InputError(f"line {line}: {error}{advice}") from None
    return routes.matrix(listed=True)


def _matrix(rows: list[Row], names: NodeLookup) -> Any:
    """Parse a matrix, whose optional labels are nodes' names or positions.

    If the rows are labelled, an empty cell counts as 0.
    """
    routes, size = _Routes(names), len(names)
    targets: list[int] = list(range(size))
    if headed := len(rows) == size + 1:
        line, cells = rows.pop(0)
        with located(f"line {line}, read as the header of a matrix of {size} nodes: "):
            if len(trimmed(cells, size)) > size and _TARGETS_FIRST.match(cells[0]):
                raise InputError(
                    f"{check.shown(cells[0])} says that rows are targets; each row must be a "
                    "source, so transpose the matrix"
                )
            targets = [routes.node(label) for label in _labels(cells, size)]
            if len(set(targets)) != size:
                raise InputError("it must name each node once")
    if (count := len(rows) - (not headed and not rows[0].cells[0])) != size:
        raise InputError(
            f"has {count} rows; a matrix needs one for each of {size} nodes, and a list of "
            "routes needs the header from,to,probability"
        )
    widths = [len(trimmed(cells, size)) for _, cells in rows]
    labelled = max(widths) > size or (headed and len(trimmed(cells, size)) > size)
    sources = set()
    for position, (line, cells) in enumerate(rows):
        with located(f"line {line}: "):
            cells = trimmed(cells, size + labelled)
            if len(cells) != size + labelled:
                raise InputError(f"has {len(cells)} cells where {size + labelled} are expected")
            source = routes.node(cells[0]) if labelled else targets[position]
            if source != position and not headed:
                raise InputError("rows are out of the nodes' order, so label the columns too")
            if source in sources:
                raise InputError(f"repeats the row of {names.quoted(source)}")
            sources.add(source)
            for target, cell in zip(targets, cells[labelled:], strict=True):
                if cell != "0" and (cell or not labelled):
                    routes.add(source, target, cell)
    return routes.matrix()
