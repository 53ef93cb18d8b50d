"""Numbers and intervals as text, one at a time or a column in one style."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# A column shows its largest number to the first of these many digits, and its smallest to at least
# the second. If that takes more than _LONGEST digits in all, it uses exponents.
_MOST_DIGITS, _LEAST_DIGITS, _LONGEST = 6, 3, 9


def cell(value: object) -> str:
    """Format a value for a table. NaN gives an empty cell."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.6g}"
    if isinstance(value, tuple | list):
        return ", ".join(map(cell, value))
    if hasattr(value, "rvs") and hasattr(value, "kwds"):
        # A frozen SciPy distribution would show only its address.
        scipy: Any = value
        given = [*map(cell, scipy.args), *(f"{k}={cell(v)}" for k, v in scipy.kwds.items())]
        return f"{scipy.dist.name}({', '.join(given)})"
    return "none" if value is None else str(value)


def _decade(value: float) -> int:
    return math.floor(math.log10(float(f"{abs(value):.5e}")))


def _style(values: Sequence[float], digits: int, least: int) -> str:
    """A format with `digits` for the largest value, `least` for the smallest."""
    if not (sizes := [abs(value) for value in values if value and math.isfinite(value)]):
        return ".0f"
    top, bottom = _decade(max(sizes)), _decade(min(sizes))
    decimals = max(digits - 1 - top, least - 1 - bottom, 0)
    if top >= _LONGEST or decimals + max(top, 0) >= _LONGEST or top < -4:
        return f".{min(max(digits, least), 4) - 1}e"
    while decimals and all(f"{size:.{decimals}f}".endswith("0") for size in sizes):
        decimals -= 1
    return f".{decimals}f"


def is_lopsided(mean: float, low: float, high: float) -> bool:
    """Whether mean ± the wider side would misstate an interval, or take it below 0 or above 1."""
    width = max(high - mean, mean - low)
    outside = mean - 1.06 * width < 0 <= low or high <= 1 < mean + 1.06 * width
    return width > 1e-9 * abs(mean) and (outside or min(high - mean, mean - low) < 0.8 * width)


def _intervals(estimates: Sequence[Any]) -> list[str]:
    rows = [(float(each.mean), float(each.low), float(each.high)) for each in estimates]
    widths = [max(high - mean, mean - low) for mean, low, high in rows]
    uncertain = [
        (row, width) for row, width in zip(rows, widths, strict=True) if width > 1e-9 * abs(row[0])
    ]
    if not uncertain:
        return number_column([row[0] for row in rows])
    ranged = any(is_lopsided(*row) for row in rows)
    sizes = [row[0] for row in rows] + [width for _, width in uncertain]
    style = _style(sizes, 1, 2)
    if style.endswith("e"):
        known = max(_decade(row[0] or width) - _decade(width) for row, width in uncertain)
        style = f".{min(max(known + 1, 1), 5)}e"
    narrow = ".1e" if style.endswith("e") else style

    def text(mean: float, low: float, high: float, width: float) -> str:
        if math.isnan(mean):
            return "not seen"
        rest = f"({low:{style}} to {high:{style}})" if ranged else f"± {width:{narrow}}"
        return f"{mean:{style}} {rest}" if math.isfinite(width) else f"{mean:{style}}"

    return [text(*row, width) for row, width in zip(rows, widths, strict=True)]


def number_column(values: Sequence[Any]) -> list[str]:
    """The cells of a column whose numbers, or intervals, all have one style."""
    if values and all(hasattr(value, "low") for value in values):
        return _intervals(values)
    style = _style(
        [value for value in values if isinstance(value, float)], _MOST_DIGITS, _LEAST_DIGITS
    )
    finite = (isinstance(value, float) and math.isfinite(value) for value in values)
    return [
        f"{value:{style}}" if is_finite else cell(value)
        for value, is_finite in zip(values, finite, strict=True)
    ]
