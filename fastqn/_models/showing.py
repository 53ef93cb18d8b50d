"""A model as tables of its fields, for a notebook."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fastqn._display import MOST_ROWS, TextTable, more
from fastqn._models.part import Part, is_sparse
from fastqn._numbers import cell

_MOST_ENTRIES = 8


def _text(value: Any) -> str:
    if is_sparse(value):
        return f"{value.nnz:,} routes"
    if isinstance(value, Part):
        value = value._table()
    if isinstance(value, np.ndarray):
        value = value if value.ndim else value.item()
    if not isinstance(value, Mapping | list | tuple | np.ndarray):
        return "a SciPy distribution" if hasattr(value, "rvs") else cell(value)
    if isinstance(value, Mapping):
        entries = [
            f"{name} = {_nested(each)}" for name, each in list(value.items())[:_MOST_ENTRIES]
        ]
    else:
        entries = [_nested(each) for each in value[:_MOST_ENTRIES]]
    hidden = len(value) - len(entries)
    return ", ".join(entries) + f" and {hidden:,} more" * bool(hidden)


def _nested(value: Any) -> str:
    is_compound = isinstance(value, Part | Mapping | list | tuple) or np.ndim(value)
    return f"[{_text(value)}]" if is_compound else _text(value)


def _listed(title: str, noun: str, parts: Sequence[Part]) -> TextTable:
    tables = [part._table() for part in parts[:MOST_ROWS]]
    names = dict.fromkeys(name for table in tables for name in table)
    header = sorted(names, key=lambda name: name != "name")
    rows = [[_text(table[name]) if name in table else "" for name in header] for table in tables]
    return TextTable(title, header, rows, 1, more(len(parts) - len(tables), noun))


def model_tables(model: Part) -> Iterator[TextTable]:
    fields = model._table()
    lists = {name: fields.pop(name) for name in ("nodes", "classes") if name in fields}
    rows = [[name, _text(value)] for name, value in fields.items()]
    yield TextTable(type(model).__name__, ["", ""], rows)
    for name, parts in lists.items():
        yield _listed(name.capitalize(), "node" if name == "nodes" else "class", parts)
