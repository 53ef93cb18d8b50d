"""Results as tables for people: plain text that fits 80 columns, or HTML for a notebook."""

import html
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastqn._numbers import cell, number_column

# Longer tables show at most this many rows, and say how many they leave out.
MOST_ROWS = 24
WIDTH, _GAP, _INDENT = 80, "  ", " "
# The labels of a row may take this many columns, and any one value this many.
_WIDEST_LABELS, _WIDEST_VALUE = 44, 34


class TextTable(NamedTuple):
    """A titled table of text. Its first `labels` columns are aligned left, the rest right.

    `left_out` counts what the table does not show, as in "10 more nodes".
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    left_out: str = ""

    @property
    def footer(self) -> list[str]:
        return [f"and {self.left_out}"] if self.left_out else []


def more(count: int, noun: str) -> str:
    """The `left_out` of a table, for this many of something."""
    plural = "" if count == 1 else "es" if noun.endswith("s") else "s"
    return f"{count:,} more {noun}{plural}" if count > 0 else ""


def table_of(
    title: str, columns: Mapping[str, Sequence[Any]], labels: int, left_out: str = ""
) -> TextTable:
    """A table from columns of values, each of which is written in one style."""
    cells = [number_column(values) for values in columns.values()]
    return TextTable(title, list(columns), list(zip(*cells, strict=True)), labels, left_out)


def spread_rows(size: int, most: int = MOST_ROWS) -> list[int]:
    """Evenly spaced rows of a long table, the first and last included."""
    rows: list[int] = np.unique(np.linspace(0, size - 1, most).round().astype(np.int64)).tolist()
    return rows


def labels(values: Any) -> Any:
    """An axis's values as labels: numbers are left as they are, and anything else becomes text."""
    return np.array([cell(value) for value in values]) if values.dtype.kind == "O" else values


def _width(text: str) -> int:
    from rich.cells import cell_len

    return len(text) if text.isascii() else cell_len(text)


def _fold(text: str, width: int) -> list[str]:
    """The text in lines of at most this width, broken after a space, an underscore or a dot."""
    from rich.cells import chop_cells

    lines = [""]
    for word in re.findall(r".+?(?:[ _]|\.(?!\d)|$)", text):
        for piece in chop_cells(word, width) if _width(word.rstrip()) > width else [word]:
            fits = _width(lines[-1] + piece.rstrip()) <= width
            lines[-1:] = [lines[-1] + piece] if fits else [lines[-1], piece]
    return [line.rstrip() for line in lines if line.strip()] or [""]


def _parts(widths: list[int], labels: int) -> list[list[int]]:
    """The columns of each part of a table that is too wide. Every part repeats the labels."""
    parts = [list(range(labels))]
    for column in range(labels, len(widths)):
        taken = len(_INDENT) + sum(widths[each] + len(_GAP) for each in parts[-1])
        if taken + widths[column] > WIDTH and len(parts[-1]) > labels:
            parts.append(list(range(labels)))
        parts[-1].append(column)
    return parts


def _column_widths(table: TextTable) -> list[int]:
    """Headings are folded if that lets the table fit in fewer parts, or spares its labels."""
    options = []
    for folds in False, True:
        widths = []
        for column, heading in enumerate(table.header):
            words = re.split(r"(?<=[ _.])", heading) if folds else [heading]
            widths.append(max(map(_width, [*words, *(row[column] for row in table.rows), " "])))
        own = widths[: table.labels]
        while sum(own) + len(_GAP) * len(own) > _WIDEST_LABELS and max(own) > 4:
            own[own.index(max(own))] -= 1
        room = max(WIDTH - len(_INDENT) - sum(own) - len(_GAP) * len(own), 8)
        widest = room if len(widths) == table.labels + 1 else min(_WIDEST_VALUE, room)
        fitted = own + [min(width, widest) for width in widths[table.labels :]]
        narrowed = sum(widths[: table.labels]) - sum(own)
        options.append((len(_parts(fitted, table.labels)), narrowed, folds, fitted))
    return min(options)[-1]


def _lines(table: TextTable) -> Iterator[str]:
    widths = _column_widths(table)

    def lines(row: Sequence[str], columns: list[int], at_foot: bool = False) -> Iterator[str]:
        folded = [_fold(row[column], widths[column]) for column in columns]
        height = max(map(len, folded))
        for level in range(height):
            cells = []
            for column, own in zip(columns, folded, strict=True):
                blank = [""] * (height - len(own))
                text = (blank + own if at_foot else own + blank)[level]
                pad = " " * (widths[column] - _width(text))
                cells.append(text + pad if column < table.labels else pad + text)
            yield (_INDENT + _GAP.join(cells)).rstrip()

    for number, columns in enumerate(_parts(widths, table.labels)):
        if number:
            yield ""
        if any(table.header):
            yield from lines(table.header, columns, at_foot=True)
            yield _INDENT + _GAP.join("-" * widths[column] for column in columns)
        for row in table.rows:
            yield from lines(row, columns)
    for footer in table.footer:
        yield from textwrap.wrap(footer, WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT)


def _title(table: TextTable) -> str:
    return "\n".join(textwrap.wrap(table.title, WIDTH, break_on_hyphens=False))


def as_text(blocks: Sequence[TextTable], warnings: Sequence[str] = (), bold: bool = False) -> str:
    """With `bold`, the titles have a terminal's codes for bold type."""
    start, end = ("\x1b[1m", "\x1b[0m") if bold else ("", "")
    tables = ["\n".join([start + _title(table) + end, *_lines(table)]) for table in blocks]
    notes = "\n".join(
        textwrap.fill(f"warning: {text}", WIDTH, break_on_hyphens=False) for text in warnings
    )
    return "\n\n".join([*tables, notes] if notes else tables)


def as_html(blocks: Sequence[TextTable], warnings: Sequence[str] = ()) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in cells) + "</tr>"

    tables = (
        f"<table><caption>{html.escape(table.title)}</caption>"
        + (row("th", table.header) if any(table.header) else "")
        + "".join(row("td", cells) for cells in [*table.rows, *[table.footer] * bool(table.footer)])
        + "</table>"
        for table in blocks
    )
    notes = (f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in warnings)
    # These CSS classes stop MathJax from treating dollar signs in a name as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join([*tables, *notes])}</div>'
