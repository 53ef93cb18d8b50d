"""Measured times from one column of a CSV file."""

import itertools
import math
import re
from pathlib import Path

from fastqn import _checks as check
from fastqn._errors import InputError, located
from fastqn._formats.csv_rows import (
    NUMBER_PATTERN,
    TOP,
    Row,
    cell_at,
    decimal_mark,
    folded,
    is_remark,
    is_total,
    plain_number,
    read_rows,
    trimmed,
)
from fastqn._formats.text import read_text, warn

_MISSING = ("", "na", "nan", "n/a", "null", "none", "_")
_SUBTOTAL = re.compile(r"(.*_)?((sub)?total|average)|mean|median")
_STATISTICS = ("avg", "count", "min", "minimum", "max", "maximum", "sd", "std", "stdev", "std_dev")


def _find_column(top: list[Row], column: str | int | None) -> tuple[int, int, int]:
    """The position among the rows of the first row of values, the column's, and the rows' width."""
    if isinstance(column, str):
        for at, (_, cells) in enumerate(top):
            if folded(column) in (headings := [folded(cell) for cell in cells]):
                return at + 1, headings.index(folded(column)), len(trimmed(cells, 1))
        known = max(
            (row.cells for row in top), key=lambda cells: len(trimmed(cells, 1)), default=[]
        )
        raise InputError(f"has no column {check.shown(column)}; {check.suggestion(column, known)}")
    first = next(
        (at for at, row in enumerate(top) if any(map(NUMBER_PATTERN.fullmatch, row.cells))), None
    )
    if first is None:
        raise InputError("holds no numbers")
    # This is the header that pandas gives a series with no name.
    first += top[first].cells == ["", "0"] and len(top) > first + 1
    header, cells = top[first - 1].cells if first else [], top[first].cells
    # A first column with no heading is the index that pandas and R write.
    numeric = [
        at
        for at, cell in enumerate(cells)
        if NUMBER_PATTERN.fullmatch(cell) and (at or header[:1] != [""])
    ]
    # Whole numbers beside a column such as 00:02:30 or 2.5s may be only the rows' identifiers.
    with_digits = [cell for cell in cells[header[:1] == [""] :] if cell[:1].isdecimal()]
    unclear = len(numeric) != 1 or (cells[numeric[0]].isdecimal() and len(with_digits) > 1)
    if column is None and unclear:
        choices = ", ".join(filter(None, header)) or "a position, from 0"
        raise InputError(
            f"has several columns of numbers, or decimal commas; set column to {choices}"
        )
    return first, numeric[0] if column is None else column, len(trimmed(cells, 1))


def _is_summary(cells: list[str], ids_first: bool) -> bool:
    """Max is also a name, so such a word counts only in a column of numbered rows."""
    word = folded(cells[0])
    return is_total(word) or bool(_SUBTOTAL.fullmatch(word)) or (ids_first and word in _STATISTICS)


def read_samples(path: Path, column: str | int | None) -> list[float]:
    """`column` is a heading or a position. It is needed unless only one column holds numbers."""
    with located(f"samples: {path}: "):
        text = read_text(path)
        rows = read_rows(
            text, lambda cells: isinstance(column, str) and folded(column) in map(folded, cells)
        )
        top, mark, samples, skipped = list(itertools.islice(rows, TOP)), decimal_mark(text), [], 0
        (first, position, width), is_bare = _find_column(top, column), False
        ids_first = any(row.cells[0].isdecimal() for row in top[first : first + 1])
        for line, cells in itertools.chain(top[first:], rows):
            cell = cell_at(cells, position)
            labels = [each for at, each in enumerate(cells) if each and at != position]
            if (is_remark(cells) and width > 1) or _is_summary(cells, ids_first):
                continue
            with located(f"line {line}: "):
                if any(map(NUMBER_PATTERN.fullmatch, cells[width:])):
                    raise InputError(
                        "has more cells than the header; decimal commas need semicolons"
                    )
                if folded(cell) in _MISSING:
                    skipped += 1
                elif not NUMBER_PATTERN.fullmatch(cell) or cell.startswith("-"):
                    raise InputError(
                        f"{check.shown(cell)} is not a time; give a number of 0 or more, in the "
                        "model's unit"
                    )
                else:
                    samples.append(plain_number(cell, mark))
                    is_bare = width > 1 and not labels
        # A spreadsheet's sum often stands under its column with no label.
        if (
            is_bare
            and len(samples) > 2
            and math.isclose(samples[-1], sum(samples[:-1]), rel_tol=1e-3)
        ):
            samples.pop()
        if not samples:
            raise InputError("holds no times")
    if skipped:
        warn(f"{path}: {skipped} rows have no time, and are left out")
    return samples
