"""Plots of a trace, from its layout: one measure, or the story of a schedule in four panels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._plots import style

_LABELS = {
    "orbit_size": "customers in orbit",
    "in_nodes": "customers in the nodes",
    "backlog": "backlog",
    "arrival_rate": "arrival rate",
    "attempt_rate": "attempt rate",
    "throughput": "throughput",
    "loss_probability": "loss probability",
    "sojourn_time": "sojourn time",
    "delivered_time": "delivered time",
}
_SINGLE_PATHS = {"orbit_size": "orbit_size", "in_nodes": "occupancy"}


def _draw(
    ax: Any,
    layout: Mapping[str, Any],
    found: Any,
    label: str | None,
    column: Any = ...,
    **options: Any,
) -> None:
    time = np.array(layout["time"], np.float64)
    mean, *band = (np.array(found[end], np.float64)[:, column] for end in ("mean", "low", "high"))
    options |= {"label": label, "marker": ""} if label else {"marker": ""}
    style.curve(ax, time, mean, band if layout["replications"] > 1 else None, **options)


def _finish(ax: Any, layout: Mapping[str, Any], label: str) -> None:
    changes = layout.get("changes", ())
    for time in changes:
        ax.axvline(time, color="0.6" if len(changes) < 12 else "0.88", lw=0.7, ls=":", zorder=0)
    ax.set(ylabel=label, ylim=(0, None), xmargin=0)
    style.legend(ax)


def _story(layout: Mapping[str, Any], figure: Any) -> Any:
    figure.clear()
    figure.set_size_inches(style.FIGURE_SIZE[0] * 1.15, style.FIGURE_SIZE[1] * 1.8)
    panels = [style.axes(ax) for ax in figure.subplots(3 + ("sojourn_time" in layout), sharex=True)]
    colours, quantiles = style.COLOURS, layout["quantiles"]
    _draw(panels[0], layout, layout["attempt_rate"], "all attempts", color=colours[1])
    _draw(panels[0], layout, layout["arrival_rate"], "new arrivals", color=colours[0])
    _draw(panels[1], layout, layout["backlog"], None, color=colours[0])
    _draw(panels[2], layout, layout["throughput"], None, color=colours[0])
    if "sojourn_time" in layout:
        _draw(panels[3], layout, layout["sojourn_time"], "mean", color=colours[0])
        for at, probability in enumerate(
            quantiles["probability"] if "sojourn_time" in quantiles else ()
        ):
            name = f"{100 * probability:g}th percentile"
            _draw(panels[3], layout, quantiles["sojourn_time"], name, at, color=colours[1 + at % 7])
    for ax, label in zip(panels, ("load", "backlog", "goodput", "latency"), strict=False):
        _finish(ax, layout, label)
    panels[-1].set_xlabel("time")
    return panels[1]


def plot_trace(layout: Mapping[str, Any], measure: str | None, ax: Any, alone: bool) -> Any:
    """`alone` says that the figure of `ax` holds nothing else."""
    if (
        measure is None
        and (ax is None or alone)
        and len(layout.get("changes", ()))
        and "throughput" in layout
    ):
        return _story(layout, style.axes(ax).figure)
    measure = check.one_of(
        measure or "orbit_size", "measure", [name for name in _LABELS if name in layout]
    )
    ax, paths = style.axes(ax), layout["replications"]
    if paths > 1 and measure in _SINGLE_PATHS:
        single = np.array(layout["paths"][_SINGLE_PATHS[measure]], np.float64)
        lines = ax.plot(
            layout["time"], single.reshape(*single.shape[:2], -1).sum(2).T, color="0.8", lw=0.6
        )
        lines[0].set_label("single paths")
    if paths > 1:
        _draw(
            ax,
            layout,
            layout[measure],
            f"mean of {paths:,}, with its 95% band",
            color=style.COLOURS[0],
        )
    else:
        steps = {"linewidth": 0.9, "drawstyle": "steps-post"} if paths else {}
        _draw(ax, layout, layout[measure], None, **steps)
    _finish(ax, layout, _LABELS[measure])
    ax.set_xlabel("time")
    return ax
