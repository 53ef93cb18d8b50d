"""Results as files for programs: strict JSON, and CSV that a spreadsheet opens safely."""

import csv
import json
import math
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from fastqn._errors import InputError

# The layout of saved results; a saved JSON file carries it as the field `format`.
FORMAT = 1
_ROWS_AT_A_TIME = 8192

Columns = Mapping[str, Any]


def plain(value: Any) -> Any:
    """Dicts, lists, text and numbers only, with None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and not np.isfinite(value).all():
            return np.where(np.isfinite(value), value, np.array(None)).tolist()
        return plain(value.tolist()) if value.dtype.kind == "O" else value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [plain(item) for item in value]
    if hasattr(value, "_table"):
        return plain(value._table())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(table: Mapping[str, Any]) -> str:
    return json.dumps(plain(table), allow_nan=False)


def destination(path: str | os.PathLike[str], keep: Sequence[Path] = ()) -> Path:
    """Check where a result is to go, before any work is spent on it."""
    path = Path(path)
    if path.suffix.lower() not in (".json", ".csv"):
        raise InputError(f"{path}: the name of a result file must end in .json or .csv")
    if path.resolve() in [kept.resolve() for kept in keep]:
        raise InputError(
            f"{path}: the result would replace a file of the model; choose another name"
        )
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written; choose another place")
    return path


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A file that takes the place of `path` only once it is whole."""
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            yield file
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def write_csv(file: TextIO, columns: Columns) -> None:
    writer = csv.writer(file)
    writer.writerow(map(_inert, columns))
    for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_A_TIME):
        rows = slice(first, first + _ROWS_AT_A_TIME)
        writer.writerows(zip(*(_cells(column[rows]) for column in columns.values()), strict=True))


def _cells(column: Any) -> list[Any]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
        return list(np.where(np.isnan(column), np.array(None), column))
    return [_inert(value) for value in column]


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; a leading quote keeps it text."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    if isinstance(value, float):
        return None if math.isnan(value) else value
    value = plain(value)
    return json.dumps(value) if isinstance(value, list | dict) else value


def data_frame(columns: Columns) -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_pandas needs pandas; install it with: pip install pandas") from None
    return pd.DataFrame(dict(columns))
