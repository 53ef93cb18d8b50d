"""What every plot shares."""

from pathlib import Path
from typing import Any

import numpy as np

from fastqn._atomic_files import replacing, user_path

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
FIGURE_SIZE = (5.6, 3.9)
# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
DASHES = ("-", "--", "-.", ":")


def text(words: object) -> str:
    """Escape dollar signs, between which matplotlib would read a user's text as a formula."""
    return str(words).replace("$", r"\$")


def label(path: str) -> str:
    """An axis label for a dotted path.

    The path is written as words, unless it has three or more parts and so may hold a user's name
    for a node or class.
    """
    return text(path if path.count(".") > 1 else path.replace("_", " ").replace(".", ": "))


def axes(ax: Any) -> Any:
    """Apply the common style to `ax`, or to new axes if it is None."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=FIGURE_SIZE, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def new_figure(rows: int = 1, columns: int = 1) -> Any:
    """A figure that needs no screen."""
    from matplotlib.figure import Figure

    shrink = 1.0 if columns == 1 else 0.8
    figure = Figure(
        (shrink * FIGURE_SIZE[0] * columns, shrink * FIGURE_SIZE[1] * rows), layout="constrained"
    )
    figure.subplots(rows, columns)
    return figure


def save_figure(figure: Any, path: Path) -> None:
    with replacing(user_path(path), binary=True) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=200)


def scale_of(values: Any) -> str:
    """The scale for an axis with these values: "log" or "linear".

    It is "log" if they are positive, span a factor of ten or more, and are more evenly spaced on a
    logarithmic scale, as judged by their median.
    """
    if values.dtype.kind not in "iuf" or values.min() <= 0 or values.max() < 10 * values.min():
        return "linear"
    middle, ends = np.median(values), np.array([values.min(), values.max()], float)
    return "log" if middle < (ends.mean() * np.sqrt(ends.prod())) ** 0.5 else "linear"


def legend(ax: Any, **options: Any) -> None:
    if options or ax.get_legend_handles_labels()[0]:
        ax.legend(**({"frameon": False, "fontsize": "small"} | options))


def next_colour(ax: Any) -> str:
    return COLOURS[len({line.get_color() for line in ax.lines}) % len(COLOURS)]


def curve(ax: Any, x: Any, y: Any, band: Any = None, **options: Any) -> None:
    """Draw a line and any confidence band, with markers up to 12 points, or 40 with a band."""
    options.setdefault("color", next_colour(ax))
    if len(x) <= (40 if band is not None else 12):
        options = {"marker": "o", "markersize": 3} | options
    ax.plot(x, y, **({"linewidth": 1.4} | options))
    if band is not None:
        ax.fill_between(x, *band, color=options["color"], alpha=0.22, linewidth=0)
