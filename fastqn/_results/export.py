"""Results as files for programs: strict JSON, and CSV that a spreadsheet opens safely."""

import csv
import json
import math
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import IO, Any

import numpy as np

# The version of the layout of saved results. A JSON file records it in the field `format`.
RESULT_FORMAT = 1
SUFFIXES = (".json", ".csv")
_ROWS_AT_A_TIME = 8192

Columns = Mapping[str, Any]


def plain(value: Any) -> Any:
    """Convert to dicts, lists, text and numbers only. NaN and infinities become None."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and not np.isfinite(value).all():
            return np.where(np.isfinite(value), value, np.array(None)).tolist()
        return plain(value.tolist()) if value.dtype.kind == "O" else value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Sequence):
        return [plain(item) for item in value]
    if hasattr(value, "_table"):
        return plain(value._table())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(table: Mapping[str, Any]) -> str:
    return json.dumps(plain(table), allow_nan=False)


def write_csv(file: IO[str], columns: Columns, header: bool = True) -> None:
    writer = csv.writer(file)
    if header:
        writer.writerow(map(_safe_cell, columns))
    for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_A_TIME):
        rows = slice(first, first + _ROWS_AT_A_TIME)
        writer.writerows(zip(*(_cells(column[rows]) for column in columns.values()), strict=True))


def _cells(column: Any) -> list[Any]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
        return list(np.where(np.isnan(column), np.array(None), column))
    return [_safe_cell(value) for value in column]


def _safe_cell(value: Any) -> Any:
    """Prepare a value for a CSV cell.

    Text that starts like a formula gets a leading quote, so that a spreadsheet does not run it.
    """
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    if isinstance(value, float):
        return None if math.isnan(value) else value
    value = plain(value)
    return json.dumps(value) if isinstance(value, list | dict) else value


def optional_library(name: str) -> Any:
    """The library that the method `to_<name>` converts to."""
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(f"to_{name} needs {name}; install it with: pip install {name}") from None
