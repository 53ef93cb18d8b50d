"""Results as tables for people: plain text, a terminal or a notebook."""

import html
import io
import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from rich.console import Console

# Longer tables show this many rows and say how many they leave out.
MOST_ROWS = 24


class TextTable(NamedTuple):
    """A titled table of text. Its first `labels` columns are aligned left, the rest right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


def cell(value: object) -> str:
    """Format a value for a table. NaN gives an empty cell."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.6g}"
    if isinstance(value, tuple | list):
        return ", ".join(map(cell, value))
    return "none" if value is None else str(value)


def labels(values: Any) -> Any:
    """An axis's values as labels: numbers are left as they are, and anything else becomes text."""
    return np.array([cell(value) for value in values]) if values.dtype.kind == "O" else values


def write_blocks(console: "Console", blocks: Sequence[TextTable]) -> None:
    """Print tables to a Rich console.

    Every string is wrapped in `Text`, so that a name in brackets is not read as markup.
    """
    from rich import box
    from rich.table import Table
    from rich.text import Text

    # An unlimited width stops Rich from wrapping or truncating numbers to fit the window.
    console.size = (sys.maxsize, 25)
    for position, text_table in enumerate(blocks):
        table = Table(box=box.SIMPLE_HEAD, show_header=any(text_table.header), show_edge=False)
        for column, heading in enumerate(text_table.header):
            table.add_column(
                Text(heading), justify="left" if column < text_table.labels else "right"
            )
        for row in text_table.rows:
            table.add_row(*map(Text, row))
        console.print(Text(f"\n{text_table.title}" if position else text_table.title, style="bold"))
        console.print(table)


def as_text(blocks: Sequence[TextTable], warnings: Sequence[str]) -> str:
    from rich.console import Console

    buffer = io.StringIO()
    write_blocks(Console(file=buffer, force_jupyter=False, color_system=None), blocks)
    lines = [line.rstrip() for line in buffer.getvalue().splitlines()]
    if warnings:
        lines += ["", *(f"warning: {text}" for text in warnings)]
    return "\n".join(lines)


def as_html(blocks: Sequence[TextTable], warnings: Sequence[str]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in cells) + "</tr>"

    tables = (
        f"<table><caption>{html.escape(text_table.title)}</caption>"
        + (row("th", text_table.header) if any(text_table.header) else "")
        + "".join(row("td", cells) for cells in text_table.rows)
        + "</table>"
        for text_table in blocks
    )
    notes = (f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in warnings)
    # These CSS classes stop MathJax from treating dollar signs in a name as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join([*tables, *notes])}</div>'
