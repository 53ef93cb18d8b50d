"""A sweep's spot checks: their errors, and their places on a plot of the sweep."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastqn._display import labels
from fastqn._numbers import cell
from fastqn._plots import style


def _coordinates(checks: Any, path: str) -> Any:
    values = checks.axes[path]
    return np.array([*map(style.text, labels(values))]) if values.dtype.kind == "O" else values


def plot_errors(checks: Any, ax: Any, keywords: Mapping[str, Any]) -> Any:
    ax, path = style.axes(ax), next(iter(checks.axes))
    x = _coordinates(checks, path)
    for name, own in checks._by_measure().items():
        look = {"marker": "o", "markersize": 4, "linestyle": "none", "label": style.label(name)}
        style.curve(ax, x[own], 100 * checks.error[own], None, keywords, **look)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel=style.label(path), ylabel="error of the sweep (%)")
    if x.size and style.scale_of(x) == "log":
        ax.set_xscale("log")
    style.legend(ax)
    return ax


def mark_checks(
    ax: Any, checks: Any, measure: str, paths: list[str], held: Mapping[str, Any]
) -> None:
    """Mark the checked points: their true values along one path, or their errors over two.

    `held` has the value of each axis that the plot does not show.
    """
    own = (checks.measure == measure) & np.isfinite(checks.true)
    for path, value in held.items():
        own &= np.array([cell(each) == cell(value) for each in checks.axes[path]], np.bool_)
    if not own.any():
        return
    x, *y = (_coordinates(checks, path)[own] for path in paths)
    look = {
        "color": "black",
        "markerfacecolor": "white",
        "markersize": 4,
        "label": "checked by auto",
    }
    if y:
        ax.plot(x, y[0], "o", **look)
        for *place, error in zip(x, y[0], checks.error[own], strict=True):
            box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
            ax.annotate(
                f"{error:+.0%}",
                place,
                (4, 4),
                textcoords="offset points",
                fontsize="x-small",
                bbox=box,
            )
    else:
        true = checks.true[own]
        ax.errorbar(
            x, true, [true - checks.true_low[own], checks.true_high[own] - true], fmt="o", **look
        )
        style.legend(ax)
