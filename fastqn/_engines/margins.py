"""Where a margin of stability changes sign."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastqn._errors import ConvergenceError, OverloadError
from fastqn.kernels.arrays import Floats

# A margin this small cannot be told from none.
LEAST_MARGIN = 1e-13
_MOST_STEPS = 200


def load_limit(margin: Callable[[float], float], arrival_rate: float) -> float:
    """The arrival rate nearest this one at which a margin, positive at light load, is zero."""
    from scipy.optimize import brentq

    factor = 2.0 if (stable := margin(arrival_rate) > 0) else 0.5
    near = arrival_rate
    while (margin(far := near * factor) > 0) == stable:
        near, factor = far, factor**1.5
        if not 1e-100 < near < 1e100:
            return math.inf if stable else 0.0
    return float(near * factor ** brentq(lambda at: margin(near * factor**at), 0, 1, xtol=1e-15))


def roots(
    margin: Callable[[Any, Floats], Floats], ends: Floats, margins: Floats, tolerance: float
) -> Floats:
    """A root between each column's two `ends`, at which the `margins` differ in sign.

    All columns advance together, by Anderson and Björck's form of false position.
    `margin(columns, values)` evaluates those still open.
    """
    (kept, last), (at_kept, at_last) = ends, margins
    found, columns = np.empty(last.size), np.arange(last.size)
    for step in range(_MOST_STEPS):
        guess = last - at_last * (last - kept) / (at_last - at_kept)
        # A secant can creep along a flat margin; a bisection now and then bounds the work.
        if step > 6 and step % 2:
            guess = (last + kept) / 2
        found[columns] = guess
        if not (open_ := (np.abs(guess - last) > tolerance) | (step < 2) & (at_last != 0)).any():
            return found
        columns, guess, kept, last, at_kept, at_last = (
            values[open_] for values in (columns, guess, kept, last, at_kept, at_last)
        )
        value = margin(columns, guess)
        crossed, shrink = (value > 0) != (at_last > 0), 1 - value / at_last
        at_kept = np.where(crossed, at_last, at_kept * np.where(shrink > 0, shrink, 0.5))
        kept, last, at_last = np.where(crossed, last, kept), guess, value
    raise ConvergenceError("the boundary of stability was not found")


def narrow(
    decide: Callable[[float, int], bool | None],
    stable: float,
    unstable: float,
    width: float,
    most_effort: int,
    whole: bool = False,
) -> tuple[float, float]:
    """Move a stable and an unstable value to within `width` of each other, by uncertain tests.

    `decide(value, effort)` is None if that effort cannot tell. An end moves only on a decision, so
    the root stays between them, and effort rises only when no test decides.
    """
    effort = 0
    while abs(stable - unstable) > width and effort <= most_effort:
        # A root in the middle hides from any effort, but then the values to its sides decide.
        tried = [stable + share * (unstable - stable) for share in (0.5, 0.25, 0.75)]
        for value in dict.fromkeys(map(round, tried) if whole else tried):
            if value not in (stable, unstable) and (verdict := decide(value, effort)) is not None:
                stable, unstable = (value, unstable) if verdict else (stable, value)
                break
        else:
            effort += 1
    return stable, unstable


def require_margin(margin: Callable[[float], float], arrival_rate: float) -> None:
    """Refuse a load at or above the limit that an exact margin gives."""
    if margin(arrival_rate) <= LEAST_MARGIN:
        limit = load_limit(margin, arrival_rate)
        relation = "above" if arrival_rate > limit * (1 + 1e-9) else "at"
        raise OverloadError(
            f"arrival_rate {arrival_rate:.9g} is {relation} "
            f"this model's exact limit of {limit:.9g}; lower it, or add capacity",
            limit,
        )
