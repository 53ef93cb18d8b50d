"""The absorbing Markov chain of a phase-type distribution: its checks, and its mean times."""

from typing import Any

import numpy as np

from fastqn import _checks as check
from fastqn._errors import InputError
from fastqn.kernels.arrays import Floats

MOST_PHASES = 200


def ending_rates(generator: Floats) -> Floats:
    """The rate at which the time ends from each phase. A row's rounding error counts as 0."""
    rates = -generator.sum(axis=1)
    return np.where(rates > -2e-15 * generator.diagonal(), rates, 0.0)


def _reached(first: Any, leads_to: Any) -> Any:
    found = newest = first
    while newest.any():
        newest = leads_to[newest].any(axis=0) & ~found
        found = found | newest
    return found


def checked_chain(initial: Any, generator: Any) -> tuple[Floats, Floats]:
    rates = check.numbers(generator, "generator", (2,))
    if rates.shape[0] != rates.shape[1] or len(rates) > MOST_PHASES:
        raise InputError(
            f"generator has shape {rates.shape}; it must be square, with a row and a column for "
            f"each of at most {MOST_PHASES} phases"
        )
    start = check.shares(initial, "initial", len(rates), "row of generator")
    sizes = np.abs(rates)
    in_range = (sizes == 0) | ((sizes >= check.SMALLEST_RATE) & (sizes <= check.LARGEST_RATE))
    wanted = f"0, or of a size between {check.SMALLEST_RATE:g} and {check.LARGEST_RATE:g}"
    check.require(in_range, rates, "generator", wanted)
    diagonal = np.eye(len(rates), dtype=bool)
    check.require((rates >= 0) | diagonal, rates, "generator", "a rate of 0 or more")
    check.require((rates <= 0) | ~diagonal, rates, "generator", "minus the rate of leaving a phase")
    if (excess := rates.sum(axis=1) > check.ROUNDING * sizes.diagonal()).any():
        row = excess.argmax()
        raise InputError(
            f"generator.{row} sums to {rates[row].sum():.6g}; a row must sum to 0, or to minus the "
            "rate at which the time ends from that phase"
        )
    endless = _reached(start > 0, rates > 0) & ~_reached(ending_rates(rates) > 0, rates.T > 0)
    if endless.any():
        raise InputError(
            f"generator never ends the time from phase {endless.argmax()}; that phase must lead to "
            "one whose row sums to less than 0"
        )
    return start, rates


def reachable_chain(initial: Any, generator: Any) -> tuple[Floats, Floats]:
    """The chain without the phases that it never visits, and with its rounding corrected."""
    kept = _reached(initial > 0, generator > 0)
    rates = np.maximum(generator, 0)[np.ix_(kept, kept)]
    np.fill_diagonal(rates, -rates.sum(axis=1) - ending_rates(generator)[kept])
    return initial[kept] / initial.sum(), rates


def until_the_end(generator: Floats, rewards: Floats, discount: Any = 0.0) -> Any:
    """(s I − generator)⁻¹ rewards: from each phase, the mean total earned until the time ends.

    The result's axes are those of the `discount` rates s, which may be complex, then the columns of
    `rewards` if it has several, and then the phases. This is Gaussian elimination in which each
    pivot is a sum of rates, as Grassmann, Taksar and Heyman's is, so that a fast loop of phases
    loses no digits.
    """
    count, discount = len(generator), np.asarray(discount)
    table = np.column_stack([np.maximum(generator, 0), ending_rates(generator), rewards])
    rates = np.multiply.outer(table, np.ones_like(discount))
    rates[:, count] += discount
    for phase in range(count):
        row = rates[phase, phase + 1 :]
        row /= row[: count - phase].sum(axis=0)
        enters = rates[phase + 1 :, phase].reshape(-1, discount.size).any(axis=1)
        entering = phase + 1 + np.flatnonzero(enters)
        rates[entering, phase + 1 :] += rates[entering, phase, None] * row
    totals = rates[:, count + 1 :]
    for phase in range(count - 2, -1, -1):
        totals[phase] += (rates[phase, phase + 1 : count, None] * totals[phase + 1 :]).sum(axis=0)
    return (totals if rewards.ndim > 1 else totals[:, 0]).T


def mean_time(initial: Floats, generator: Floats) -> float:
    return float(initial @ until_the_end(generator, np.ones(initial.size)))
