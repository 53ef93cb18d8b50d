"""Routing from rows that each give a source, a target and a probability."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from fastqn._errors import InputError
from fastqn._formats.csv_rows import (
    NUMBER_PATTERN,
    Row,
    cell_at,
    folded,
    is_remark,
    is_total,
    trimmed,
)
from fastqn._formats.route_table import NO_ROUTES, NodeLookup, RouteTable, probability

# The headings of the three columns, the likeliest first.
SOURCE_HEADINGS = ("from", "source", "src", "origin", "start", "var1", "u")
_HEADINGS = (
    SOURCE_HEADINGS,
    ("to", "target", "destination", "dest", "dst", "next", "end", "var2", "v"),
    (
        "probability",
        "prob",
        "p",
        "share",
        "fraction",
        "proportion",
        "chance",
        "percent",
        "percentage",
        "%",
        "weight",
        "value",
        "freq",
    ),
)
_FILLER = re.compile(r"_?\(.*\)|(^|_)(node|id|name|routing|transition)(?=_|$)|_%")


class ListColumns(NamedTuple):
    """The columns of the source, the target and the probability, and the last one's unit."""

    columns: list[int]
    width: int
    unit: float = 1.0


BARE_LIST = ListColumns([0, 1, 2], 3)


def _columns(cells: list[str]) -> list[int]:
    words = [_FILLER.sub("", folded(cell)).strip("_") for cell in cells]
    return [next((words.index(w) for w in known if w in words), -1) for known in _HEADINGS]


def lacks_probability(cells: list[str]) -> bool:
    """Whether a row heads sources and targets, but no probabilities."""
    source, target, chance = _columns(cells)
    return chance < 0 <= min(source, target)


def _position(cell: str) -> str:
    """NumPy and pandas may write a node's position as a float, such as 2.0e+00."""
    whole = re.fullmatch(r"\d+\.\d*(e\+\d\d)?", cell) and float(cell).is_integer()
    return str(int(float(cell))) if whole else cell


def list_layout(cells: list[str]) -> ListColumns | None:
    """The layout that a row gives as a header, if it is one."""
    columns = _columns(cells)
    if -1 in columns:
        return None
    return ListColumns(
        columns, len(cells), 0.01 if re.search("%|percent", cells[columns[2]].lower()) else 1.0
    )


def is_route(row: Row, layout: ListColumns) -> bool:
    cells = [row.cells[column] for column in layout.columns if column < len(row.cells)]
    return len(cells) == 3 and all(cells) and bool(NUMBER_PATTERN.fullmatch(cells[2]))


def read_list(rows: Iterable[Row], layout: ListColumns, names: NodeLookup) -> RouteTable:
    routes, (columns, width, unit) = RouteTable(names), layout
    for line, cells in rows:
        labels = [cell for cell in (cells[: max(columns[:2]) + 1]) if cell]
        # A remark is a phrase on its own. A lone word may be what is left of a route.
        if not any(cells) or (
            is_remark(cells) and " " in cells[0] and routes.find(cells[0]) is None
        ):
            continue
        if any(is_total(cell) and routes.find(cell) is None for cell in labels):
            continue
        unknown_header = layout is BARE_LIST and not (
            len(routes) or any(map(NUMBER_PATTERN.fullmatch, cells))
        )
        advice = "; a header must be from,to,probability or source,target,weight" * unknown_header
        try:
            if not max(columns) < len(trimmed(cells, width)) <= width:
                raise InputError(f"has {len(cells)} cells where {width} are expected")
            source, target, chance = (cells[column] for column in columns)
            after = columns[2] + 1
            if chance == "0" and after not in columns and cell_at(cells, after).isdecimal():
                raise InputError(
                    f"0,{cells[after]} may have a decimal comma; separate the cells by semicolons"
                )
            if routes.find(source) is None or routes.find(target) is None:
                source, target = _position(source), _position(target)
            routes.add(line, routes.node(source), routes.target(target), probability(chance, unit))
        except InputError as error:
            raise InputError(f"line {line}: {error}{advice}") from None
    if not len(routes):
        raise InputError(NO_ROUTES)
    return routes
