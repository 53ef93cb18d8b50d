"""The rows of a CSV file, however a spreadsheet or a script saved it."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from fastqn._errors import InputError

# How many rows at the top of a file are searched for titles and a header.
TOP = 20
NUMBER_PATTERN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*%?", re.ASCII)
MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]


def number(cell: str) -> float:
    """The value of a cell that matches NUMBER_PATTERN. A comma is read as a decimal mark."""
    return float(cell.replace(",", ".").rstrip("%")) / (100 if cell.endswith("%") else 1)


def trimmed(cells: list[str], least: int) -> list[str]:
    """Drop the empty cells with which spreadsheets pad a row, but keep at least `least` cells."""
    end = len(cells)
    while end > least and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment: it starts with "# ", or with "#" and has only one filled cell.

    A leading "#" is not enough. A lone "#" may be the corner cell of a labelled table, and a cell
    such as "#REF!" is a spreadsheet's error value, which should be reported rather than skipped.
    """
    return cells[0].startswith("# ") or (cells[0].startswith("#") and not any(cells[1:]))


def read_rows(text: str, is_header: Callable[[list[str]], bool]) -> Iterator[Row]:
    """Yield the rows, skipping blank ones and any comment that `is_header` does not accept.

    The delimiter is the one declared by a first line such as "sep=;". Otherwise it is the first of
    tab, semicolon and "|" that occurs in most of the sampled lines, or else a comma.
    """
    if declared := re.match(r"sep=(.)\n", text):
        text = text[declared.end() - 1 :]
    lines = [line for line in text[:100_000].split("\n", 5 * TOP)[: 5 * TOP] if line.strip()]
    # Sample the second half of the opening lines, since titles may lack the delimiter.
    later = lines[len(lines) // 2 :]
    common = (mark for mark in "\t;|" if 2 * sum(mark in line for line in later) > len(later))
    delimiter = declared[1] if declared else next(common, ",")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and (not _is_comment(cells) or is_header(cells)):
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None
