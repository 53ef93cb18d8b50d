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
_TOTAL = re.compile(r"((grand|row|column|col)_?)?(totals?|sums?)|all|σ|∑")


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


def cell_at(cells: list[str], column: int) -> str:
    """A row that stops short of the column has an empty cell there."""
    return cells[column] if column < len(cells) else ""


def _is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment: it starts with "# ", or with "#" and has only one filled cell.

    A leading "#" is not enough. A lone "#" may be the corner cell of a labelled table, and a cell
    such as "#REF!" is a spreadsheet's error value, which should be reported rather than skipped.
    """
    return cells[0].startswith("# ") or (cells[0].startswith("#") and not any(cells[1:]))


def folded(word: str) -> str:
    """A heading in lower case, with underscores for its spaces, dots and hyphens."""
    return re.sub(r"[\s.-]+", "_", word.lstrip("# ").strip().rstrip(":.").lower())


def is_total(cell: str) -> bool:
    """Whether a cell heads a row or a column of totals."""
    return bool(_TOTAL.fullmatch(folded(cell)))


def is_remark(cells: list[str]) -> bool:
    """Whether a row is a title or a note: it has text in its first cell, and nothing else."""
    return bool(cells[0]) and not any(cells[1:]) and not NUMBER_PATTERN.fullmatch(cells[0])


def decimal_mark(text: str) -> str:
    """The file's decimal mark. The other mark may be a thousands separator."""
    return "," if _delimiter(text) != "," and re.search(r"\d,\d", text) else "."


def plain_number(cell: str, mark: str) -> float:
    """`number`, unless the cell might have a thousands separator, as 1,000 might."""
    if MAYBE_THOUSANDS.fullmatch(cell) and mark not in cell:
        raise InputError(f'"{cell}" may have thousands or decimals; write it plainly')
    return number(cell)


def _delimiter(text: str) -> str:
    """The delimiter that a first line such as "sep=;" declares, or that most lines have.

    Spaces count only between numbers, as `numpy.savetxt` writes them, and where no line has a
    comma.
    """
    if declared := re.match(r"sep=(.)\n", text):
        return declared[1]
    lines = [line for line in text[:100_000].split("\n", 5 * TOP)[: 5 * TOP] if line.strip()]
    lines = [line for line in lines if not line.startswith("# ")] or lines
    # Sample the second half of the opening lines, since titles may lack the delimiter.
    later = lines[len(lines) // 2 :]
    for mark in "\t;|":
        if 2 * sum(mark in line for line in later) > len(later):
            return mark
    words = [line.split() for line in later if "," not in line]
    spaced = sum(len(each) > 1 and bool(NUMBER_PATTERN.fullmatch(each[-1])) for each in words)
    return " " if len(words) == len(later) and 2 * spaced > len(later) else ","


def read_rows(
    text: str, is_header: Callable[[list[str]], bool], keep_empty: bool = False
) -> Iterator[Row]:
    """Yield the rows, skipping blank ones and any comment that `is_header` does not accept.

    With `keep_empty`, a row of several empty cells is kept. A row's line is the one that it starts
    on.
    """
    delimiter, line = _delimiter(text), 1
    text = re.sub(r"\Asep=.(?=\n)", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if delimiter == " " and cells[:1] == ["#"] and cells[1:]:
                cells = [f"# {cells[1]}", *cells[2:]]
            wanted = any(cells) or (keep_empty and len(cells) > 1 and delimiter != " ")
            if wanted and (not _is_comment(cells) or is_header(cells)):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line}: {error}") from None
