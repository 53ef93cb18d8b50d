"""The points of a sweep from a CSV file: a column for each dotted path."""

import itertools
import re
from pathlib import Path
from typing import Any

from fastqn import _checks as check
from fastqn._errors import InputError, located
from fastqn._formats.csv_rows import (
    MAYBE_THOUSANDS,
    NUMBER_PATTERN,
    TOP,
    number,
    read_rows,
    trimmed,
)
from fastqn._formats.text import read_text
from fastqn._formats.toml_json import parse_value
from fastqn._models.field_table import FieldTable
from fastqn._models.model import Model
from fastqn._models.network import Network


def read_points(path: Path, model: Model) -> dict[str, list[Any]]:
    """Read the file as a list of values for each dotted path in its header."""
    heads = model._field_names()
    fields = {*heads, *_names_within(model._rows)}
    spelt = model._names.as_spelt if isinstance(model, Network) else str

    def dotted(cell: str) -> str:
        """The path in a heading, whose words may be in any case, with spaces for underscores."""
        words = [word.strip() for word in cell.lstrip("# ").split(".")]
        folded = [word.lower().replace(" ", "_") for word in words]
        # After the first word, a word that could be either a field or the name of a node or class
        # is read as the name, provided that a field follows it.
        return ".".join(
            field
            if field in fields and not (at and is_name(word, folded[at + 1 :]))
            else spelt(word)
            for at, (word, field) in enumerate(zip(words, folded, strict=True))
        )

    def is_name(word: str, later: list[str]) -> bool:
        named = isinstance(model, Network) and model._names.has_name(spelt(word))
        return (named or word in model._class_names) and any(other in fields for other in later)

    def is_header(cells: list[str]) -> bool:
        return any(dotted(cell).split(".")[0] in heads for cell in cells)

    with located(f"{path}: "):
        rows = read_rows(text := read_text(path), is_header)
        for _, cells in itertools.islice(rows, TOP):
            if is_header(cells):
                break
            if all(NUMBER_PATTERN.fullmatch(cell) for cell in cells if cell):
                cells = []
                break
        else:
            cells = []
        if not cells:
            raise InputError(f"needs a header of dotted paths above its values, such as {heads[1]}")
        # A first column with no heading is the index that pandas and R write.
        skipped = int(not cells[0])
        columns: dict[str, list[Any]] = {dotted(cell): [] for cell in trimmed(cells[skipped:], 1)}
        if len(columns) != len(trimmed(cells[skipped:], 1)) or "" in columns:
            raise InputError("its header must name each column once")
        # Find the file's decimal mark. The other mark may be a thousands separator, so `_value`
        # refuses a number such as 1,000 as ambiguous.
        decimal_commas = ";" in text[:10_000] and re.search(r"\d,\d", text)
        lines, whole = [], {name: model._parameter(name).is_whole for name in columns}
        for line, cells in rows:
            lines.append(line)
            with located(f"line {line}: "):
                cells = trimmed(cells[skipped:], len(columns))
                if len(cells) != len(columns):
                    raise InputError(
                        f"has {len(cells)} cells where {len(columns)} are expected; "
                        "decimal commas need semicolons between the cells"
                    )
                for (name, column), cell in zip(columns.items(), cells, strict=True):
                    column.append(_value(name, cell, whole[name], "," if decimal_commas else "."))
        if not any(columns.values()):
            raise InputError("holds no points")
        for row in _extremes(columns):
            with located(f"line {lines[row]}: "):
                model.with_values({name: column[row] for name, column in columns.items()})
        return columns


def _names_within(rows: FieldTable) -> set[str]:
    return {*rows}.union(*(_names_within(row.parts) for row in rows.values()))


def _extremes(columns: dict[str, list[Any]]) -> list[int]:
    """The rows with each numeric column's minimum and maximum, which suffice to check its range."""
    numeric = [c for c in columns.values() if all(isinstance(x, int | float) for x in c)]
    return sorted({column.index(pick(column)) for column in numeric for pick in (min, max)})


def _value(path: str, cell: str, is_whole: bool, decimal_mark: str) -> Any:
    if not cell:
        raise InputError(f"{path} is empty; every point needs a value in each column")
    if MAYBE_THOUSANDS.fullmatch(cell) and (decimal_mark not in cell or is_whole):
        raise InputError(f"{check.shown(cell)} may have thousands or decimals; write it plainly")
    return number(cell) if NUMBER_PATTERN.fullmatch(cell) else parse_value(cell)
