"""A sweep's measure as curves, or as a map over two axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._display import cell, labels
from fastqn._errors import InputError
from fastqn._plots import style
from fastqn._plots.checks import mark_checks

_MOST_CURVES = 8
_UNSTABLE: dict[str, Any] = {
    "facecolor": "0.88",
    "edgecolor": "0.55",
    "hatch": "////",
    "linewidth": 0,
}


class _View:
    """The slice of a sweep to draw, with the axes in `at` held fixed. `axes` has the others."""

    def __init__(self, sweep: Any, at: Mapping[str, Any]) -> None:
        self._sweep, self.axes, self.held = sweep, {}, {}
        self._index: list[int | slice] = []
        self.grid = sweep.design in ("grid", "crossed")
        # The first column of a table of points stands for its rows.
        beside = list(sweep.axes)[1 : sweep._design.listed]
        for path in at:
            check.one_of(
                path,
                "at, for a grid,",
                [p for p in sweep.axes if p not in beside] if self.grid else ["no axis"],
            )
        for path, values in sweep.axes.items():
            if path in beside:
                continue
            if path in at or (self.grid and values.size == 1 and len(sweep.axes) > 1):
                self._index.append(_position(path, values, at.get(path, values[0])))
                self.held[path] = values[self._index[-1]]
            else:
                self._index.append(slice(None))
                shown = labels(values)
                self.axes[path] = (
                    shown if values.dtype.kind != "O" else np.array([*map(style.text, shown)])
                )
        self.title = style.text(check.settings(at))

    def __getitem__(self, path: str) -> Any:
        return self._sweep[path][tuple(self._index) if self.grid else ...]


def _position(path: str, values: Any, wanted: Any) -> int:
    if values.dtype.kind == "O":
        found = labels(values) == cell(wanted)
    else:
        found = np.isclose(values, check.numbers(wanted, f"at: {path}", (0,)), rtol=1e-5, atol=0)
    if not found.any():
        raise InputError(
            f"at: {path} has no value {check.shown(wanted)}; it has {check.shown(values)}"
        )
    return int(found.argmax())


def plot_sweep(
    sweep: Any, measure: str | None, kind: str | None, at: Mapping[str, Any], ax: Any
) -> Any:
    view = _View(sweep, at)
    if measure is None:
        usual = "sojourn_time" in sweep.measures and sweep.task != "optimize"
        measure = "sojourn_time" if usual else sweep.measures[0]
    values, paths = view[measure], list(view.axes)
    if values.dtype.kind != "f" or not paths or (view.grid and len(paths) > 2):
        raise InputError(
            f"a plot shows a measure over one or two axes; hold some with at: {', '.join(paths)}"
        )
    sampled = sweep.design not in ("grid", "zip", "crossed")
    if kind is None:
        many = view.grid and len(paths) == 2 and view.axes[paths[1]].size > _MOST_CURVES
        kind = "map" if many or (sampled and len(paths) > 1) else "curves"
    if check.one_of(kind, "kind", ("curves", "map")) == "map":
        if len(paths) < 2 or values.ndim != (2 if view.grid else 1):
            raise InputError(
                "a map needs two axes and one value at each point, as nodes.0.blocking"
            )
        _map(ax := style.axes(ax), view, measure)
    else:
        _curves(ax := style.axes(ax), view, measure, sweep, sampled)
    if sweep.checks is not None:
        mark_checks(ax, sweep.checks, measure, paths[: 1 + (kind == "map")], view.held)
    ax.set_xlabel(style.label(paths[0]))
    if style.scale_of(view.axes[paths[0]]) == "log":
        ax.set_xscale("log")
    if view.title:
        ax.set_title(view.title, fontsize="medium")
    return ax


def _curves(ax: Any, view: _View, measure: str, sweep: Any, sampled: bool) -> None:
    (_, x), *others = view.axes.items()
    banded = "seed" in sweep.measures and measure not in ("stable", "seed")
    parts = [view[measure + end] for end in (("", "_low", "_high") if banded else ("",))]
    order = _order(x)
    drawn = len({line.get_linestyle() + line.get_marker() for line in ax.lines})
    if (count := parts[0][0].size) > 4 * _MOST_CURVES:
        raise InputError(
            f"{measure} would make {count:,} curves; choose fewer, as nodes.0.blocking"
        )
    for number, index in enumerate(np.ndindex(parts[0].shape[1:])):
        mean, *band = (part[(order, *index)] for part in parts)
        names = [
            f"{style.text(path)} = {cell(values[index[0]])}" for path, values in others[: view.grid]
        ]
        names += [f"{measure.split('.')[0]}.{row}" for row in index[len(names) :]]
        options = {"color": style.COLOURS[number % len(style.COLOURS)]} if count > 1 else {}
        dashes = "none" if sampled else style.DASHES[drawn % len(style.DASHES)]
        name = ", ".join([*names, sweep.method])
        marker = {"marker": "."} if sampled else {}
        style.curve(
            ax, x[order], mean, band or None, label=name, linestyle=dashes, **options, **marker
        )
    ax.set_ylabel(style.label(measure))
    if _spans_decades(parts[0]):
        ax.set_yscale("log")
    style.legend(ax)


def _order(values: Any) -> Any:
    return (
        np.argsort(values, kind="stable") if values.dtype.kind in "iuf" else np.arange(values.size)
    )


def _spans_decades(values: Any) -> bool:
    seen = values[np.isfinite(values)]
    return bool(seen.size and seen.min() > 0 and seen.max() > 30 * seen.min())


def _map(ax: Any, view: _View, measure: str) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    (_, x), (y_path, y) = list(view.axes.items())[:2]
    values, status = view[measure], view["status"]
    unstable = values == 0 if measure == "stable" else status == "overloaded"
    shown = np.ma.masked_where(unstable | ~np.isfinite(values), values)
    # Measures grow without bound near the load limit. Capping the colour scale at the 99th
    # percentile keeps the other cells from all having the same colour.
    top = np.quantile(shown.compressed(), 0.99, method="higher") if shown.count() else 1.0
    colours: dict[str, Any] = {"norm": "log" if _spans_decades(values) else None, "vmax": top}
    if measure == "stable":
        colours = {"cmap": ListedColormap([style.COLOURS[5]])}
    if style.scale_of(y) == "log":
        ax.set_yscale("log")
    if view.grid:
        x, y, order = x[_order(x)], y[_order(y)], np.ix_(_order(x), _order(y))
        ax.patch.set(**_UNSTABLE)
        # The whole background is hatched. Paint white over every cell that is not unstable, so that
        # a cell with no answer for another reason appears blank.
        blank = np.ma.masked_where(unstable, np.zeros(values.shape))[order].T
        ax.pcolormesh(
            x, y, blank, cmap=ListedColormap(["white"]), shading="nearest", rasterized=True
        )
        drawn = ax.pcolormesh(x, y, shown[order].T, shading="nearest", rasterized=True, **colours)
        handles: list[Any] = [Patch(label="unstable", **_UNSTABLE)]
    else:
        seen = ~np.ma.getmaskarray(shown)
        drawn = ax.scatter(x[seen], y[seen], c=values[seen], s=14, **colours)
        handles = [
            ax.scatter(x[unstable], y[unstable], c="0.55", marker="x", s=14, label="unstable")
        ]
    if measure == "stable":
        handles.append(Patch(label="stable", color=style.COLOURS[5]))
    else:
        ax.figure.colorbar(drawn, ax=ax, label=style.label(measure), extend="max")
    if unstable.any() or measure == "stable":
        style.legend(ax, handles=handles, frameon=True, loc="lower right")
    ax.set_ylabel(style.label(y_path))
