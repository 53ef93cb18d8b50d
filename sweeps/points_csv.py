"""The points of a sweep from a CSV file: a column for each dotted path."""

import itertools
import re
from pathlib import Path
from typing import Any

from fastqn import _checks as check
from fastqn._errors import InputError, located
from fastqn._models.classes import CustomerClass
from fastqn._models.distribution import Distribution
from fastqn._models.model import Model, is_whole
from fastqn._models.network import Orbit
from fastqn._models.nodes import Node
from fastqn._models.parsing import parse_value
from fastqn._models.tables import NUMBER, TOP, number, read_rows, trimmed
from fastqn._models.text import read_text
from fastqn._models.topology import Topology

_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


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
        # The mark that does not start decimals in this file may group thousands.
        decimal_commas = ";" in text[:10_000] and re.search(r"\d,\d", text)
        for line, cells in rows:
            with located(f"line {line}: "):
                cells = trimmed(cells[skipped:], len(columns))
                if len(cells) != len(columns):
                    raise InputError(
                        f"has {len(cells)} cells where {len(columns)} are expected; "
                        "decimal commas need semicolons between the cells"
                    )
                for (name, column), cell in zip(columns.items(), cells, strict=True):
                    column.append(_value(name, cell, "," if decimal_commas else "."))
        if not any(columns.values()):
            raise InputError("holds no points")
        return columns


def _value(path: str, cell: str, decimal_mark: str) -> Any:
    if not cell:
        raise InputError(f"{path} is empty; every point needs a value in each column")
    if _MAYBE_THOUSANDS.fullmatch(cell) and (decimal_mark not in cell or is_whole(path)):
        raise InputError(f"{check.shown(cell)} may have thousands or decimals; write it plainly")
    return number(cell) if NUMBER.fullmatch(cell) else parse_value(cell)
