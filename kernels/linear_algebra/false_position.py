"""Root finding by Anderson and Björck's form of false position.

The caller evaluates the function and decides when to stop:

    while ...:
        point = next_point(bracket)
        bracket = narrowed(bracket, point, function(point))

These steps also take arrays, and then narrow many brackets at once. Importing this does not import
Numba; kernels take the same steps from `roots.py`.
"""

from typing import Any, NamedTuple

import numpy as np


class Bracket(NamedTuple):
    """Two points on either side of a root, and the function's values there.

    `last` was evaluated most recently. `at_kept` is scaled down for as long as its end stays, which
    stops the points from creeping towards the root from one side.
    """

    kept: Any
    at_kept: Any
    last: Any
    at_last: Any


def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`np.where`, but it gives a number and not an array if its arguments are numbers."""
    if isinstance(condition, np.ndarray):
        return np.where(condition, chosen, otherwise)
    return chosen if condition else otherwise


def next_point(bracket: Bracket) -> Any:
    """Where the straight line between the two ends crosses zero."""
    kept, at_kept, last, at_last = bracket
    return last - at_last * (last - kept) / (at_last - at_kept)


def narrowed(bracket: Bracket, point: Any, value: Any) -> Bracket:
    """The bracket once the function is known to have `value` at a `point` within it."""
    kept, at_kept, last, at_last = bracket
    crossed, shrink = (value > 0.0) != (at_last > 0.0), 1.0 - value / at_last
    at_kept = where(crossed, at_last, at_kept * where(shrink > 0.0, shrink, 0.5))
    return Bracket(where(crossed, last, kept), at_kept, point, value)
