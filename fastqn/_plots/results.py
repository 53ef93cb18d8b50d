"""Plots of stability maps and comparisons.

They are drawn from a result's layout, the nested dict that its JSON file holds, so that a saved
result can be plotted too.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._plots import style
from fastqn._plots.traces import plot_trace

_NAMES = {
    "nbu": "NBU condition (sufficient)",
    "simulation": "simulation, with its band",
    "recovery": "storms drain up to here",
}


def _numbers(values: Any) -> Any:
    return np.array(values, np.float64)


def plot_map(layout: Mapping[str, Any], ax: Any, keywords: Mapping[str, Any]) -> Any:
    """Draw each method's stability boundary, and shade the first method's stable side."""
    ax = style.axes(ax)
    (path, x), (y_path, y) = ((path, _numbers(values)) for path, values in layout["axes"].items())
    order, ends = np.argsort(x), (y.min(), y.max())
    regions = []
    for rank, (method, curve) in enumerate(layout["boundaries"].items()):
        value, low, high = (_numbers(curve[name])[order] for name in ("value", "low", "high"))
        if rank == 0 or method == "recovery":
            side = np.array(curve["stable_side"])[order]
            # Where the range is stable or unstable throughout, the edge lies at one of its ends.
            stable_end, other = ends if "below" in side else ends[::-1]
            edge = np.select([side == "all", side == "none"], [other, stable_end], value)
            far = np.select([side == "above", side == "below"], [ends[1], ends[0]], stable_end)
            regions.append((edge, far))
        band = (low, high) if method == "simulation" else None
        dashes = style.DASHES[rank % len(style.DASHES)]
        look = {"label": _NAMES.get(method, method), "color": style.method_colour(method)}
        # Curves often coincide, so the first is drawn wider and the others over it.
        look |= (
            {"linewidth": 2.6}
            if not rank and len(layout["boundaries"]) > 1 and band is None
            else {}
        )
        if not np.isfinite(value).any():
            del look["label"]
        style.curve(ax, x[order], value, band, keywords, linestyle=dashes, **look)
    shading = {"alpha": 0.18, "lw": 0}
    ax.fill_between(x[order], *regions[-1], color=style.COLOURS[5], label="stable", **shading)
    if len(regions) > 1:
        (edge, far), (recovers, near) = regions
        # Where every point is stable, the first curve cannot say on which side the storms are.
        edge = np.where(np.abs(edge - far) == ends[1] - ends[0], sum(ends) - near, edge)
        ax.fill_between(
            x[order], recovers, edge, color=style.COLOURS[1], label="metastable", **shading
        )
    ax.set(xlabel=style.label(path), ylabel=style.label(y_path), xscale=style.scale_of(x))
    ax.set(yscale=style.scale_of(y), ylim=ends, xmargin=0)
    style.legend(ax)
    return ax


def plot_comparison(
    layout: Mapping[str, Any], measure: str | None, ax: Any, keywords: Mapping[str, Any]
) -> Any:
    """Draw a measure against the varied path, or for a single setting each measure's error."""
    tables = [point["table"] for point in layout.get("points", [layout])]
    paths = list(tables[0]["measure"])
    methods = [
        name for name in tables[0] if name != "measure" and not name.startswith("simulation")
    ]
    columns = {
        name: _numbers([table[name] for table in tables]) for name in tables[0] if name != "measure"
    }
    mean, low, high = (columns[f"simulation{end}"] for end in ("", "_low", "_high"))
    if "points" in layout:
        if len(settings := layout["points"][0]["values"]) > 1:
            raise InputError(f"a comparison is drawn along one path; found {', '.join(settings)}")
        results = [point for point in layout["points"] if "simulation" in point]
        lossy = (
            "loss_probability" in paths
            and "nodes" in results[0]["simulation"]
            and "retrial_policy" not in results[0]["simulation"]
        )
        measure = check.one_of(
            measure or ("loss_probability" if lossy else paths[0]), "measure", paths
        )
        ax, at = style.axes(ax), paths.index(measure)
        x = [
            value if isinstance(value, int | float) else style.text(value)
            for point in layout["points"]
            for value in point["values"].values()
        ]
        for method, dashes in zip(methods, itertools.cycle(style.DASHES), strict=False):
            look = {"label": method, "color": style.method_colour(method), "linestyle": dashes}
            style.curve(ax, x, columns[method][:, at], None, keywords, marker="", **look)
        if overloaded := [
            place
            for place, point in zip(x, layout["points"], strict=True)
            if "simulation" not in point
        ]:
            at_top = {
                "transform": ax.get_xaxis_transform(),
                "clip_on": False,
                "label": "overloaded",
            }
            ax.plot(overloaded, [1] * len(overloaded), "x", color="0.4", **at_top)
        errors = [(mean - low)[:, at], (high - mean)[:, at]]
        ax.errorbar(
            x,
            mean[:, at],
            errors,
            fmt="o",
            color=style.method_colour("simulation"),
            ms=3,
            capsize=2,
            label="simulation, 95% intervals",
        )
        ax.set(xlabel=style.label(next(iter(settings))), ylabel=style.label(paths[at]))
    else:
        shown = mean[0] > 0
        if measure is not None:
            shown &= np.array(paths) == check.one_of(measure, "measure", paths)
        ax, names = style.axes(ax), [style.label(path) for path in np.array(paths)[shown]]
        percent = {name: 100 * (v[0, shown] / mean[0, shown] - 1) for name, v in columns.items()}
        ends = percent["simulation_low"], percent["simulation_high"]
        ax.barh(
            names, ends[1] - ends[0], left=ends[0], color="0.8", label="simulation's 95% interval"
        )
        for method in methods:
            look = {
                "marker": "o",
                "ls": "",
                "ms": 4,
                "color": style.method_colour(method),
                "label": method,
            }
            ax.plot(percent[method], names, **style.with_keywords(look, keywords))
        ax.set_xlabel("difference from simulation (%)")
        ax.tick_params(axis="y", labelsize="x-small")
        ax.invert_yaxis()
    style.legend(ax)
    return ax


def plot_layout(
    layout: Mapping[str, Any], measure: str | None, ax: Any, alone: bool = False, **keywords: Any
) -> Any:
    """Draw the result that the layout holds. If `ax` is `alone`, its figure may be redone."""
    if "boundaries" in layout:
        if measure is not None:
            raise InputError("measure has no effect on a stability map; drop it")
        return plot_map(layout, ax, keywords)
    if "paths" in layout:
        return plot_trace(layout, measure, ax, alone, keywords)
    if "table" in layout or "points" in layout:
        return plot_comparison(layout, measure, ax, keywords)
    raise InputError("only a sweep, a stability map, a trace or a comparison can be plotted")
