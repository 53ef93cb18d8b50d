"""The points of a sweep from a CSV file: a column for each dotted path, and any labels."""

import itertools
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from fastqn._errors import InputError, located
from fastqn._formats.csv_rows import (
    NUMBER_PATTERN,
    TOP,
    Row,
    decimal_mark,
    is_remark,
    is_total,
    plain_number,
    read_rows,
    trimmed,
)
from fastqn._formats.text import read_text
from fastqn._formats.toml_json import parse_value
from fastqn._models.field_table import FieldTable
from fastqn._models.model import Model
from fastqn._models.network import Network
from fastqn._models.sharing import NoRoomError
from fastqn.sweeps.points import is_path

_UNNAMED, _MOST_CHECKED = "label", 100
# A label such as 007 or 09.30 would not survive as a number.
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?")


def read_points(path: Path, model: Model) -> dict[str, list[Any]]:
    """Read the file as a list of values for each dotted path or label in its header."""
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
        headings = [
            dotted(cell) if is_path(dotted(cell), model) else cell for cell in trimmed(cells, 1)
        ]
        return _columns(model, [headings[0] or _UNNAMED, *headings[1:]], rows, decimal_mark(text))


def _columns(
    model: Model, headings: list[str], rows: Iterable[Row], mark: str
) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {heading: [] for heading in headings}
    if len(columns) != len(headings) or "" in columns:
        raise InputError("its header must name each column once")
    whole = {name: model._parameter(name).is_whole for name in columns if is_path(name, model)}
    lines = []
    for line, cells in rows:
        remark = is_remark(cells) and len(headings) > 1 and " " in cells[0]
        if remark or is_total(cells[0]):
            continue
        lines.append(line)
        with located(f"line {line}: "):
            cells = trimmed(cells, len(columns))
            if len(cells) > len(columns) or whole.keys() & headings[len(cells) :]:
                raise InputError(
                    f"has {len(cells)} cells where {len(columns)} are expected; "
                    "decimal commas need semicolons between the cells"
                )
            for (name, column), cell in zip(
                columns.items(), cells + [""] * len(columns), strict=False
            ):
                column.append(_value(name, cell, whole[name], mark) if name in whole else cell)
    if not lines:
        raise InputError("holds no points")
    for row in _rows_to_check(columns, whole):
        with located(f"line {lines[row]}: "), suppress(NoRoomError):
            model.with_values({name: columns[name][row] for name in whole})
    for name in columns.keys() - whole.keys():
        if all(_PLAIN_NUMBER.fullmatch(cell) for cell in columns[name]):
            columns[name] = list(map(parse_value, columns[name]))
    # A first column of numbers with no heading is the index that pandas and R write.
    if all(isinstance(each, int) for each in columns.get(_UNNAMED, ["none"])):
        del columns[_UNNAMED]
    return columns


def _names_within(rows: FieldTable) -> set[str]:
    return {*rows}.union(*(_names_within(row.parts) for row in rows.values()))


def _rows_to_check(columns: dict[str, list[Any]], whole: dict[str, bool]) -> list[int]:
    """For each path, the rows with its least and greatest number, and with its first odd values."""
    rows = set()
    for name, is_whole in whole.items():
        firsts = {repr(value): row for row, value in reversed([*enumerate(columns[name])])}
        numeric = {
            row: value
            for row in firsts.values()
            if isinstance(value := columns[name][row], int | float)
            and math.isfinite(value)
            and not (is_whole and value % 1)
        }
        rows |= {pick(numeric, key=numeric.__getitem__) for pick in (min, max) if numeric}
        rows |= {*sorted({*firsts.values()} - numeric.keys())[:_MOST_CHECKED]}
    return sorted(rows)


def _value(path: str, cell: str, is_whole: bool, mark: str) -> Any:
    if not cell:
        raise InputError(f"{path} is empty; every point needs a value in each column")
    if not NUMBER_PATTERN.fullmatch(cell):
        return parse_value(cell)
    return plain_number(cell, "no mark" if is_whole else mark)
