"""A sweep's measure as curves, or as a map over two axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._display import labels
from fastqn._errors import InputError
from fastqn._numbers import cell
from fastqn._plots import style
from fastqn._plots.checks import mark_checks

_MOST_CURVES, _MOST_TICKS = 8, 8
# The largest ratios that a logarithmic colour scale, and a logarithmic axis, may span.
_WIDEST_SCALE, _WIDEST_AXIS = 1e12, 1e16
_DOUBTED = ("congested", "metastable")
_MOST_RINGS = 40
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
        # A label names its row, unless it repeats.
        if sweep.design == "zip":
            beside = [
                p for p in sweep._design.labels if len(set(sweep.axes[p])) < sweep.axes[p].size
            ]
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
        self.title = ", ".join(_setting(path, value) for path, value in at.items())

    def __getitem__(self, path: str) -> Any:
        return self._sweep[path][tuple(self._index) if self.grid else ...]


def _setting(path: str, value: Any) -> str:
    return f"{style.label(path)} = {style.text(cell(value))}"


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
    sweep: Any,
    measure: str | None,
    kind: str | None,
    at: Mapping[str, Any],
    ax: Any,
    keywords: Mapping[str, Any],
) -> Any:
    view = _View(sweep, at)
    if measure is None:
        usual = "loss_probability" if sweep._loses_all_blocked else "sojourn_time"
        usual = sweep._study["options"].get("rare", usual)
        measure = (
            usual if usual in sweep.measures and sweep.task != "optimize" else sweep.measures[0]
        )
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
        _map(ax := style.axes(ax), view, measure, keywords)
    else:
        _curves(ax := style.axes(ax), view, measure, sweep, keywords)
    if sweep.checks is not None:
        mark_checks(ax, sweep.checks, measure, paths[: 1 + (kind == "map")], view.held)
    ax.set_xlabel(style.label(paths[0]))
    if style.scale_of(view.axes[paths[0]]) == "log":
        ax.set_xscale("log")
    if (x := view.axes[paths[0]]).dtype.kind == "U" and x.size > _MOST_TICKS:
        ax.set_xticks(list(dict.fromkeys(x.tolist()))[:: -(-x.size // _MOST_TICKS)])
    if view.title:
        ax.set_title(view.title, fontsize="medium", pad=20 if kind == "map" else None)
    return ax


def _row_names(sweep: Any, level: str) -> Sequence[str]:
    try:
        return getattr(
            sweep.model, {"nodes": "_names", "classes": "_class_names"}.get(level, ""), ()
        )
    except InputError:
        return ()


def _curves(ax: Any, view: _View, measure: str, sweep: Any, keywords: Mapping[str, Any]) -> None:
    (path, x), *others = view.axes.items()
    banded = "seed" in sweep.measures and measure not in ("stable", "seed")
    parts = [view[measure + end] for end in (("", "_low", "_high") if banded else ("",))]
    order, status, level = _order(x), view["status"], measure.split(".")[0]
    if (count := parts[0][0].size) > 4 * _MOST_CURVES:
        raise InputError(
            f"{measure} would make {count:,} curves; choose fewer, as nodes.0.blocking"
        )
    methods = list(
        dict.fromkeys([*(line.get_gid() for line in ax.lines if line.get_gid()), sweep.method])
    )
    # A second sweep by the same method needs another colour.
    repeated = any(line.get_gid() == sweep.method for line in ax.lines)
    sampled = sweep.design not in ("grid", "zip", "crossed")
    rows = _row_names(sweep, level) if count > 1 else ()
    for number, index in enumerate(np.ndindex(parts[0].shape[1:])):
        mean, *band = (part[(order, *index)] for part in parts)
        names = [_setting(other, values[index[0]]) for other, values in others[: view.grid]]
        own = (order, *index[: len(names)])
        names += [style.row_label(level, row, rows) for row in index[len(names) :]]
        colour = style.colour(number) if count > 1 else style.method_colour(sweep.method)
        options = {"color": style.next_colour(ax) if repeated else colour, "gid": sweep.method}
        options["linestyle"] = "none" if sampled else style.DASHES[methods.index(sweep.method) % 4]
        options["label"] = ", ".join(names + [sweep.method] * (not names or len(methods) > 1))
        doubted = np.isin(status[own], _DOUBTED) & (sweep.task != "stability")
        # A mean that was not seen is 0, and has no place on a logarithmic scale.
        mean = np.where((mean == 0) & _spans_decades(parts[0]), np.nan, mean)
        line = style.curve(
            ax,
            x[order],
            mean,
            band or None,
            keywords,
            **options,
            **{"marker": "."} if sampled else {},
        )
        if doubted.any():
            _mark_doubted(ax, line, doubted)
        if x.dtype.kind == "f":
            limits = (
                view["max_arrival_rate"][own]
                if "max_arrival_rate" in sweep.measures and path == "arrival_rate"
                else None
            )
            _mark_limit(
                ax,
                x[order],
                status[own] == "overloaded",
                limits,
                line.get_color() if count > 1 else "0.4",
            )
    ax.set_ylabel(style.label(measure))
    if _spans_decades(parts[0]):
        ax.set_yscale("log")
        _limit_decades(ax, ax.dataLim.y1)
    style.legend(ax)


def _limit_decades(ax: Any, highest: float) -> None:
    """A probability of 1e-100 would squeeze the part of a curve that matters against the top."""
    if ax.get_ylim()[0] < highest / _WIDEST_AXIS:
        ax.set_ylim(highest / _WIDEST_AXIS, 3 * highest)


def _mark_doubted(ax: Any, line: Any, doubted: Any) -> None:
    """Put rings on the points that come with a warning, or on some of them if they are dense."""
    x, y = (np.asarray(each)[doubted] for each in line.get_data())
    every = -(-doubted.size // _MOST_RINGS)
    look = {"edgecolors": line.get_color(), "linewidths": 0.9, "zorder": 3}
    ax.scatter(x[::every], y[::every], 20, "white", label=style.DOUBTED, **look)


def _mark_limit(ax: Any, x: Any, overloaded: Any, limits: Any, colour: Any) -> None:
    """Draw a line at the load limit if it is known and near, or else where overload begins."""
    edges = np.flatnonzero(np.diff(overloaded))
    places = ((x[edges] + x[edges + 1]) / 2).tolist()
    if limits is not None and np.isfinite(limits).all() and np.ptp(limits) <= 1e-6 * limits[0]:
        places = [limits[0]] * bool(x[0] <= limits[0] <= x[-1] + 0.25 * np.ptp(x))
    for place in places:
        span = {"transform": ax.get_xaxis_transform(), "linestyles": ":", "linewidths": 1}
        ax.vlines(place, 0, 1, colour, label=style.LOAD_LIMIT, **span)


def _order(values: Any) -> Any:
    return (
        np.argsort(values, kind="stable") if values.dtype.kind in "iuf" else np.arange(values.size)
    )


def _spans_decades(values: Any) -> bool:
    seen = values[np.isfinite(values)]
    positive = seen[seen > 0]
    # Zeros are left off a logarithmic scale only if the other values cannot be shown without one.
    # Whole numbers, such as the servers needed, are also kept linear for longer.
    ratio = 30 if positive.size == seen.size and (seen % 1).any() else 1e4
    return bool(positive.size and seen.min() >= 0 and positive.max() > ratio * positive.min())


def _map(ax: Any, view: _View, measure: str, keywords: Mapping[str, Any]) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch
    from matplotlib.ticker import LogLocator

    (_, x), (y_path, y) = list(view.axes.items())[:2]
    values, status = view[measure], view["status"]
    unstable = values == 0 if measure == "stable" else status == "overloaded"
    shown = np.ma.masked_where(unstable | ~np.isfinite(values), values)
    # Measures grow without bound near the load limit. Capping the colour scale at the 99th
    # percentile keeps the other cells from all having the same colour.
    top = np.quantile(shown.compressed(), 0.99, method="higher") if shown.count() else 1.0
    colours: dict[str, Any] = {"vmax": top}
    if _spans_decades(values):
        colours |= {"norm": "log", "vmin": max(shown[shown > 0].min(), top / _WIDEST_SCALE)}
        shown = np.ma.maximum(shown, 1e-300)
    if measure == "stable":
        colours = {"cmap": ListedColormap([style.COLOURS[5]])}
    colours = dict(keywords) if "norm" in keywords else colours | dict(keywords)
    doubted = np.isin(status, _DOUBTED) & (measure != "stable")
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
        handles: list[Any] = [Patch(label="unstable", **_UNSTABLE)] * bool(unstable.any())
        every = tuple(slice(None, None, -(-size // _MOST_RINGS)) for size in doubted.shape)
        dots = [each[every][doubted[order][every]] for each in np.meshgrid(x, y, indexing="ij")]
    else:
        seen = ~np.ma.getmaskarray(shown)
        drawn = ax.scatter(x[seen], y[seen], c=shown[seen], **{"s": 14, **colours})
        handles, dots = [], [x[doubted], y[doubted]]
        if unstable.any():
            ax.scatter(x[unstable], y[unstable], c="0.55", marker="x", s=14, label="unstable")
    if doubted.any():
        ax.scatter(*dots, 3, "white", edgecolors="0.2", linewidths=0.3, label=style.DOUBTED)
    if measure == "stable":
        handles.append(Patch(label="stable", color=style.COLOURS[5]))
    else:
        cut = shown.count() and shown.min() < drawn.norm.vmin
        ends = "both" if cut else "max"
        bar = ax.figure.colorbar(drawn, ax=ax, label=style.label(measure), extend=ends)
        if bar.ax.get_yscale() == "log" and drawn.norm.vmax < 300 * drawn.norm.vmin:
            bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            bar.ax.yaxis.set_major_formatter("{x:g}")
            bar.minorticks_off()
    # The legend stands above the map, so that it hides no cell.
    style.legend(
        ax, handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0
    )
    ax.set_ylabel(style.label(y_path))
