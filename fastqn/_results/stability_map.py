"""Where a model is stable, over two parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fastqn import _checks as check
from fastqn._display import TextTable, more, spread_rows, table_of
from fastqn._numbers import number_column
from fastqn._results.base import Readable, spread
from fastqn._results.estimate import Estimate
from fastqn._results.export import Columns
from fastqn._results.warnings import Warnings
from fastqn.kernels.arrays import Floats

# The name of the curve beyond which a retry storm does not drain.
RECOVERY = "recovery"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Boundary:
    """One method's stability boundary, with an entry for each value of the first axis.

    `value` is where stability changes along the second axis, and lies between `low` and `high`. If
    that axis takes whole numbers, it is the last stable one. `stable_side` is "above" or "below".
    Where no boundary was found in the range, it is "all", "none" or "undecided", and the three
    numbers are NaN.
    """

    value: Floats
    low: Floats
    high: Floats
    stable_side: NDArray[np.str_]
    events: int

    @classmethod
    def _between(cls, stable: Floats, unstable: Floats, whole: bool, events: float) -> Self:
        """Build from values known to be stable and unstable, each NaN where none was found."""
        seen = [stable > unstable, stable < unstable, np.isfinite(stable), np.isfinite(unstable)]
        low, high = np.minimum(stable, unstable), np.maximum(stable, unstable)
        # Adding `0 * unstable` makes the value NaN where there is no boundary.
        value = stable + 0 * unstable if whole else (low + high) / 2
        side = np.select(seen, ["above", "below", "all", "none"], "undecided")
        for array in (value, low, high, side):
            array.flags.writeable = False
        return cls(value=value, low=low, high=high, stable_side=side, events=int(events))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StabilityMap(Readable):
    """What `stability_map` returns. `boundaries` has each method's curve."""

    axes: Mapping[str, Floats]
    boundaries: Mapping[str, Boundary]
    seed: int | None
    warnings: Warnings

    def __getitem__(self, method: str) -> Boundary:
        return self.boundaries[check.one_of(method, "the method", self.boundaries)]

    def region(self, method: str | None = None) -> NDArray[np.str_]:
        """The verdict, "stable", "unstable" or "undecided", at each point of the grid of both axes.

        `method` is by default the map's first method. A stable point beyond the curve "recovery" is
        then "metastable".
        """
        if method is None:
            first = self.region(next(iter(self.boundaries)))
            if RECOVERY not in self.boundaries:
                return first
            return np.where(
                (first == "stable") & (self.region(RECOVERY) == "unstable"), "metastable", first
            )
        curve, y_values = self[method], list(self.axes.values())[1]
        side = curve.stable_side[:, None]
        above, below = y_values >= curve.high[:, None], y_values <= curve.low[:, None]
        stable = (side == "all") | np.where(side == "above", above, below)
        unstable = (side == "none") | np.where(side == "above", below, above)
        # A sufficient condition that fails proves nothing.
        return np.select(
            [stable, unstable & (method != "nbu")], ["stable", "unstable"], "undecided"
        )

    def plot(self, *, ax: Any = None, **keywords: Any) -> Any:
        """Draw the boundaries, and shade what is stable. Returns matplotlib's axes."""
        from fastqn._plots.results import plot_layout

        return plot_layout(self._layout(), None, ax, **keywords)

    def _estimate(self, method: str) -> Any:
        curve = self[method]
        return (
            Estimate(curve.value, curve.low, curve.high) if method == "simulation" else curve.value
        )

    def _columns(self) -> Columns:
        path, y_path = self.axes
        columns: dict[str, Any] = {path: self.axes[path]}
        for method, curve in self.boundaries.items():
            columns |= spread(f"{method}.{y_path}", self._estimate(method))
            columns[f"{method}.stable_side"] = curve.stable_side
        return columns

    def _blocks(self) -> list[TextTable]:
        path, y_path = self.axes

        shown, columns = spread_rows(self.axes[path].size), {}
        for method in self.boundaries:
            edges = number_column([self._estimate(method)[row] for row in shown])
            sides = self[method].stable_side[shown].tolist()
            columns[method] = [
                {"above": f"from {edge} up", "below": f"up to {edge}"}.get(side, side)
                for side, edge in zip(sides, edges, strict=True)
            ]
        seed = "" if self.seed is None else f" (seed {self.seed})"
        title = f"The values of {y_path} shown to be stable{seed}"
        left_out = more(self.axes[path].size - len(shown), "value")
        return [table_of(title, {path: self.axes[path][shown].tolist(), **columns}, 1, left_out)]
