"""The result of a sweep: each measure as an array over the grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastqn import _checks as check
from fastqn._results.base import Readable
from fastqn._results.display import MOST_ROWS, Block, cell
from fastqn._results.export import Columns
from fastqn.kernels.arrays import Floats
from fastqn.kernels.points import CONGESTED, METASTABLE, OVERLOADED, STATUS_NAMES, UNCONVERGED

_REMARKS = {
    CONGESTED: "outside the method's range of trust",
    METASTABLE: "metastable: a retry storm, once started, would not drain",
    OVERLOADED: "overloaded, and have no measures",
    UNCONVERGED: "too close to the limit to solve, and have no measures",
}
_HEADLINE = ("sojourn_time", "throughput", "loss_probability", "orbit_size", "max_arrival_rate")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Readable):
    """What `sweep` returns.

    `grid["sojourn_time"]` has a dimension for each axis, in the order given, and
    `grid["nodes.blocking"]` one more for the nodes.
    """

    method: str
    warnings: tuple[str, ...]
    _axes: Mapping[str, NDArray[Any]]
    _status: NDArray[np.uint8]
    _measures: Mapping[str, Floats]

    @property
    def axes(self) -> dict[str, NDArray[Any]]:
        """The values of each swept path."""
        return dict(self._axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._status.shape

    @property
    def measures(self) -> tuple[str, ...]:
        """The paths of the measures kept."""
        return tuple(self._measures)

    @property
    def status(self) -> NDArray[np.str_]:
        """For each point "ok", "congested" (solved, but outside the method's range of trust),
        "metastable" (solved, but a retry storm would not drain), "overloaded" or "unconverged".
        The measures of the last two are NaN.
        """
        return np.array(STATUS_NAMES)[self._status]

    def __getitem__(self, path: str) -> NDArray[Any]:
        """A measure, "status", or an axis's value at every point."""
        check.one_of(path, "the measure", [*self._measures, *self._axes, "status"])
        if path in self._axes:
            shape = [-1 if other == path else 1 for other in self._axes]
            return np.broadcast_to(self._axes[path].reshape(shape), self.shape)
        return self.status if path == "status" else self._measures[path]

    def _layout(self) -> dict[str, Any]:
        layout: dict[str, Any] = {"method": self.method, "warnings": self.warnings}
        layout |= {"axes": self._axes, "status": self.status}
        for path, values in self._measures.items():
            level, _, name = path.partition(".")
            (layout.setdefault(level, {}) if name else layout)[name or level] = values
        return layout

    def _columns(self) -> Columns:
        columns = {path: self[path].ravel() for path in [*self._axes, "status"]}
        for path, values in self._measures.items():
            if values.ndim == len(self.shape):
                columns[path] = values.ravel()
                continue
            level, name = path.split(".")
            for row in range(values.shape[-1]):
                columns[f"{level}.{row}.{name}"] = values[..., row].ravel()
        return columns

    def _blocks(self) -> list[Block]:
        shown = list(self._measures)
        if len(shown) > len(_HEADLINE) + 3:
            shown = [path for path in _HEADLINE if path in shown] or shown[: len(_HEADLINE)]
        count, rows = self._status.size, []
        for point in np.unique(np.linspace(0, count - 1, MOST_ROWS).round().astype(np.int64)):
            index = np.unravel_index(point, self.shape)
            settings = [cell(self[path][index]) for path in self._axes]
            values = [_brief(self._measures[path][index]) for path in shown]
            rows.append([*settings, STATUS_NAMES[self._status[index]], *values])
        title = f"Swept {count:,} points by {self.method}"
        title += f"; {len(rows)} of them" * (len(rows) < count)
        return [Block(title, [*self._axes, "status", *shown], rows, len(self._axes) + 1)]


def _brief(value: Any) -> str:
    if np.ndim(value) == 0:
        return cell(value)
    return "" if np.isnan(value).all() else cell(value[:6].tolist()) + ", ..." * (value.size > 6)


def new_sweep(
    axes: Mapping[str, NDArray[Any]], status: NDArray[np.uint8], measures: Mapping[str, Floats]
) -> Sweep:
    for array in (*axes.values(), status, *measures.values()):
        array.flags.writeable = False
    warnings = tuple(
        f'{count:,} of {status.size:,} points are {remark} (status "{STATUS_NAMES[code]}")'
        for code, remark in _REMARKS.items()
        if (count := np.count_nonzero(status == code))
    )
    return Sweep(
        method="decomposition", warnings=warnings, _axes=axes, _status=status, _measures=measures
    )
