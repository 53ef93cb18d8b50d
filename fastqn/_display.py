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
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.6g}"
    if isinstance(value, tuple | list):
        return ", ".join(map(cell, value))
    return "none" if value is None else str(value)


def labels(values: Any) -> Any:
    """An axis's values as they are if numbers, and otherwise as text."""
    return np.array([cell(value) for value in values]) if values.dtype.kind == "O" else values


def write_blocks(console: "Console", blocks: Sequence[TextTable]) -> None:
    """Every string goes in as `Text`, so that a name in brackets is not read as markup."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    # Never fold or cut a number to fit the window.
    console.size = (sys.maxsize, 25)
    for position, block in enumerate(blocks):
        table = Table(box=box.SIMPLE_HEAD, show_header=any(block.header), show_edge=False)
        for column, heading in enumerate(block.header):
            table.add_column(Text(heading), justify="left" if column < block.labels else "right")
        for row in block.rows:
            table.add_row(*map(Text, row))
        console.print(Text(f"\n{block.title}" if position else block.title, style="bold"))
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
        f"<table><caption>{html.escape(block.title)}</caption>"
        + (row("th", block.header) if any(block.header) else "")
        + "".join(row("td", cells) for cells in block.rows)
        + "</table>"
        for block in blocks
    )
    notes = (f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in warnings)
    # The classes keep MathJax from reading dollar signs in a name.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join([*tables, *notes])}</div>'
