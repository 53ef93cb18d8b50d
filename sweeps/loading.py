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
from fastqn.sweeps.checks import SpotChecks
from fastqn.sweeps.points import PointSet, axis_values, require_known_format
from fastqn.sweeps.result import Sweep
from fastqn.sweeps.rows import REASONS, Column, PointRows


def _unpack_study(study: Mapping[str, Any]) -> tuple[PointSet, list[Column]]:
    """The points and the columns of a study's saved description."""
    # Whole numbers are stored without a decimal point, and all other numbers with one.
    axes = {
        path: axis_values(path, values, all(isinstance(value, int) for value in values))
        for path, values in study["axes"].items()
    }
    listed, labels = study.get("listed", 0), study.get("labels", ())
    columns = [Column(*column) for column in study["measures"].items()]
    return PointSet(study["design"], axes, study["order"], listed, labels), columns


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Open a sweep's folder, whether or not it is complete, or its JSON file."""
    if (path := user_path(path)).is_dir():
        from fastqn.sweeps import store

        if (index := store.read_index(path)) is None:
            raise InputError(f"{path} holds no sweep")
        point_set, columns = _unpack_study(study := index["study"])
        folder = store.Folder(path, index, point_set.size)
        checks = SpotChecks._of(point_set, found) if (found := store.read_checks(path)) else None
        about = {"version": index["version"], "checks": checks, "_versions": folder.versions}
        return Sweep._of(lambda: study, point_set, columns, folder, **about)
    with located(f"{path}: "):
        layout = parse(read_text(path), ".json")
        require_known_format(layout.get("format", 1))
        try:
            return _from_layout(layout)
        except (KeyError, TypeError, ValueError):
            raise InputError("is not a sweep's result") from None


def _from_layout(layout: Mapping[str, Any]) -> Sweep:
    point_set, columns = _unpack_study(study := {**layout["study"], "axes": layout["axes"]})
    running = np.argsort(point_set.arranged(np.arange(point_set.size)).ravel())

    def rows(path: str, dtype: Any) -> Any:
        level, _, name = path.partition(".")
        return np.array(layout[level][name] if name else layout[level], dtype).reshape(
            point_set.size, -1
        )[running]

    status = np.array([STATUS_NAMES.index(name) for name in rows("status", object).flat], np.uint8)
    reasons = enumerate(rows("reason", object).flat)
    notes = {row: note for row, note in reasons if note != REASONS[status[row]]}
    table = np.hstack([rows(column.path, np.float64) for column in columns])
    point_rows = PointRows(table, status, [Reasons.written(notes)])
    checks = SpotChecks._of(point_set, found) if (found := layout.get("checks")) else None
    versions = (lambda: dict(layout["versions"])) if "versions" in layout else None
    about = {"version": layout["version"], "checks": checks, "_versions": versions}
    return Sweep._of(lambda: study, point_set, columns, point_rows, **about)
