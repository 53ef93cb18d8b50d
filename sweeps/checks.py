"""The errors found at a few points of an approximate sweep."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fastqn._display import TextTable
from fastqn._numbers import cell
from fastqn._results import export
from fastqn._results.base import Readable
from fastqn._results.warnings import ResultWarning, WarningKind, Warnings
from fastqn.kernels.arrays import Flags, Floats, Ints
from fastqn.kernels.outcomes import BLOCKING_BOUND, BOUNDS, UNIMPORTANT
from fastqn.sweeps.points import PointSet

_TEXTS = ("status", "route", "measure")
_NUMBERS = ("approximate", "true", "true_low", "true_high")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpotChecks(Readable):
    """A sweep's `checks`. Each array has an entry for each checked point and measure.

    Attributes:
        axes: The value of each swept path.
        status: The point's status in the sweep.
        route: The route that "auto" took, or "overloaded" or "unconverged" if it gave no answer.
        approximate, true: The measure's value in the sweep, and by "auto".
        true_low, true_high: The 95% interval of a simulated value, or else that value.
        error: The sweep's relative error.
        outside: Whether the point is overloaded, or the error is beyond the measure's bound even
            at the nearer end of the interval.
    """

    axes: Mapping[str, NDArray[Any]]
    status: NDArray[np.str_]
    route: NDArray[np.str_]
    measure: NDArray[np.str_]
    approximate: Floats
    true: Floats
    true_low: Floats
    true_high: Floats
    error: Floats
    outside: Flags
    _points: Ints
    _asked: int

    @classmethod
    def _of(cls, design: PointSet, stored: Mapping[str, Any]) -> Self:
        """Build from the number of checks `asked` for, and `rows` as `_stored` gives them."""
        points, *columns = np.array(stored["rows"], object).reshape(-1, 8).T
        found: dict[str, Any] = {
            name: each.astype(str) for name, each in zip(_TEXTS, columns, strict=False)
        }
        found |= {
            name: np.array(each.tolist(), np.float64)
            for name, each in zip(_NUMBERS, columns[3:], strict=True)
        }
        swept, true = found["approximate"], found["true"]
        bound = np.array([BOUNDS.get(name, np.inf) for name in found["measure"]])
        with np.errstate(all="ignore"):
            error = np.where(swept == true, 0.0, swept / true - 1)
            least = np.abs(swept / np.clip(swept, found["true_low"], found["true_high"]) - 1)
        counts = (bound != BLOCKING_BOUND) | (np.maximum(swept, true) > UNIMPORTANT)
        outside = (least > bound) & counts | (found["route"] == "overloaded")
        points = points.astype(np.int64)
        axes = dict(zip(design.axes, design.values(points), strict=True))
        return cls(
            axes=axes, **found, error=error, outside=outside, _points=points, _asked=stored["asked"]
        )

    def _stored(self) -> dict[str, Any]:
        columns = [self._points, *(getattr(self, name) for name in (*_TEXTS, *_NUMBERS))]
        return {"asked": self._asked, "rows": list(zip(*map(export.plain, columns), strict=True))}

    def _count(self, among: Any) -> int:
        return np.unique(self._points[among]).size

    @property
    def warnings(self) -> Warnings:
        checked, notes = self._count(slice(None)), []
        if wrong := self._count(self.outside):
            silent = self._count(self.outside & (self.status == "ok"))
            finding = (
                f"{wrong} of {checked} checked points are overloaded or outside the bounds of "
                f'trust, and {silent} of those have the status "ok"'
            )
            measures = np.unique(self.measure[self.outside]).tolist()
            notes.append(ResultWarning(WarningKind.APPROXIMATION, finding, measures, "see checks"))
        if unknown := self._count(self.route == "unconverged"):
            finding = f'the method "auto" had no answer at {unknown} of {checked} checked points'
            notes.append(ResultWarning(WarningKind.UNDECIDED, finding))
        return tuple(notes)

    def _columns(self) -> export.Columns:
        fields = self._fields()
        return dict(fields.pop("axes")) | fields

    def _layout(self) -> dict[str, Any]:
        return {"table": self._columns(), **self._stored()}

    def _by_measure(self) -> dict[str, Ints]:
        """The entries that have an error, for each measure with a bound, or else for all."""
        names = list(dict.fromkeys(self.measure.tolist()))
        known, shown = np.isfinite(self.error) & (self.true > 0), [n for n in names if n in BOUNDS]
        entries = {name: np.flatnonzero(known & (self.measure == name)) for name in shown or names}
        return {name: own for name, own in entries.items() if own.size}

    def _blocks(self) -> list[TextTable]:
        rows = []
        for name, own in self._by_measure().items():
            worst = own[np.abs(self.error[own]).argmax()]
            errors = f"{np.median(np.abs(self.error[own])):.1%}", f"{self.error[worst]:+.1%}"
            rows.append([name, *errors, *(cell(values[worst]) for values in self.axes.values())])
        title = (
            f"Errors at {self._count(slice(None))} points checked by auto, and where the worst is"
        )
        return [TextTable(title, ["measure", "median", "worst", *self.axes], rows)]

    def plot(self, *, ax: Any = None, **keywords: Any) -> Any:
        """Draw the errors along the first axis, and return matplotlib's axes."""
        from fastqn._plots.checks import plot_errors

        return plot_errors(self, ax, keywords)
