"""The points of a sweep from a CSV file: a column for each dotted path."""

import itertools
import re
from pathlib import Path
from typing import Any

from fastqn import _checks as check
from fastqn._errors import InputError, located
from fastqn._models.classes import CustomerClass
from fastqn._models.distribution import Distribution
from fastqn._models.model import Model
from fastqn._models.network import Orbit
from fastqn._models.nodes import Node
from fastqn._models.tables import NUMBER, TOP, number, read_rows, trimmed
from fastqn._models.text import parse_value, read_text
from fastqn._models.topology import Topology

_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def read_points(path: Path, model: Model) -> dict[str, list[Any]]:
    heads = model._field_names()
    parts = Node, Orbit, CustomerClass, Distribution, Topology
    fields = {*heads, *(name for part in parts for name in part._field_names())}

    def dotted(cell: str) -> str:
        """Fields in any case and with spaces; names as they are."""
        words = [word.strip() for word in cell.lstrip("# ").split(".")]
        return ".".join(f if (f := w.lower().replace(" ", "_")) in fields else w for w in words)

    def is_header(cells: list[str]) -> bool:
        return any(dotted(cell).split(".")[0] in heads for cell in cells)

    with located(f"{path}: "):
        rows = read_rows(text := read_text(path), is_header)
        for _, cells in itertools.islice(rows, TOP):
            if is_header(cells):
                break
            if all(NUMBER.fullmatch(cell) for cell in cells if cell):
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
        decimal_commas = ";" in text[:10_000]
        for line, cells in rows:
            with located(f"line {line}: "):
                cells = trimmed(cells[skipped:], len(columns))
                if len(cells) != len(columns) or not all(cells):
                    raise InputError(
                        f"has {sum(map(bool, cells))} values where {len(columns)} are expected; "
                        "decimal commas need semicolons between the cells"
                    )
                for column, cell in zip(columns.values(), cells, strict=True):
                    column.append(_value(cell, decimal_commas))
        if not any(columns.values()):
            raise InputError("holds no points")
        return columns


def _value(cell: str, decimal_commas: bool) -> Any:
    if _MAYBE_THOUSANDS.fullmatch(cell) and not decimal_commas:
        raise InputError(
            f"the comma in {check.shown(cell)} may mark thousands or decimals; drop it"
        )
    return number(cell) if NUMBER.fullmatch(cell) else parse_value(cell)
