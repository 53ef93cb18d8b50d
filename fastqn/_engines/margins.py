"""Root finding on stability margins, to locate the boundary of stability.

A "margin" is a function of a parameter that is positive where the model is stable.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastqn._errors import ConvergenceError, OverloadError
from fastqn._models.network import Network
from fastqn.kernels.arrays import Floats
from fastqn.kernels.linear_algebra.false_position import Bracket, narrowed, next_point

# A margin this small is within rounding error of zero, and counts as unstable.
LEAST_MARGIN = 1e-13
_MOST_STEPS = 200
APPROXIMATE_LIMIT = (
    'that limit is approximate, and the method "auto" can tell if the model is stable'
)


def load_limit(margin: Callable[[float], float], arrival_rate: float) -> float:
    """The arrival rate at which `margin`, which is positive at light load, falls to zero.

    The search brackets the nearest root by ever larger steps from `arrival_rate`, and then applies
    Brent's method on a logarithmic scale. Returns infinity or 0 if the sign never changes.
    """
    from scipy.optimize import brentq

    factor = 2.0 if (stable := margin(arrival_rate) > 0) else 0.5
    near = arrival_rate
    while (margin(far := near * factor) > 0) == stable:
        near, factor = far, factor**1.5
        if not 1e-100 < near < 1e100:
            return math.inf if stable else 0.0
    return float(near * factor ** brentq(lambda at: margin(near * factor**at), 0, 1, xtol=1e-15))


def load_limits(margin: Callable[[Any, Floats], Floats], rates: Floats, at_rates: Floats) -> Floats:
    """`load_limit` for many models at once, or NaN where the sign never changes.

    `margin(columns, rates)` evaluates some of them, and `at_rates` has their margins at `rates`.
    """
    ends, margins = np.tile(np.log(rates), (2, 1)), np.tile(at_rates, (2, 1))
    unbracketed, step = np.arange(rates.size), math.log(2)
    while unbracketed.size and step < 100:
        ends[0, unbracketed] = ends[1, unbracketed]
        margins[0, unbracketed] = margins[1, unbracketed]
        ends[1, unbracketed] += np.where(at_rates[unbracketed] > 0, step, -step)
        margins[1, unbracketed] = margin(unbracketed, np.exp(ends[1, unbracketed]))
        same = (margins[1, unbracketed] > 0) == (at_rates[unbracketed] > 0)
        unbracketed, step = unbracketed[same], 1.5 * step
    found, known = np.full(rates.size, np.nan), np.isfinite(margins[0] + margins[1])
    known[unbracketed] = False
    chosen = np.flatnonzero(known)
    found[chosen] = roots(
        lambda columns, logs: margin(chosen[columns], np.exp(logs)),
        ends[:, chosen],
        margins[:, chosen],
        1e-12,
    )
    return np.asarray(np.exp(found))


def roots(
    margin: Callable[[Any, Floats], Floats], ends: Floats, margins: Floats, tolerance: float
) -> Floats:
    """Find one root for each column of `ends`, whose two rows bracket it.

    `margins` holds the values at those ends, which must differ in sign. All columns advance
    together. `margin(columns, values)` evaluates those that have not yet converged.
    """
    bracket = Bracket(ends[0], margins[0], ends[1], margins[1])
    found, columns = np.empty(ends.shape[1]), np.arange(ends.shape[1])
    for step in range(_MOST_STEPS):
        # False position is slow where the margin is flat, so later steps alternate with bisection.
        guess = (bracket.last + bracket.kept) / 2 if step > 6 and step % 2 else next_point(bracket)
        found[columns] = guess
        going = (np.abs(guess - bracket.last) > tolerance) | (step < 2) & (bracket.at_last != 0)
        if not going.any():
            return found
        columns, guess = columns[going], guess[going]
        bracket = Bracket._make(each[going] for each in bracket)
        bracket = narrowed(bracket, guess, margin(columns, guess))
    raise ConvergenceError("the boundary of stability was not found")


def narrow(
    decide: Callable[[float, int], bool | None],
    stable: float,
    unstable: float,
    width: float,
    most_effort: int,
    whole: bool = False,
) -> tuple[float, float]:
    """Bisect between a stable and an unstable value, using a test that may be inconclusive.

    `decide(value, effort)` returns whether the value is stable, or None if it cannot tell with that
    effort. An end moves only on a verdict, so the boundary stays between the two. The effort rises
    only when no trial point gives a verdict. Returns the ends once they are within `width` of each
    other, or the effort exceeds `most_effort`. With `whole`, only integers are tried.
    """
    effort = 0
    while abs(stable - unstable) > width and effort <= most_effort:
        # No effort gives a verdict at the boundary itself, so if the midpoint is inconclusive the
        # quarter points are tried.
        tried = [stable + share * (unstable - stable) for share in (0.5, 0.25, 0.75)]
        for value in dict.fromkeys(map(round, tried) if whole else tried):
            if value not in (stable, unstable) and (verdict := decide(value, effort)) is not None:
                stable, unstable = (value, unstable) if verdict else (stable, value)
                break
        else:
            effort += 1
    return stable, unstable


def require_margin(margin: Callable[[float], float], model: Network) -> None:
    """Raise `OverloadError`, with the load limit, unless this exact margin is positive."""
    if margin(arrival_rate := model._total_rate) <= LEAST_MARGIN:
        limit = load_limit(margin, arrival_rate)
        raise OverloadError(exact_overload(arrival_rate, limit, model._with_orbit), limit)


def exact_overload(arrival_rate: float, limit: float, with_orbit: str) -> str:
    relation = "above" if arrival_rate > limit * (1 + 1e-9) else "at"
    return (
        f"arrival_rate {arrival_rate:.9g} is {relation} this model's exact limit of "
        f"{limit:.9g}{with_orbit}; lower it, or add capacity"
    )
