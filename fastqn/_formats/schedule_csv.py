"""A schedule from a CSV file: a column of times, a column for each dotted path, and any labels."""

import difflib
import itertools
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from fastqn._errors import InputError, located
from fastqn._formats.clock_times import seconds_since_midnight
from fastqn._formats.csv_rows import (
    NUMBER_PATTERN,
    TOP,
    Row,
    cell_at,
    decimal_mark,
    is_remark,
    is_total,
    plain_number,
    read_rows,
)
from fastqn._formats.text import read_text, warn

_TIME_HEADINGS = ("at", "time", "start", "start_time", "from", "interval", "t")


def _folded(word: str) -> str:
    return word.strip().lower().replace(" ", "_")


def _dotted(cell: str) -> str:
    """A heading as a path. Its first and last words may be in any case, and the rest are names."""
    words = cell.lstrip("# ").split(".")
    return ".".join(
        _folded(w) if at in (0, len(words) - 1) else w.strip() for at, w in enumerate(words)
    )


def _time_column(headings: list[str], rows: list[Row], paths: Collection[int]) -> int:
    others = [at for at in range(len(headings)) if at not in paths]
    named = [
        at
        for name in _TIME_HEADINGS
        for at in others
        if re.sub(r"_?\(.*", "", headings[at]) == name
    ]
    clocks = [at for at in others if seconds_since_midnight(cell_at(rows[0].cells, at)) is not None]
    if not (found := [at for at in named if at in clocks] or clocks or named):
        raise InputError('needs a column of times, headed "time" or "at"')
    return found[0]


def check_label(heading: str, cells: list[str], fields: Collection[str], path: object) -> None:
    """A column of numbers that sets nothing may be a misspelt path."""
    if heading and any(cells) and all(NUMBER_PATTERN.fullmatch(cell) for cell in cells if cell):
        if close := difflib.get_close_matches(_folded(heading.partition(".")[0]), fields, 1, 0.8):
            raise InputError(f'the model has no field "{heading}"; did you mean "{close[0]}"?')
        warn(f'{path}: the column "{heading}" is no field of the model, and sets nothing')


def read_schedule(path: Path, fields: Collection[str]) -> list[tuple[int, dict[str, Any]]]:
    """Each row's line and entry. `fields` are the model's own. An empty cell changes nothing."""

    def is_header(cells: list[str]) -> bool:
        return any(_dotted(cell).partition(".")[0] in fields for cell in cells)

    every = read_rows(text := read_text(path), is_header)
    header = next((cells for _, cells in itertools.islice(every, TOP) if is_header(cells)), None)
    if header is None or not (rows := list(every)):
        raise InputError("needs a header with a time and dotted paths, and rows below it")
    headings = [_dotted(cell) for cell in header]
    paths = {at: name for at, name in enumerate(headings) if name.partition(".")[0] in fields}
    if len(set(paths.values())) < len(paths):
        raise InputError("its header must name each column once")
    clock, mark = _time_column(headings, rows, paths), decimal_mark(text)
    for at in set(range(len(headings))) - {clock, *paths}:
        check_label(headings[at], [cell_at(row.cells, at) for row in rows], fields, path)

    def value(cell: str) -> Any:
        return plain_number(cell, mark) if NUMBER_PATTERN.fullmatch(cell) else cell

    entries = []
    for line, cells in rows:
        with located(f"line {line}: "):
            if any(cells[len(headings) :]):
                raise InputError("has more cells than the header; decimal commas need semicolons")
            cells += [""] * len(headings)
            first = cells[clock] or cells[0]
            remark = is_remark(cells) and seconds_since_midnight(cells[0]) is None
            if not (remark or is_total(first) or _folded(first).startswith(("total", "sum"))):
                values = {name: value(cells[at]) for at, name in paths.items() if cells[at]}
                entries.append((line, {"at": value(cells[clock]), "set": values}))
    return entries
