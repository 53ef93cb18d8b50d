"""The result of a sweep: each measure as an array over its points."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import IO, Any, Self

import numpy as np
from numpy.typing import NDArray

from fastqn import _checks as check
from fastqn import _display as display
from fastqn._dispatch.model_notes import rescaling_warnings, server_warnings
from fastqn._errors import InputError
from fastqn._memory import require_memory
from fastqn._model_files.loading import model_from
from fastqn._models.model import Model
from fastqn._results import export
from fastqn._results.base import Readable
from fastqn._results.selection import row_named
from fastqn._results.warnings import ResultWarning, WarningKind, Warnings
from fastqn.kernels.status import CONGESTED, OK, STATUS_NAMES
from fastqn.sweeps.checks import SpotChecks
from fastqn.sweeps.points import PointSet
from fastqn.sweeps.rows import REASONS, Column, Rows, width
from fastqn.sweeps.summary import summary_table

_VALUES_AT_A_TIME = 2**21
_TOO_LARGE = "read its folder with pyarrow or polars"


def _whole_seeds(seeds: NDArray[Any]) -> NDArray[Any]:
    """Seeds as integers. If some points are missing, they stay floats, with NaN there."""
    return seeds if np.isnan(seeds).any() else seeds.astype(np.int64)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Readable):
    """What `sweep` and `load_sweep` return.

    For a grid, `found["sojourn_time"]` has a dimension for each axis, in the order given. For any
    other design it has one over the points, and one for each axis that they are crossed with.
    `found["nodes.blocking"]` has one more dimension, for the nodes. A stored sweep reads a measure
    from its folder only when it is asked for. `version` is the version of fastqn that started the
    sweep. `checks` has the errors that `verify` found.
    """

    version: str
    checks: SpotChecks | None = None
    _describe: Callable[[], dict[str, Any]]
    _design: PointSet
    _kept: Mapping[str, tuple[Column, slice]]
    _rows: Rows
    _versions: Callable[[], dict[str, int]] | None = None

    @classmethod
    def _of(
        cls, describe: Any, design: PointSet, columns: Sequence[Column], rows: Rows, **others: Any
    ) -> Self:
        ends = np.cumsum([width([column]) for column in columns]).tolist()
        kept = {
            c.path: (c, slice(end - width([c]), end)) for c, end in zip(columns, ends, strict=True)
        }
        for values in design.axes.values():
            values.flags.writeable = False
        return cls(_describe=describe, _design=design, _kept=kept, _rows=rows, **others)

    @cached_property
    def _study(self) -> dict[str, Any]:
        return self._describe()

    @property
    def model(self) -> Model:
        """The model before the axes change it."""
        return model_from(self._study["model"])

    @property
    def task(self) -> str:
        return str(self._study["task"])

    @property
    def method(self) -> str:
        """The method asked for; "strongest" where `stability` chose at each point."""
        return str(self._study["method"] or "strongest")

    @property
    def seed(self) -> int:
        return int(self._study["seed"])

    @property
    def design(self) -> str:
        return self._design.kind

    @property
    def axes(self) -> dict[str, NDArray[Any]]:
        """The values of each swept path, and of any labels that came with the points."""
        return dict(self._design.axes)

    @property
    def _loses_all_blocked(self) -> bool:
        """Whether the model has no orbit at any point."""
        model = self._study["model"]
        no_orbit = model["model"] in ("network", "tandem") and "orbit" not in model
        return no_orbit and not any(path.startswith("orbit") for path in self._design.paths)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._design.shape

    @property
    def measures(self) -> tuple[str, ...]:
        """The paths of the measures kept, the ends of intervals and the points' seeds included."""
        return tuple(self._kept)

    @property
    def status(self) -> NDArray[np.str_]:
        """The status of each point.

        Points that are "ok", "congested" or "metastable" have measures. Those that are
        "overloaded", "unconverged", "invalid" or "missing" have NaN.
        """
        return self["status"]

    @property
    def counts(self) -> dict[str, int]:
        """The number of points with each status."""
        return dict(zip(STATUS_NAMES, self._rows.counts().tolist(), strict=False))

    @property
    def versions(self) -> dict[str, int]:
        """The number of points that each version of fastqn computed."""
        return self._versions() if self._versions else {self.version: self._design.size}

    @property
    def warnings(self) -> Warnings:
        labels = [f'are "{name}": {why}' for name, why in zip(STATUS_NAMES, REASONS, strict=True)]
        if self.method != "decomposition" or self.task != "solve" or self._study["options"]:
            labels[3:6] = [f'are "{name}"; see their reason' for name in STATUS_NAMES[3:6]]
        counted = zip(
            [*labels, 'have a warning, in the column "reason"'], self._rows.counts(), strict=True
        )
        size = self._design.size
        advice = (
            'check some with verify, or use the method "auto"'
            if self.checks is None and self.task == "solve"
            else ""
        )
        return (
            tuple(
                ResultWarning(
                    WarningKind.POINTS,
                    f"{count:,} of {size:,} points {label}",
                    (),
                    advice * (status == CONGESTED),
                )
                for status, (label, count) in enumerate(counted)
                if count and status != OK
            )
            + (self.checks.warnings if self.checks else ())
            + self._rescaling()
            + self._idle_servers()
            + self._about_storage()
        )

    def _about_storage(self) -> Warnings:
        found = []
        if damaged := len(getattr(self._rows, "damaged", ())):
            found.append(f"{damaged:,} stored parts are damaged; sweep again to compute them anew")
        if len(self.versions) > 1:
            shares = (f"{count:,} by fastqn {name}" for name, count in self.versions.items())
            found.append(f"the points were computed by several versions: {', '.join(shares)}")
        return tuple(ResultWarning(WarningKind.POINTS, finding) for finding in found)

    def _rescaling(self) -> Warnings:
        """The warnings about the model's lists of times, before the axes change their rates."""
        described = json.dumps(self._study["model"])
        if not any(
            f'"{field}"' in described for field in ("samples", "means", "mode", "generator")
        ):
            return ()
        try:
            return rescaling_warnings(self.model)
        except InputError:
            # A model that holds a SciPy distribution cannot be built again from its description.
            return ()

    def _idle_servers(self) -> Warnings:
        """The warning at the point that has the most servers for its places."""
        design, signs = self._design, {"servers": 1, "buffer": -1}
        if "servers" not in json.dumps([self._study["model"], design.paths]):
            return ()
        excess, sized = [np.zeros(length) for length in design.shape], {}
        for (path, values), dimension in zip(design.axes.items(), design.dimensions, strict=True):
            sign = sum(signs.get(word, 0) for word in path.split("."))
            if sign and path in design.paths and values.dtype.kind == "i":
                excess[dimension] += sign * values
                sized[path] = values, dimension
        point = {path: values[excess[own].argmax()] for path, (values, own) in sized.items()}
        try:
            return server_warnings(self.model.with_values(point))
        except InputError:
            return ()

    def __getitem__(self, path: str) -> NDArray[Any]:
        """A measure, "status", "reason", or an axis's value at every point."""
        if path in self._design.axes:
            own = self._design.dimensions[list(self._design.axes).index(path)]
            shape = [-1 if dimension == own else 1 for dimension in range(len(self.shape))]
            return np.broadcast_to(self._design.axes[path].reshape(shape), self.shape)
        level, _, rest = str(path).partition(".")
        row, _, name = rest.rpartition(".")
        column, at = self._kept.get(f"{level}.{name}", (Column(""), slice(0)))
        if column.rows and row and not row.isdecimal() and path not in self._kept:
            row = str(row_named(level, row, path, self.model, column.rows))
        if path in self._kept:
            column, at = self._kept[path]
        elif row.isdecimal() and int(row) < (column.rows or 0):
            column, at = Column(path), slice(at.start + int(row), at.start + int(row) + 1)
        else:
            check.one_of(path, "the measure", [*self._kept, *self._design.axes, "status", "reason"])
        size = self._design.size
        require_memory(size * (8 * width([column]) + 1), f"{path} at {size:,} points", _TOO_LARGE)
        point_rows = self._rows.read(0, size, at, reasons=path == "reason")
        if path in ("status", "reason"):
            found = (
                np.array(STATUS_NAMES)[point_rows.status]
                if path == "status"
                else point_rows.reasons()
            )
        else:
            found = point_rows.table[:, 0] if column.rows is None else point_rows.table[:]
        found = _whole_seeds(found) if path == "seed" else found
        found.flags.writeable = False
        return self._design.arranged(found)

    def _layout(self) -> dict[str, Any]:
        layout: dict[str, Any] = {
            "task": self.task,
            "method": self.method,
            "warnings": self.warnings,
        }
        layout |= {"axes": self._study["axes"], "status": self.status, "reason": self["reason"]}
        for path in self._kept:
            level, _, name = path.partition(".")
            (layout.setdefault(level, {}) if name else layout)[name or level] = self[path]
        if self.checks is not None:
            layout["checks"] = self.checks._layout()
        study = {key: value for key, value in self._study.items() if key != "axes"}
        if self._design.stored_format > export.RESULT_FORMAT:
            layout["format"] = self._design.stored_format
        return layout | {"version": self.version, "versions": self.versions, "study": study}

    def _table(self, first: int, last: int) -> dict[str, Any]:
        point_rows = self._rows.read(first, last, slice(None))
        names = [name for column, _ in self._kept.values() for name in column.names]
        table = dict(
            zip(self._design.axes, self._design.values(np.arange(first, last)), strict=True)
        )
        table |= {
            "status": np.array(STATUS_NAMES)[point_rows.status],
            "reason": point_rows.reasons(),
        }
        table |= dict(zip(names, point_rows.table.T, strict=True))
        return table | ({"seed": _whole_seeds(table["seed"])} if "seed" in self._kept else {})

    @property
    def _width(self) -> int:
        return width([column for column, _ in self._kept.values()]) + len(self._design.axes) + 8

    def _columns(self) -> export.Columns:
        size = self._design.size
        require_memory(16 * size * self._width, f"a table of {size:,} points", _TOO_LARGE)
        return self._table(0, size)

    def _write_csv(self, file: IO[str]) -> None:
        step, size = _VALUES_AT_A_TIME // self._width + 1, self._design.size
        for first in range(0, size, step):
            export.write_csv(file, self._table(first, min(first + step, size)), header=not first)

    def to_xarray(self) -> Any:
        """A dataset with a dimension for each axis of a grid, and "point" for a list of points."""
        xarray = export.optional_library("xarray")
        own = dict(zip(self.axes, self._design.dimensions, strict=True))
        dimensions = list({dimension: path for path, dimension in own.items()}.values())
        if self.design != "grid":
            dimensions[0] = "point"
        labels = {
            path: ([dimensions[own[path]]], display.labels(values))
            for path, values in self.axes.items()
        }
        data = {path: (dimensions, self[path]) for path in ("status", "reason")}
        for path, (column, _) in self._kept.items():
            level = [] if column.rows is None else [path.split(".")[0]]
            data[path] = (dimensions + level, self[path])
        about = {name: getattr(self, name) for name in ("task", "method", "seed", "version")}
        return xarray.Dataset(data, labels, about)

    def plot(
        self,
        measure: str | None = None,
        *,
        kind: str | None = None,
        at: Mapping[str, Any] | None = None,
        ax: Any = None,
        **keywords: Any,
    ) -> Any:
        """Draw a measure, and return matplotlib's axes.

        Args:
            measure: By default the sojourn time, or the loss probability if there is no orbit, or
                else the first one kept.
            kind: "curves" along the first axis, or a "map" over the first two. By default, curves
                if there would be at most eight.
            at: The values at which to hold some axes of a grid.
            ax: The axes to draw on; by default, new ones.
            **keywords: Passed to matplotlib: those of a line, or for a map such as `cmap`.
        """
        from fastqn._plots.sweeps import plot_sweep

        return plot_sweep(self, measure, kind, at or {}, ax, keywords)

    def _blocks(self) -> list[display.TextTable]:
        return [summary_table(self), *(self.checks._blocks() if self.checks else ())]

    def _retrial_policy(self) -> str | None:
        """The policy of the model's orbit, unless an axis may change it."""
        model = self._study["model"]
        if {"orbit", "orbit.policy", "policy"} & set(self._design.axes):
            return None
        policy: str | None = model.get("orbit", model).get("policy")
        return policy
