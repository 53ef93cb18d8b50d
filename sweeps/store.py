"""A sweep's folder: a Parquet dataset with one file, written atomically, for each part.

A part is a range of consecutive points. `index.parquet` has no rows, and holds the study's
description in its metadata. `verified.parquet` holds any spot checks in the same way.
"""

import errno
import json
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fastqn._engines.batches import Reasons
from fastqn._errors import InputError, StorageError, accessing, located
from fastqn._model_files.saving import as_written
from fastqn.kernels.arrays import Ints
from fastqn.kernels.status import MISSING, STATUS_NAMES
from fastqn.sweeps.folder_files import publish, remove_drafts
from fastqn.sweeps.points import PointSet, require_known_format
from fastqn.sweeps.rows import REASONS, Column, PointRows, width
from fastqn.sweeps.shards import Numbering

_INDEX, _CHECKS, _KEY = "index.parquet", "verified.parquet", b"fastqn"
_MOST_COLUMNS = 20_000
_TYPES = {"stable": pa.bool_(), "seed": pa.int64()}


def axis_text(value: Any) -> str:
    """The text that is stored for an axis value that is not a number."""
    return value if isinstance(value, str) else json.dumps(as_written(value, describe=True))


def encode(
    design: PointSet, columns: Sequence[Column], first: int, block: PointRows, note: Any
) -> Any:
    """A part's Parquet file, as a buffer, with `note` in its metadata. NaN is stored as null."""
    arrays, points = {}, np.arange(first, first + block.status.size)
    for path, values in zip(design.axes, design.values(points), strict=True):
        listed = values.dtype.kind == "O"
        arrays[path] = pa.array(map(axis_text, values), pa.string()) if listed else pa.array(values)
    arrays["status"] = pa.array(STATUS_NAMES).take(block.status)
    arrays["reason"] = pa.array(REASONS).take(block.status)
    if block.notes:
        arrays["reason"] = pa.array(block.reasons(), pa.string())
    repeated = list(arrays)[0 if len(design.shape) > 1 else -2 :]
    names = [name for column in columns for name in column.names]
    for name, values in zip(names, np.ascontiguousarray(block.table.T), strict=True):
        arrays[name] = pa.array(values, from_pandas=True).cast(_TYPES.get(name, "float64"))
    sink, table = pa.BufferOutputStream(), pa.table(arrays, metadata={_KEY: json.dumps(note)})
    # Measures are floats that hardly compress, and trying would halve the speed of writing.
    options: dict[str, Any] = {"use_dictionary": repeated, "write_statistics": repeated}
    options["compression"] = {name: "snappy" if name == "reason" else "none" for name in arrays}
    pq.write_table(table, sink, **options, write_page_checksum=True)
    return sink.getvalue()


class _DamagedError(Exception):
    """The file could be read, but is not what a sweep wrote."""


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a Parquet file. Given the path itself, pyarrow would take `run-21:30` for an address."""
    with accessing(path, "read"), path.open("rb") as file:
        try:
            yield pq.ParquetFile(file, page_checksum_verification=True)
        except MemoryError:
            raise
        except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
            # pyarrow also raises OSError for bytes that it cannot parse, but with no error number.
            if getattr(error, "errno", None):
                raise
            raise _DamagedError(error) from None


def _read_metadata(path: Path) -> Any:
    """The metadata that fastqn stored in a Parquet file, or None if there is no such file."""
    try:
        with _opened(path) as file:
            return json.loads(file.schema_arrow.metadata[_KEY])
    except StorageError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR) and not path.is_symlink():
            return None
        raise


def read_index(path: Path) -> dict[str, Any] | None:
    """The metadata of the folder's index, or None if no study has claimed the folder."""
    try:
        index: dict[str, Any] | None = _read_metadata(path / _INDEX)
    except _DamagedError:
        raise InputError(
            f"{path / _INDEX} is damaged, or not a sweep's; choose another folder"
        ) from None
    if index is not None:
        with located(f"{path}: "):
            require_known_format(index["format"])
    return index


def claim(
    path: Path, design: PointSet, columns: Sequence[Column], index: Mapping[str, Any]
) -> None:
    """Claim the folder for this study by writing its index, unless another process does first."""
    if (count := width(columns)) > _MOST_COLUMNS:
        raise InputError(f"measures would make {count:,} columns; keep at most {_MOST_COLUMNS:,}")
    with accessing(path, "written"):
        try:
            path.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError):
            raise InputError(f"{path}: a file is in the way; out must be a folder") from None
        visible = [entry.name for entry in path.iterdir() if not entry.name.startswith(".")]
        if visible and not (path / _INDEX).exists():
            raise InputError(
                f"{path} holds other files, such as {visible[0]}; choose an empty folder"
            )
    note = {"format": design.stored_format, **index}
    publish(path / _INDEX, encode(design, columns, 0, PointRows.missing(0, count), note), False)


