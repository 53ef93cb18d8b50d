"""When a simulation stops: after some customers, after some time, or at some precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn._results.estimate import Estimate
from fastqn._results.warnings import ResultWarning, WarningKind, Warnings

CUSTOMERS = 1_000_000
_MOST_CUSTOMERS = 10**14
# A run with a target precision first measures _FIRST_CUSTOMERS customers, and by default gives up
# after _GIVE_UP.
_FIRST_CUSTOMERS, _GIVE_UP = 200_000, 10**9


class Stop(NamedTuple):
    """A stopping rule: measure `amount` customers, or that much time if `by_time`.

    With a `precision`, the run then continues, up to the amount `most`, until the relative error of
    `measure` is that small. A `patient` run was given no length, and takes what the model needs.
    """

    amount: float
    by_time: bool
    most: float
    precision: float | None
    measure: str
    patient: bool = False


def clean_stop(
    customers: Any, duration: Any, precision: Any, precision_of: Any, arrival_rate: float
) -> Stop:
    """Check the user's stopping arguments, and turn them into a `Stop`."""
    if customers is not None and duration is not None:
        raise InputError("customers and duration both say when to stop; give one")
    if precision is None and precision_of is not None:
        raise InputError("precision_of has no effect without precision")
    patient = customers is None and duration is None
    by_time, unit = duration is not None, 1.0
    if by_time:
        most, unit = check.rate(duration, "duration"), 1 / arrival_rate
        if most > _MOST_CUSTOMERS * unit:
            raise InputError(f"duration {most:g} means over {_MOST_CUSTOMERS:.0e} customers")
    elif customers is not None:
        most = check.count(customers, "customers", _MOST_CUSTOMERS)
    else:
        most = CUSTOMERS if precision is None else _GIVE_UP
    if precision is None:
        return Stop(most, by_time, most, None, "", patient)
    first = min(most, _FIRST_CUSTOMERS * unit)
    return Stop(
        first, by_time, most, check.precision(precision), precision_of or "sojourn_time", patient
    )


def relative_error(estimate: Estimate[Any]) -> float:
    """The largest ratio of an interval's half-width to its mean; infinite with no data."""
    mean, low, high = np.atleast_1d(estimate.mean, estimate.low, estimate.high)
    half = np.maximum(high - mean, mean - low)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.where(half == 0, 0.0, half / mean)
    return float(np.where(np.isnan(errors), np.inf, errors).max())


def extend_to_precision(
    stop: Stop, error: Callable[[], float], extend: Callable[[float], None]
) -> Warnings:
    """Extend the run until it is precise enough. Returns a warning if it never is."""
    amount = stop.amount
    while stop.precision is not None and (found := error()) > stop.precision:
        if amount >= stop.most:
            finding = (
                f"{stop.measure} is known to {found:.2g}, not the {stop.precision:g} asked for"
            )
            advice = f"allow more {'duration' if stop.by_time else 'customers'}"
            return (ResultWarning(WarningKind.IMPRECISE, finding, [stop.measure], advice),)
        # Aim beyond the length that should suffice. Stopping as soon as an interval is narrow
        # enough would favour those that are too narrow by chance.
        factor = min(max(1.3 * (found / stop.precision) ** 2, 1.5), 16.0)
        extend(amount := min(factor * amount, stop.most))
    return ()
