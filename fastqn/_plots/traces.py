"""Plots of a trace, from its layout: one measure, or the story of a schedule in four panels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fastqn import _checks as check
from fastqn._plots import style

_MEASURES = (
    "orbit_size",
    "in_nodes",
    "backlog",
    "arrival_rate",
    "attempt_rate",
    "throughput",
    "loss_probability",
    "sojourn_time",
    "delivered_time",
)
_SINGLE_PATHS = {"orbit_size": "orbit_size", "in_nodes": "occupancy"}


class _Pen(NamedTuple):
    """A trace's layout, and the user's keywords for its lines."""

    layout: Mapping[str, Any]
    keywords: Mapping[str, Any]

    def draw(
        self, ax: Any, found: Any, label: str | None, colour: int, column: Any = ..., **options: Any
    ) -> None:
        time = np.array(self.layout["time"], np.float64)
        mean, *band = (
            np.array(found[end], np.float64)[:, column] for end in ("mean", "low", "high")
        )
        shown = band if self.layout["replications"] > 1 else None
        style.curve(
            ax,
            time,
            mean,
            shown,
            self.keywords,
            label=label,
            marker="",
            color=style.colour(colour),
            **options,
        )


def _finish(ax: Any, layout: Mapping[str, Any], label: str) -> None:
    changes = layout.get("changes", ())
    for time in changes:
        ax.axvline(time, color="0.6" if len(changes) < 12 else "0.88", lw=0.7, ls=":", zorder=0)
    ax.set(ylabel=label, ylim=(0, None), xmargin=0)
    style.legend(ax)


def _story(pen: _Pen, figure: Any) -> Any:
    layout, (width, height) = pen.layout, figure.get_size_inches()
    figure.clear()
    figure.set_size_inches(style.unless_set("figure.figsize", (1.15 * width, 1.8 * height)))
    panels = [style.axes(ax) for ax in figure.subplots(3 + ("sojourn_time" in layout), sharex=True)]
    pen.draw(panels[0], layout["attempt_rate"], "all attempts", 1, linewidth=2.6)
    pen.draw(panels[0], layout["arrival_rate"], "new arrivals", 0)
    pen.draw(panels[1], layout["backlog"], None, 0)
    pen.draw(panels[2], layout["throughput"], None, 0)
    if "sojourn_time" in layout:
        pen.draw(panels[3], layout["sojourn_time"], "mean", 0)
        quantiles = layout["quantiles"]
        for at, chance in enumerate(
            quantiles["probability"] if "sojourn_time" in quantiles else ()
        ):
            pen.draw(
                panels[3], quantiles["sojourn_time"], f"{100 * chance:g}th percentile", 1 + at, at
            )
    for ax, label in zip(panels, ("load", "backlog", "goodput", "latency"), strict=False):
        _finish(ax, layout, label)
    panels[-1].set_xlabel("time")
    return panels[1]


def _usual(layout: Mapping[str, Any]) -> str:
    """The orbit's size; or with no orbit the losses, if they were recorded."""
    if "retrial_policy" in layout or np.any(layout["orbit_size"]["mean"]):
        return "orbit_size"
    return "loss_probability" if "loss_probability" in layout else "in_nodes"


def plot_trace(
    layout: Mapping[str, Any],
    measure: str | None,
    ax: Any,
    alone: bool,
    keywords: Mapping[str, Any],
) -> Any:
    """`alone` says that the figure of `ax` holds nothing else."""
    pen = _Pen(layout, keywords)
    if (
        measure is None
        and (ax is None or alone)
        and len(layout.get("changes", ()))
        and "throughput" in layout
    ):
        return _story(pen, style.axes(ax).figure)
    measure = check.one_of(
        measure or _usual(layout), "measure", [name for name in _MEASURES if name in layout]
    )
    ax, paths = style.axes(ax), layout["replications"]
    if paths > 1 and measure in _SINGLE_PATHS:
        single = np.array(layout["paths"][_SINGLE_PATHS[measure]], np.float64)
        lines = ax.plot(
            layout["time"], single.reshape(*single.shape[:2], -1).sum(2).T, color="0.8", lw=0.6
        )
        lines[0].set_label("single paths")
    colour = len([line for line in ax.lines if line.get_gid()])
    steps = {"linewidth": 0.9, "drawstyle": "steps-post"} if paths == 1 else {}
    label = f"mean of {paths:,}, with its 95% band" if paths > 1 else None
    pen.draw(ax, layout[measure], label, colour, gid="trace", **steps)
    _finish(ax, layout, style.label(measure))
    ax.set_xlabel("time")
    return ax
