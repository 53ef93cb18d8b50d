"""The table that a sweep prints: some of its points, with its main measures."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastqn._display import TextTable, more, spread_rows
from fastqn._numbers import number_column
from fastqn._results.estimate import Estimate

_HEADLINE = (
    "recovered",
    "recovery_time",
    "sojourn_time",
    "loss_probability",
    "throughput",
    "orbit_size",
    "max_arrival_rate",
)
# The most measures that are shown, and the most entries of one that is a list.
_MOST_SHOWN, _MOST_ENTRIES = 8, 4


def _chosen(sweep: Any, kept: list[str]) -> list[str]:
    """All the measures if they are few, and otherwise the main ones, with the answer first."""
    if len(kept) <= _MOST_SHOWN:
        return kept
    main = [path for path in _HEADLINE if path in kept]
    if sweep._loses_all_blocked:
        main = sorted(
            set(main) - {"orbit_size", "max_arrival_rate"},
            key=lambda path: (path != "loss_probability", main.index(path)),
        )
    elif "max_arrival_rate" in main:
        # A model with a load limit seldom loses customers, and its throughput is its arrival rate.
        main = [path for path in main if path != "throughput"]
    target = sweep._study["options"].get("target") or ()
    bounded = [path for path in kept if any(str(each).startswith(path) for each in target)]
    return list(dict.fromkeys(kept[: sweep.task == "optimize"] + (bounded or main))) or kept[:5]


def _columns(sweep: Any, path: str, rows: list[dict[str, Any]]) -> Iterator[tuple[str, list[Any]]]:
    names = sweep._kept[path][0].names
    for name in names[:_MOST_ENTRIES]:
        values = [row[name][0] for row in rows]
        if f"{path}_low" in sweep._kept:
            values = [
                Estimate(*(row[name + end][0] for end in ("", "_low", "_high"))) for row in rows
            ]
        elif path == "stable":
            values = [value if np.isnan(value) else bool(value) for value in values]
        yield name if names[1:] else path, values


def summary_table(sweep: Any) -> TextTable:
    kept = [path for path in sweep._kept if not path.endswith(("_low", "_high", "seed"))]
    size, shown = sweep._design.size, _chosen(sweep, kept)
    rows = [sweep._table(point, point + 1) for point in spread_rows(size)]
    labels = [*sweep._design.axes, *["status"] * any(row["status"][0] != "ok" for row in rows)]
    columns = [(label, [row[label][0] for row in rows]) for label in labels]
    columns += [column for path in shown for column in _columns(sweep, path, rows)]
    cells = [
        [text.replace("not seen", "") for text in number_column(values)] for _, values in columns
    ]
    by_task = sweep.task in ("stability", "optimize", "trace")
    title = (
        f"Swept {size:,} points by {f'{sweep.task} ({sweep.method})' if by_task else sweep.method}"
    )
    title += f" (seed {sweep.seed})" * bool(sweep.seed)
    if policy := sweep._retrial_policy():
        title += f"; {policy} retrial policy"
    hidden = sum(len(sweep._kept[path][0].names) for path in kept) - (len(columns) - len(labels))
    left_out = " and ".join(filter(None, [more(size - len(rows), "point"), more(hidden, "column")]))
    return TextTable(
        title, [name for name, _ in columns], list(zip(*cells, strict=True)), len(labels), left_out
    )
