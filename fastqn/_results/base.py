"""What every result can do: print, show in a notebook, and convert."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache
from typing import IO, TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from fastqn._atomic_files import destination, replacing
from fastqn._display import TextTable, as_html, as_text
from fastqn._results import export
from fastqn._results.deferred import Deferred
from fastqn._results.estimate import Estimate

if TYPE_CHECKING:
    import pandas as pd


@cache
def _public_names(kind: Any) -> list[str]:
    return [field.name for field in fields(kind) if not field.name.startswith("_")]


def held(record: Any, name: str) -> Any:
    """A field as it is stored: a `Deferred` is not evaluated."""
    return getattr(record, "_deferred", {}).get(name) or getattr(record, name)


def held_fields(record: Any) -> dict[str, Any]:
    return {name: held(record, name) for name in _public_names(record.__class__)}


def public_fields(record: Any) -> dict[str, Any]:
    """The fields to show. A deferred `waiting_time` is among them only once it is known."""
    later = getattr(record, "_deferred", {})
    return {
        name: getattr(record, name)
        for name in _public_names(record.__class__)
        if name != "waiting_time" or name not in later or later[name].is_known
    }


def _unpacked(value: Any) -> Any:
    if is_dataclass(value):
        items = (value._fields() if isinstance(value, Readable) else public_fields(value)).items()
        return {name: _unpacked(item) for name, item in items if item is not None}
    return {k: _unpacked(v) for k, v in value.items()} if isinstance(value, dict) else value


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Readable(ABC):
    """The base of all results: a read-only record that prints as tables and can be saved.

    A subclass provides `_blocks`, the tables to print, and `_columns`, the table for CSV and
    pandas. A field with no default may be given a `Deferred`.
    """

    _deferred: ClassVar[Mapping[str, Deferred]] = {}

    def __post_init__(self) -> None:
        own, later = vars(self), {}
        for name, value in own.items():
            if (kind := type(value)) is np.ndarray and name[0] != "_":
                value.setflags(write=False)
            elif kind is Deferred:
                later[name] = value
        if later:
            own["_deferred"] = {name: own.pop(name) for name in later}

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Evaluate a deferred field. Python comes here only for what it has not found."""
            if name not in self._deferred:
                return object.__getattribute__(self, name)
            if type(value := self._deferred[name].value()) is np.ndarray:
                value.setflags(write=False)
            return value

    def _with(self, **changes: Any) -> Self:
        """`dataclasses.replace`, which would read the deferred fields."""
        return replace(self, **{**self._deferred, **changes})

    @abstractmethod
    def _blocks(self) -> list[TextTable]: ...

    @abstractmethod
    def _columns(self) -> export.Columns: ...

    def _fields(self) -> dict[str, Any]:
        """The fields to include in tables and files."""
        return public_fields(self)

    def _warnings(self) -> Sequence[str]:
        return getattr(self, "warnings", ())

    def _layout(self) -> dict[str, Any]:
        """The result as nested dicts, which JSON output and plots are made from."""
        return dict(_unpacked(self))

    def to_dict(self) -> dict[str, Any]:
        """Plain dicts, lists and numbers, as `--json` prints them: None for what is not finite."""
        return dict(export.plain(self._layout()))

    def to_pandas(self) -> "pd.DataFrame":
        """The table that a CSV file of this result holds."""
        frame: pd.DataFrame = export.optional_library("pandas").DataFrame(dict(self._columns()))
        return frame

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .json or .csv file. An old one is replaced only once the new one is whole."""
        path = destination(path, export.SUFFIXES)
        with replacing(path) as file:
            if path.suffix.lower() == ".csv":
                self._write_csv(file)
            else:
                file.write(
                    export.json_text({"format": export.RESULT_FORMAT, **self._layout()}) + "\n"
                )

    def _write_csv(self, file: IO[str]) -> None:
        export.write_csv(file, self._columns())

    def __repr__(self) -> str:
        return as_text(self._blocks(), self._warnings())

    def _repr_html_(self) -> str:
        return as_html(self._blocks(), self._warnings())


def spread(name: str, value: Any) -> dict[str, Any]:
    """A value as named columns: `name`, and for an estimate also `name_low` and `name_high`."""
    if isinstance(value, Estimate):
        return {name: value.mean, f"{name}_low": value.low, f"{name}_high": value.high}
    return {name: value}
