"""What every plot shares."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastqn._atomic_files import replacing, user_path

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
FIGURE_SIZE = (5.6, 3.9)
# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
# The labels of marks that explain the curves, and so come after them in a legend.
LOAD_LIMIT, DOUBTED = "load limit", "may be inaccurate"
DASHES = ("-", "--", "-.", ":")
# The position among the colours of each method's own.
_METHODS = {
    "exact": 0,
    "auto": 0,
    "decomposition": 1,
    "nbu": 1,
    "simulation": 2,
    "mean-value": 3,
    "refined": 3,
    "recovery": 4,
}
_WORDS = {
    "max_arrival_rate": "load limit",
    "orbit.rate": "retrial rate",
    "orbit_size": "customers in orbit",
    "in_nodes": "customers in the nodes",
    "mean_number": "mean number present",
    "blocking": "blocking probability",
    "orbit.max_retrials": "retrials allowed",
    "service_rates": "service rate",
    "request_rates": "request rate",
    "retrial_rates": "retrial rate",
    "queue_limits": "queue limit",
    "reserved": "reserved places",
}
# For each level, how a label joins a measure to a row, and what a row is called.
_ROWS = {
    "nodes": ("at", "node"),
    "queues": ("at", "queue"),
    "classes": ("of", "class"),
    "sources": ("of", "source"),
}


def text(words: object) -> str:
    """Escape dollar signs, between which matplotlib would read a user's text as a formula."""
    return str(words).replace("$", r"\$")


def label(path: str) -> str:
    """A dotted path in words, such as "blocking at database" for `nodes.database.blocking`."""
    if path in _WORDS:
        return _WORDS[path]
    level, *middle = path.split(".")
    entry = f", entry {middle.pop()}" if middle and middle[-1].isdecimal() else ""
    if level not in _ROWS or not middle:
        return text(" ".join([level, *middle]).replace("_", " ") + entry)
    name, owner = middle[-1], ".".join(middle[:-1])
    name, (link, noun) = _WORDS.get(name, name.replace("_", " ")), _ROWS[level]
    owner = f"{noun} {owner}" if owner.isdecimal() else owner
    return text(f"{name}{entry} {link} {owner}" if owner else name + entry)


def row_label(level: str, row: int, names: Sequence[str] = ()) -> str:
    """What a legend calls one node, queue or class."""
    named = row < len(names) and not names[row].isdecimal()
    return text(names[row]) if named else f"{_ROWS.get(level, ('', level))[1]} {row}"


def unless_set(setting: str, ours: Any) -> Any:
    """Our value for one of matplotlib's settings, or the user's if they have changed it."""
    import matplotlib

    theirs = matplotlib.rcParams[setting]  # type: ignore[index]
    return ours if theirs == matplotlib.rcParamsDefault[setting] else theirs  # type: ignore[index]


def colour(index: int) -> Any:
    cycle = unless_set("axes.prop_cycle", None)
    colours = cycle.by_key().get("color", COLOURS) if cycle else COLOURS
    return colours[index % len(colours)]


def method_colour(method: str) -> Any:
    """A method has the same colour in every picture."""
    return colour(_METHODS.get(method, 0))


def axes(ax: Any) -> Any:
    """Apply the common style to `ax`, or to new axes if it is None."""
    if ax is None:
        from matplotlib import pyplot

        from fastqn._plots.figure import TrueTypeFigure

        size = unless_set("figure.figsize", FIGURE_SIZE)
        _, ax = pyplot.subplots(figsize=size, layout="constrained", FigureClass=TrueTypeFigure)
    for side in "top", "right":
        ax.spines[side].set_visible(unless_set(f"axes.spines.{side}", False))
    return ax


def new_figure(rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None) -> Any:
    """A figure that needs no screen."""
    from fastqn._plots.figure import TrueTypeFigure

    figure = TrueTypeFigure(size or unless_set("figure.figsize", FIGURE_SIZE), layout="constrained")
    for ax in np.ravel(figure.subplots(rows, columns)):
        axes(ax)
    return figure


def save_figure(figure: Any, path: Path) -> None:
    with replacing(user_path(path), binary=True) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=unless_set("savefig.dpi", 200))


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
    """Entries with the same label are listed once."""
    handles, names = ax.get_legend_handles_labels()
    entries = dict(reversed([*zip(names, handles, strict=True)]))
    entries = {name: entries[name] for name in names} | {
        each.get_label(): each for each in options.pop("handles", ())
    }
    entries = dict(sorted(entries.items(), key=lambda entry: entry[0] in (LOAD_LIMIT, DOUBTED)))
    if entries:
        look = {"fontsize": unless_set("legend.fontsize", "small")}
        look |= {"edgecolor": unless_set("legend.edgecolor", "none")}
        ax.legend(entries.values(), entries, **(look | options))


def next_colour(ax: Any) -> Any:
    from matplotlib.colors import to_hex

    used = {to_hex(line.get_color()) for line in ax.lines}
    return next((colour(k) for k in range(16) if to_hex(colour(k)) not in used), colour(len(used)))


def with_keywords(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> dict[str, Any]:
    """Our keywords for a line, overridden by the user's, which may be short forms such as `lw`."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return normalize_kwargs(dict(ours), Line2D) | normalize_kwargs(dict(theirs), Line2D)


def curve(ax: Any, x: Any, y: Any, band: Any, keywords: Mapping[str, Any], **options: Any) -> Any:
    """Draw a line and any confidence band, with markers up to 12 points, or 40 with a band.

    `keywords` are the user's, and override the `options`. Returns the line.
    """
    ours = {"color": next_colour(ax), "linewidth": unless_set("lines.linewidth", 1.4)}
    if len(x) <= (40 if band is not None else 12):
        ours |= {"marker": unless_set("lines.marker", "o")}
    ours |= {"markersize": unless_set("lines.markersize", 3)}
    (line,) = ax.plot(x, y, **with_keywords(ours | options, keywords))
    if band is not None:
        ax.fill_between(x, *band, color=line.get_color(), alpha=0.22, linewidth=0)
    return line
