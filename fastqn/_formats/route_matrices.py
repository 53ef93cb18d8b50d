"""Routing from a matrix, with or without labels. Each row is a source."""

import re
from collections.abc import Callable

from fastqn import _checks as check
from fastqn._errors import InputError, located
from fastqn._formats.csv_rows import (
    NUMBER_PATTERN,
    Row,
    cell_at,
    folded,
    is_remark,
    is_total,
    number,
    trimmed,
)
from fastqn._formats.route_lists import SOURCE_HEADINGS
from fastqn._formats.route_table import NO_ROUTES, NodeLookup, RouteTable, probability

_TARGETS_FIRST = re.compile(r"\W*(to|target|destination)\b", re.IGNORECASE)
# The names that R gives to columns that have none.
_NUMBERED = re.compile(r"(?:V|X|Column ?)(\d+)")
# In a labelled matrix, these stand for 0.
_EMPTY = ("", "NA", "-", "–", "—")
# Columns that are not targets.
_TOTAL, _REMARK = -1, -2


def _add_row(routes: RouteTable, row: Row, source: int, targets: list[int], labelled: bool) -> None:
    """`row` has a cell for each target. Without labels, only a row may be empty, not a cell."""
    added, stated = 0.0, None
    for target, cell in zip(targets, row.cells, strict=True):
        if target == _REMARK or (cell in _EMPTY and (labelled or not any(row.cells))):
            continue
        if target == _TOTAL:
            stated = cell
        elif cell != "0" or target == routes.exit:
            routes.add(row.line, source, target, chance := probability(cell))
            added += chance
    if stated and NUMBER_PATTERN.fullmatch(stated) and abs(number(stated) - added) > 0.025:
        raise InputError(f"the total is {stated}, but the row's cells add up to {added:.6g}")


def _without_remarks(cells: list[str], width: int) -> list[str]:
    """Drop any text to the right of a row's `width` cells."""
    return (
        cells[:width]
        if not any(map(NUMBER_PATTERN.fullmatch, cells[width:]))
        else trimmed(cells, width)
    )


def read_bare_matrix(rows: list[Row], names: NodeLookup, labelled: bool, exits: bool) -> RouteTable:
    """A matrix with no header. It may have a first column of labels, and a last one of exits."""
    routes, size = RouteTable(names), len(names)
    filled = [row for row in rows if any(row.cells) and not _is_aside(row, routes)]
    if len(filled) < size and not labelled:
        # An empty row is a node with no routes, if only one way of counting them gives a matrix.
        rows = [row for row in rows if not _is_aside(row, routes)]
        first, last = rows.index(filled[0]), rows.index(filled[-1])
        if len(starts := range(max(last + 1 - size, 0), min(first, len(rows) - size) + 1)) == 1:
            filled = rows[starts[0] :][:size]
    if len(filled) != size:
        raise InputError(
            f"has {len(filled)} rows; a matrix needs one for each of {size} nodes, and a list of "
            "routes needs the header from,to,probability"
        )
    width = size + labelled + exits
    for position, (line, cells) in enumerate(filled):
        with located(f"line {line}: "):
            if len(cells := _without_remarks(cells, width)) != width:
                raise InputError(f"has {len(cells)} cells where {width} are expected")
            if labelled and routes.node(cells[0]) != position:
                raise InputError("rows are out of the nodes' order, so label the columns too")
            _add_row(
                routes, Row(line, cells[labelled:]), position, [*range(size + exits)], labelled
            )
    return routes


def _is_aside(row: Row, routes: RouteTable) -> bool:
    """Whether a row is a remark, or holds totals."""
    return (is_remark(row.cells) or is_total(row.cells[0])) and routes.find(row.cells[0]) is None


def _numbering(labels: list[str], routes: RouteTable, zero_based: bool) -> Callable[[str], str]:
    """What turns a label into a node's name or position, given all the labels of one side.

    Numbers count from 1 if they are 1 to the number of nodes, as R's are. Where some are left out,
    the table must be `zero_based`, which a label 0 shows.
    """

    def bare(label: str) -> str:
        found = _NUMBERED.fullmatch(label)
        return found[1] if found and routes.find(label) is None else label

    numbers = sorted(int(each) for each in map(bare, labels) if each.isdecimal())
    if numbers == [*range(1, routes.exit + 1)]:
        return lambda label: str(int(bare(label)) - 1) if bare(label).isdecimal() else label
    if numbers and numbers[0] and len(numbers) == len(labels) and not zero_based:
        raise InputError(
            "the nodes' numbers could count from 0 or from 1; give them all, or use their names"
        )
    return bare


def _targets(header: list[str], body: list[Row], routes: RouteTable, zero_based: bool) -> list[int]:
    """What each column holds. An unknown heading over numbers may be a misspelt node."""
    label = _numbering([cell for cell in header if cell], routes, zero_based)
    found = [routes.find(label(cell)) if cell else None for cell in header]
    complete, targets = len({*found} - {None, routes.exit}) == routes.exit, []
    for column, (cell, target) in enumerate(zip(header, found, strict=True)):
        cells = [cell_at(row.cells, column) for row in body]
        numeric = any(map(NUMBER_PATTERN.fullmatch, cells))
        if target is None and numeric and not is_total(cell):
            if not complete or not cell:
                routes.node(cell or f"column {column + 1}")
            routes.note(f"the column {check.shown(cell)} is no node, and is not used")
        targets.append(target if target is not None else _TOTAL if is_total(cell) else _REMARK)
    if len(known := [each for each in targets if each >= 0]) > len(set(known)) or not known:
        raise InputError("it must name each node once")
    return targets


