"""Opening a saved sweep."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastqn._atomic_files import user_path
from fastqn._engines.batches import Reasons
from fastqn._errors import InputError, located
from fastqn._formats.text import read_text
from fastqn._formats.toml_json import parse
from fastqn.kernels.status import STATUS_NAMES
from fastqn.sweeps.points import PointSet, axis_values, require_known_format
from fastqn.sweeps.result import Sweep
from fastqn.sweeps.rows import REASONS, Column, PointRows


def _unpack_study(study: Mapping[str, Any]) -> tuple[Any, PointSet, list[Column]]:
    """From a study's saved description: a function that returns it, the points and the columns."""
    # Whole numbers are stored without a decimal point, and all other numbers with one.
    axes = {
        path: axis_values(path, values, all(isinstance(value, int) for value in values))
        for path, values in study["axes"].items()
    }
    columns = [Column(*column) for column in study["measures"].items()]
    return (
        lambda: study,
        PointSet(
            study["design"], axes, study["order"], study.get("listed", 0), study.get("labels", ())
        ),
        columns,
    )


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Open a sweep's folder, whether or not it is complete, or its JSON file."""
    if (path := user_path(path)).is_dir():
        from fastqn.sweeps import store

        if (index := store.read_index(path)) is None:
            raise InputError(f"{path} holds no sweep")
        describe, point_set, columns = _unpack_study(index["study"])
        folder = store.Folder(path, index, point_set.size)
        checks, version = store.read_checks(path), index["version"]
        return Sweep._of(describe, point_set, columns, folder, version, checks, folder.versions)
    with located(f"{path}: "):
        layout = parse(read_text(path), ".json")
        require_known_format(layout.get("format", 1))
        try:
            return _from_layout(layout)
        except (KeyError, TypeError, ValueError):
            raise InputError("is not a sweep's result") from None


def _from_layout(layout: Mapping[str, Any]) -> Sweep:
    describe, point_set, columns = _unpack_study({**layout["study"], "axes": layout["axes"]})
    running = np.argsort(point_set.arranged(np.arange(point_set.size)).ravel())

    def rows(path: str, dtype: Any) -> Any:
        level, _, name = path.partition(".")
        return np.array(layout[level][name] if name else layout[level], dtype).reshape(
            point_set.size, -1
        )[running]

    status = np.array([STATUS_NAMES.index(name) for name in rows("status", object).flat], np.uint8)
    reasons = enumerate(rows("reason", object).flat)
    notes = {row: note for row, note in reasons if note != REASONS[status[row]]}
    point_rows = PointRows(
        np.hstack([rows(column.path, np.float64) for column in columns]),
        status,
        [Reasons.written(notes)],
    )
    version, checks = layout["version"], layout.get("checks")
    versions = (lambda: dict(layout["versions"])) if "versions" in layout else None
    return Sweep._of(describe, point_set, columns, point_rows, version, checks, versions)