def write_checks(path: Path, design: PointSet, columns: Sequence[Column], checks: Any) -> None:
    publish(
        path / _CHECKS, encode(design, columns, 0, PointRows.missing(0, width(columns)), checks)
    )


def read_checks(path: Path) -> Any:
    """The folder's spot checks, or None if it has none that are whole."""
    with suppress(_DamagedError):
        return _read_metadata(path / _CHECKS)


def part_path(folder: Path, part: int) -> Path:
    return folder / f"part-{part:09}.parquet"


def write_part(folder: Path, part: int, data: Any) -> None:
    publish(part_path(folder, part), data)


def _part_number(stem: str) -> int:
    """The number in the name of a part's file, or −1 for any other name."""
    return int(found[1]) if (found := re.fullmatch(r"part-(\d+)", stem)) else -1


class StoredPart(NamedTuple):
    """A part's count of each status, the version that computed it, and the shards' numbering."""

    counts: Ints
    version: str
    numbering: Numbering | None


class Folder:
    """The rows of a stored sweep, read as they are needed."""

    def __init__(self, path: Path, index: Mapping[str, Any], points: int) -> None:
        self.path, self.part_size, self._points = path.absolute(), index["part_size"], points
        self.parts, self.fingerprint = math.ceil(points / self.part_size), index["fingerprint"]
        measures = index["study"]["measures"].items()
        self._names = [name for column in measures for name in Column(*column).names]
        self._first_version = index["version"]

    def span(self, part: int) -> tuple[int, int]:
        """The number of a part's first point, and one past its last."""
        return part * self.part_size, min((part + 1) * self.part_size, self._points)

    def stored(self, among: range) -> Iterator[tuple[int, StoredPart | None]]:
        """Yield each part in `among` that has a file, with None for one that is damaged."""
        with accessing(self.path, "read"):
            paths = sorted(path for path in self.path.iterdir() if path.suffix == ".parquet")
        for path in paths:
            if (part := _part_number(path.stem)) not in among:
                continue
            try:
                if (note := _read_metadata(path)) is None:
                    continue
            except _DamagedError:
                yield part, None
                continue
            if note["fingerprint"] != self.fingerprint:
                raise InputError(f"{path} belongs to another study; remove it")
            # Releases before 0.3.0 recorded their version only in the index.
            version, shards = note.get("version", self._first_version), note.get("shards")
            yield part, StoredPart(np.array(note["counts"]), version, shards and Numbering(*shards))

    def remove_drafts(self, among: range) -> None:
        """Delete temporary files that a killed process left. These parts must be finished."""
        remove_drafts(self.path, lambda stem: _part_number(stem) in among or "-" not in stem)

    @cached_property
    def _listed(self) -> dict[int, StoredPart | None]:
        return dict(self.stored(range(self.parts)))

    @cached_property
    def present(self) -> dict[int, StoredPart]:
        return {part: found for part, found in self._listed.items() if found is not None}

    @property
    def damaged(self) -> list[int]:
        return [part for part, found in self._listed.items() if found is None]

    def versions(self) -> dict[str, int]:
        points = Counter[str]()
        for found in self.present.values():
            points[found.version] += int(found.counts[:-1].sum())
        return dict(points)

    def counts(self) -> Ints:
        counts = sum(
            (each.counts for each in self.present.values()), PointRows.missing(0, 0).counts()
        )
        counts[MISSING] = self._points - counts[:-1].sum()
        return counts

    def read(self, first: int, last: int, columns: slice, reasons: bool = True) -> PointRows:
        names = self._names[columns]
        point_rows = PointRows.missing(last - first, len(names))
        for part in range(first // self.part_size, math.ceil(last / self.part_size)):
            if part in self.present:
                begin, end = self.span(part)
                rows = max(first - begin, 0), min(last, end) - begin
                point_rows.put(
                    begin + rows[0] - first,
                    self._part(part, names, reasons).read(*rows, slice(None)),
                )
        return point_rows

    def _part(self, part: int, names: list[str], reasons: bool) -> PointRows:
        import pyarrow.compute as pc

        path = part_path(self.path, part)
        try:
            with _opened(path) as file:
                table = file.read(["status", *["reason"] * reasons, *names], use_threads=False)
        except _DamagedError as error:
            raise InputError(f"{path} is damaged ({error}); delete it, and sweep again") from None
        status = pc.index_in(table["status"], pa.array(STATUS_NAMES)).to_numpy().astype(np.uint8)
        values = np.empty((status.size, len(names)))
        for column, name in enumerate(names):
            values[:, column] = table[name].cast("float64").to_numpy()
        if not reasons:
            return PointRows(values, status, [])
        noted = np.flatnonzero(table["reason"].is_valid().to_numpy())
        return PointRows(values, status, [Reasons(noted, table["reason"].take(noted).to_numpy())])
