"""A sweep's folder: a Parquet dataset with one file, written atomically, for each part.

A part is a range of consecutive points. `index.parquet` has no rows, and holds the study's
description in its metadata. `verified.parquet` holds any spot checks in the same way. The folder
holds nothing else, because some Parquet readers treat every file in it as data.
"""

import contextlib
import hashlib
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fastqn._atomic_files import draft_of, replacing
from fastqn._engines.batches import Reasons
from fastqn._errors import InputError
from fastqn._model_files.saving import as_written
from fastqn.kernels.arrays import Ints
from fastqn.kernels.status import MISSING, STATUS_NAMES
from fastqn.sweeps.points import PointSet
from fastqn.sweeps.rows import REASONS, Column, PointRows, width

FOLDER_FORMAT = 1
_INDEX, _CHECKS, _KEY = "index.parquet", "verified.parquet", b"fastqn"
_MOST_COLUMNS = 20_000
_TYPES = {"stable": pa.bool_(), "seed": pa.int64()}


def fingerprint(study: Mapping[str, Any]) -> str:
    """A hash of a study's description, which ties a folder and its parts to that study."""
    return hashlib.sha256(json.dumps(study).encode()).hexdigest()[:32]


def axis_text(value: Any) -> str:
    """The text that is stored for an axis value that is not a number."""
    return value if isinstance(value, str) else json.dumps(as_written(value, describe=True))


def encode(
    design: PointSet, columns: Sequence[Column], first: int, block: PointRows, note: Any
) -> Any:
    """A part's Parquet file, as a buffer, with `note` in its metadata."""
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
        arrays[name] = pa.array(values, from_pandas=name in _TYPES).cast(
            _TYPES.get(name, "float64")
        )
    sink, table = pa.BufferOutputStream(), pa.table(arrays, metadata={_KEY: json.dumps(note)})
    # Measures are floats that hardly compress, and trying would halve the speed of writing.
    options: dict[str, Any] = {"use_dictionary": repeated, "write_statistics": repeated}
    options["compression"] = {name: "snappy" if name == "reason" else "none" for name in arrays}
    pq.write_table(table, sink, **options, write_page_checksum=True)
    return sink.getvalue()


def _read_metadata(path: Path) -> Any:
    """The metadata that fastqn stored in a Parquet file, or None if it is absent or damaged."""
    try:
        return json.loads(pq.read_schema(path).metadata[_KEY])
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):
        return None


def read_index(path: Path) -> dict[str, Any] | None:
    """The metadata of the folder's index, or None if no study has claimed the folder."""
    if not (path / _INDEX).exists():
        return None
    if (index := _read_metadata(path / _INDEX)) is None:
        raise InputError(f"{path / _INDEX} is damaged, or not a sweep's; choose another folder")
    if index["format"] > FOLDER_FORMAT:
        raise InputError(
            f"{path}: format {index['format']} is newer than this fastqn reads; upgrade"
        )
    return dict(index)


def claim(
    path: Path, design: PointSet, columns: Sequence[Column], index: Mapping[str, Any]
) -> None:
    """Claim the folder for this study by writing its index, unless another process does first."""
    if (count := sum(len(column.names) for column in columns)) > _MOST_COLUMNS:
        raise InputError(f"measures would make {count:,} columns; keep at most {_MOST_COLUMNS:,}")
    data = encode(
        design, columns, 0, PointRows.missing(0, count), {"format": FOLDER_FORMAT, **index}
    )
    draft = draft_of(path / _INDEX)
    try:
        path.mkdir(parents=True, exist_ok=True)
        visible = [entry.name for entry in path.iterdir() if not entry.name.startswith(".")]
        if visible and not (path / _INDEX).exists():
            raise InputError(
                f"{path} holds other files, such as {visible[0]}; choose an empty folder"
            )
        with replacing(draft, binary=True) as file:
            file.write(data)
        try:
            # Unlike a rename, a link never replaces an index that another process wrote first.
            os.link(draft, path / _INDEX)
        except OSError:
            if not (path / _INDEX).exists():
                draft.replace(path / _INDEX)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_checks(path: Path, design: PointSet, columns: Sequence[Column], checks: Any) -> None:
    with replacing(path / _CHECKS, binary=True) as file:
        file.write(encode(design, columns, 0, PointRows.missing(0, width(columns)), checks))


def read_checks(path: Path) -> Any:
    """The folder's spot checks, or None if it has none that can be read."""
    return _read_metadata(path / _CHECKS)


def part_path(folder: Path, part: int) -> Path:
    return folder / f"part-{part:09}.parquet"


def write_part(folder: Path, part: int, data: Any) -> None:
    with replacing(part_path(folder, part), binary=True) as file:
        file.write(data)


class Folder:
    """The rows of a stored sweep, read as they are needed."""

    def __init__(self, path: Path, index: Mapping[str, Any], points: int) -> None:
        self.path, self.part_size, self._points = path.absolute(), index["part_size"], points
        self.parts, self.fingerprint = math.ceil(points / self.part_size), index["fingerprint"]
        measures = index["study"]["measures"].items()
        self._names = [name for column in measures for name in Column(*column).names]

    def span(self, part: int) -> tuple[int, int]:
        """The number of a part's first point, and one past its last."""
        return part * self.part_size, min((part + 1) * self.part_size, self._points)

    def stored(self, among: range) -> Iterator[tuple[int, Ints]]:
        """Yield each part in `among` that has a readable file, with its count of each status."""
        for path in sorted(self.path.glob("part-*.parquet")):
            number = path.stem.removeprefix("part-")
            if (
                number.isdecimal()
                and int(number) in among
                and (note := _read_metadata(path)) is not None
            ):
                if note["fingerprint"] != self.fingerprint:
                    raise InputError(f"{path} belongs to another study; remove it")
                yield int(number), np.array(note["counts"])

    def remove_drafts(self, among: range) -> None:
        """Delete temporary files that a killed process left. These parts must be finished."""
        for draft in self.path.glob(".part-*.tmp"):
            number = draft.name.split(".")[1].removeprefix("part-")
            if number.isdecimal() and int(number) in among:
                draft.unlink(missing_ok=True)

    @cached_property
    def present(self) -> dict[int, Ints]:
        """The count of each status in every stored part, by the part's number."""
        return dict(self.stored(range(self.parts)))

    def counts(self) -> Ints:
        counts = sum(self.present.values(), PointRows.missing(0, 0).counts())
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
            with pq.ParquetFile(path, page_checksum_verification=True) as file:
                table = file.read(["status", *["reason"] * reasons, *names], use_threads=False)
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{path} is damaged ({error}); delete it, and sweep again") from None
        status = pc.index_in(table["status"], pa.array(STATUS_NAMES)).to_numpy().astype(np.uint8)
        values = np.empty((status.size, len(names)))
        for column, name in enumerate(names):
            values[:, column] = table[name].cast("float64").to_numpy()
        if not reasons:
            return PointRows(values, status, [])
        noted = np.flatnonzero(table["reason"].is_valid().to_numpy())
        return PointRows(values, status, [Reasons(noted, table["reason"].take(noted).to_numpy())])
