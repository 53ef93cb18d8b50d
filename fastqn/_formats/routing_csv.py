"""Routing from a CSV file, whose layout is decided only on firm evidence.

A header decides it. With none, every layout is tried, and a file that two of them fit is refused.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from fastqn._errors import InputError, located
from fastqn._formats.csv_rows import (
    NUMBER_PATTERN,
    TOP,
    Row,
    folded,
    is_remark,
    number,
    read_rows,
    trimmed,
)
from fastqn._formats.route_lists import (
    BARE_LIST,
    SOURCE_HEADINGS,
    is_route,
    lacks_probability,
    list_layout,
    read_list,
)
from fastqn._formats.route_matrices import is_matrix_header, read_bare_matrix, read_headed_matrix
from fastqn._formats.route_table import NO_ROUTES, NodeLookup, RouteTable
from fastqn._formats.text import read_text

_OVER_SOURCES = [{heading} for heading in SOURCE_HEADINGS]
_AMBIGUOUS = (
    "could be {} or {}; add the header from,to,probability to a list, or label a matrix's rows and "
    "columns"
)


def read_routing(path: Path, names: NodeLookup) -> Any:
    """Read a CSV file's routes as a sparse matrix."""
    with located(where := f"routing: {path}: "):
        return _parse(read_text(path), names).reported(where)


def routing_of_frame(frame: Any, labelled_rows: bool, names: NodeLookup) -> Any:
    """Read routes from a DataFrame by way of CSV, so that its labels mean the same as in a file."""
    with located(where := "routing, as its to_csv writes it: "):
        # A pivot table has NaN where there is no route. Elsewhere NaN is a fault.
        missing = "" if frame.axes[-1].name and frame.index.name else "nan"
        text = frame.to_csv(index=labelled_rows, na_rep=missing, lineterminator="\n")
        return _parse(f"sep=,\n{text}", names).reported(where)


def _names_every_node(cells: list[str], names: NodeLookup) -> bool:
    found = map(RouteTable(names).find, [cells[0].removeprefix("# "), *cells[1:]])
    return len({*found} - {None, len(names)}) == len(names) > 1


def _parse(text: str, names: NodeLookup) -> RouteTable:
    rows = read_rows(
        text, lambda cells: bool(list_layout(cells)) or _names_every_node(cells, names), True
    )
    top, find = list(itertools.islice(rows, TOP)), RouteTable(names).find
    for at, row in enumerate(top):
        layout = list_layout(row.cells)
        if layout and find(row.cells[layout.columns[2]]) is None:
            # Sorting a sheet can leave routes above their header.
            above = [row for row in top[:at] if is_route(row, layout)]
            return read_list(itertools.chain(above, top[at + 1 :], rows), layout, names)
        if lacks_probability(row.cells) and all(find(cell) is None for cell in row.cells):
            raise InputError(
                f"line {row.line}: no column is headed probability; a list of routes needs one, "
                "with values from 0 to 1"
            )
    filled = [at for at, row in enumerate(top) if any(map(NUMBER_PATTERN.fullmatch, row.cells))]
    for at, row in enumerate(top[: filled[0] + 1] if filled else top):
        is_listed = (
            len(trimmed(row.cells, 3)) == 3
            and is_route(row, BARE_LIST)
            and find(row.cells[0]) is not None
        )
        if (
            not is_listed
            and is_matrix_header(row.cells, names)
            and (filled or not is_remark(row.cells))
        ):
            for line, cells in top[:at]:
                if not cells[0] and {*map(folded, filter(None, cells))} in _OVER_SOURCES:
                    raise InputError(
                        f"line {line}: says that the columns are sources; each row must be a "
                        "source, so transpose the matrix"
                    )
            return read_headed_matrix(row, [*top[at + 1 :], *rows], names)
    titles = [
        at for at, row in enumerate(top[: filled[0]] if filled else top) if is_remark(row.cells)
    ]
    below = top[titles[-1] + 1 :] if titles else top
    if not any(any(row.cells) for row in below):
        raise InputError(NO_ROUTES)
    return _without_header(below, rows, names)


def _looks_like_a_matrix(rows: list[Row]) -> bool:
    """Whether the rows could be a 3 × 3 matrix with one fault: a wrong sum, or a missing row."""
    cells = [trimmed(row.cells, 0) for row in rows if any(row.cells)]
    if not all(NUMBER_PATTERN.fullmatch(cell) for each in cells for cell in each):
        return False
    size = max if len(cells) == 3 else sum
    return len(cells) <= 3 and all(size(map(number, each)) <= 1 for each in cells)


def _without_header(top: list[Row], rest: Iterator[Row], names: NodeLookup) -> RouteTable:
    first, size = next(row.cells for row in top if any(row.cells)), len(names)
    numbers = [at for at, cell in enumerate(first) if NUMBER_PATTERN.fullmatch(cell)]
    could_be_list = len(trimmed(first, 3)) == 3
    if could_be_list and size > 3:
        return read_list(itertools.chain(top, rest), BARE_LIST, names)
    rows, width = [*top, *rest], numbers[-1] + 1 if numbers else 0
    bare = partial(read_bare_matrix, rows, names)
    named = bool(first[0]) and 0 not in numbers
    layouts: dict[str, Callable[[], RouteTable]] = {}
    if width <= size and not named:
        layouts["a matrix"] = partial(bare, False, False)
    if width <= size + 1 and (named or width > size):
        layouts["a matrix with labelled rows"] = partial(bare, True, False)
    if width > size and not named:
        layouts["a matrix with a column of exits"] = partial(bare, False, True)
    if width > size + 1:
        layouts["a matrix with labelled rows and exits"] = partial(bare, True, True)
    if numbers and all(first[at].isdecimal() for at in numbers) and len(numbers) >= size:
        header = next(row for row in top if any(row.cells))
        below = rows[rows.index(header) + 1 :]
        layouts["a matrix under a header"] = partial(read_headed_matrix, header, below, names)
    if could_be_list:
        listed = {"a list of routes": partial(read_list, rows, BARE_LIST, names)}
        layouts = listed | layouts if 1 not in numbers and first[1] else layouts | listed
    readings, problems = {}, []
    for layout, read in layouts.items():
        try:
            readings[layout] = (routes := read()), routes.matrix
        except InputError as error:
            problems.append(error)
    listing = readings.get("a list of routes")
    if listing and len(readings) > 1 and not listing[1].data.all():
        # Nobody lists a route that is never taken.
        del readings["a list of routes"]
    elif listing and len(readings) == 1 and size == 3 and _looks_like_a_matrix(rows):
        raise InputError(_AMBIGUOUS.format("a matrix", "a list of routes"))
    if len(readings) > 1:
        raise InputError(_AMBIGUOUS.format(*readings))
    if not readings:
        raise problems[0]
    return next(iter(readings.values()))[0]
