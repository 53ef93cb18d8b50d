"""The rows of a CSV file, however a spreadsheet or a script saved it."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from fastqn._errors import InputError

# Title rows, and a header, are looked for this far down.
TOP = 20
NUMBER_PATTERN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*%?", re.ASCII)


class Row(NamedTuple):
    line: int
    cells: list[str]


def number(cell: str) -> float:
    """A cell that matches NUMBER, whose comma is a decimal one."""
    return float(cell.replace(",", ".").rstrip("%")) / (100 if cell.endswith("%") else 1)


def trimmed(cells: list[str], least: int) -> list[str]:
    """Spreadsheets pad rows with empty cells."""
    end = len(cells)
    while end > least and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _is_comment(cells: list[str]) -> bool:
    """A mark alone may be a table's corner, and one before a word a spreadsheet's error."""
    return cells[0].startswith("# ") or (cells[0].startswith("#") and not any(cells[1:]))


def read_rows(text: str, is_header: Callable[[list[str]], bool]) -> Iterator[Row]:
    """The rows that are not blank, nor comments other than a header."""
    if declared := re.match(r"sep=(.)\n", text):
        text = text[declared.end() - 1 :]
    lines = [line for line in text[:100_000].split("\n", 5 * TOP)[: 5 * TOP] if line.strip()]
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
