"""How a command shows, saves and draws its result."""

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import fastqn
from fastqn._cli.flags import as_typed
from fastqn._display import as_text
from fastqn._errors import InputError
from fastqn._plots import style
from fastqn._results import export
from fastqn._results.base import Readable


def report(result: Readable, as_json: bool, out: Path | None, plot: Path | None = None) -> None:
    """Save, print and plot a result as the options ask. It is printed even if saving fails."""
    try:
        if out is not None:
            result.save(out)
    finally:
        if as_json:
            print(export.json_text(result._layout()))
        else:
            bold = sys.stdout.isatty() and "NO_COLOR" not in os.environ
            print(as_text(result._blocks(), bold=bold))
        sys.stdout.flush()
        warn(result._warnings())
    if plot is not None:
        figure = style.new_figure()
        draw(result, None, figure.axes[0], True)
        style.save_figure(figure, plot)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {as_typed(warning)}", file=sys.stderr)


def draw(result: Any, measure: str | None, ax: Any, alone: bool, **options: Any) -> None:
    """Draw a sweep, another kind of result, or the dict read from a result's JSON file."""
    if isinstance(result, fastqn.Sweep):
        result.plot(measure, ax=ax, **options)
        return
    from fastqn._plots.results import plot_layout

    if options:
        raise InputError(f"--{min(options)} is for sweeps only")
    if isinstance(result, Readable):
        plot_layout(result._layout(), measure, ax, alone)
        return
    try:
        plot_layout(result, measure, ax, alone)
    except (AttributeError, LookupError, TypeError):
        raise InputError("a file to plot must be a result as fastqn saved it") from None