def _with_labels_first(rows: list[Row], routes: RouteTable) -> list[Row]:
    """The header and the other rows, with the column that names the sources at the front."""
    body = [row.cells for row in rows[1:] if sum(map(bool, row.cells)) > 1]

    def holds_names(column: int) -> bool:
        cells = [cell_at(each, column) for each in body]
        named = [cell for cell in cells if cell and not is_total(cell)]
        return bool(named) and not any(
            NUMBER_PATTERN.fullmatch(cell) or routes.find(cell) is None for cell in named
        )

    def heads_sources(column: int) -> bool:
        return folded(rows[0].cells[column]) in SOURCE_HEADINGS or holds_names(column)

    free = (at for at, cell in enumerate(rows[0].cells) if not _is_target(cell, routes))
    if not (at := next(filter(heads_sources, free), 0)) or holds_names(0):
        return rows
    padded = (Row(line, cells + [""] * (at + 1 - len(cells))) for line, cells in rows)
    return [Row(line, [cells[at], *cells[:at], *cells[at + 1 :]]) for line, cells in padded]


def read_headed_matrix(header: Row, rows: list[Row], names: NodeLookup) -> RouteTable:
    """A matrix under a header. If its rows are labelled, empty rows and columns may be left out."""
    routes, size = RouteTable(names), len(names)
    header, *rows = _with_labels_first([header, *rows], routes)
    headings = trimmed([header.cells[0].removeprefix("# "), *header.cells[1:]], 1)
    # A second line of the header names the rows, as pandas writes a table with both axes named.
    names_rows = bool(rows) and is_remark(rows[0].cells) and routes.find(rows[0].cells[0]) is None
    body = [row for row in rows if any(row.cells) and not _is_aside(row, routes)]
    if not body:
        raise InputError(NO_ROUTES)
    # R's `write.table` gives the column of labels no heading at all.
    has_corner = not _is_target(headings[0], routes)
    longer = all(len(row.cells) > len(headings) for row in body) and any(
        any(map(NUMBER_PATTERN.fullmatch, row.cells[len(headings) :])) for row in body
    )
    named = any(row.cells[0] and not NUMBER_PATTERN.fullmatch(row.cells[0]) for row in body)
    labelled = has_corner or longer or named
    row_labels = [row.cells[0] for row in body if labelled]
    zero_based = "0" in [*headings, *row_labels]
    with located(f"line {header.line}, read as the header of a matrix of {size} nodes: "):
        if has_corner and _TARGETS_FIRST.match(headings[0]) and not names_rows:
            raise InputError(
                f"{check.shown(headings[0])} says that rows are targets; each row must be a "
                "source, so transpose the matrix"
            )
        values = [Row(line, cells[labelled:]) for line, cells in body]
        targets = _targets(headings[has_corner:], values, routes, zero_based)
    order = [each for each in targets if 0 <= each < size]
    label = _numbering(row_labels, routes, zero_based)
    if not labelled and not len(body) == len(order) == size:
        raise InputError(
            f"has {len(body)} rows under {len(order)} nodes; give a row and a column for each of "
            f"{size} nodes, or label the rows"
        )
    sources = set()
    by_order = any(_NUMBERED.fullmatch(cell) and routes.find(cell) is None for cell in headings)
    for position, (row, (line, cells)) in enumerate(zip(body, values, strict=True)):
        with located(f"line {line}: "):
            source = routes.target(label(row.cells[0])) if labelled else order[position]
            cells = _without_remarks(cells, len(targets))
            missing = targets[len(cells) :]
            if len(cells) > len(targets) or any(each >= 0 for each in missing):
                raise InputError(
                    f"has {len(row.cells)} cells where {len(targets) + labelled} are expected"
                )
            if source == routes.exit:
                continue
            if by_order and source != position:
                raise InputError("rows are out of the nodes' order, so label the columns too")
            if source in sources:
                raise InputError(f"repeats the row of {names.quoted(source)}")
            sources.add(source)
            _add_row(routes, Row(line, cells + [""] * len(missing)), source, targets, labelled)
    return routes


def _is_target(cell: str, routes: RouteTable) -> bool:
    return bool(cell) and (
        routes.find(cell) is not None or bool(_NUMBERED.fullmatch(cell)) or cell.isdecimal()
    )


def is_matrix_header(cells: list[str], names: NodeLookup) -> bool:
    """Whether a row has a target's name after its first cell, and no number but a position."""
    routes = RouteTable(names)
    if any(NUMBER_PATTERN.fullmatch(cell) and not cell.isdecimal() for cell in cells):
        return False
    named = [cell for cell in cells[len(names) > 1 :] if _is_target(cell, routes)]
    if any(not cell.isdecimal() for cell in named):
        return True
    # Positions are a header only after a corner that is no node.
    return (
        bool(named)
        and not _is_target(cells[0].removeprefix("# "), routes)
        and len(set(named)) == len(named)
    )
