"""Distributions as exponential phases."""

from typing import Any, NamedTuple

import numpy as np

from fastqn._models.absorbing_chain import MOST_PHASES
from fastqn._models.distribution import (
    Distribution,
    hyperexponential_phases,
    is_exponential,
    standard_shape,
)
from fastqn.kernels.arrays import Floats

# The most phases, and the largest ratio between the rates of two.
_MOST_PHASES, _WIDEST_RATIO = 100, 1e4


class PhaseType(NamedTuple):
    """The phases of a time whose mean is 1.

    A time starts in a phase with the probability `start`, and ends from it at `ending_rate`.
    `remaining` is the mean time left in each phase. An Erlang time, which is `in_series`, starts in
    the last phase and counts down. A hyperexponential one has its fastest phase first.
    """

    start: Floats
    ending_rate: Floats
    remaining: Floats
    in_series: bool


def phase_type(law: Any) -> PhaseType | None:
    """The distribution's phases, or None unless it is exponential, Erlang or hyperexponential."""
    if is_exponential(law):
        return PhaseType(np.ones(1), np.ones(1), np.ones(1), False)
    if not isinstance(law, Distribution):
        return None
    if law.dist == "hyperexponential":
        chances, means = hyperexponential_phases(law)
        order = np.argsort(means)[chances[np.argsort(means)] > 0]
        chances, means = chances[order], means[order]
        fits = means.size <= _MOST_PHASES and means[-1] <= _WIDEST_RATIO * means[0]
        return PhaseType(chances, 1 / means, means, False) if fits else None
    if not 1 <= (count := _erlang_phases(law)) <= _MOST_PHASES:
        return None
    first = np.eye(count)[0]
    return PhaseType(first[::-1], first * count, np.arange(1, count + 1) / count, True)


def _erlang_phases(law: Any) -> int:
    """The shape of a gamma distribution that starts at 0, if it is a whole number, or else 0."""
    shape = 0.0
    if isinstance(law, Distribution):
        shape = standard_shape(law) if law.dist in ("erlang", "gamma") else 0.0
    elif getattr(getattr(law, "dist", None), "name", "") in ("erlang", "gamma"):
        shape = float([*law.args, law.kwds.get("a")][0]) if law.support()[0] == 0 else 0.0
    return round(shape) if abs(shape - round(shape)) < 1e-12 else 0


def matrix_form(law: Any) -> tuple[Floats, Floats] | None:
    """The probability of starting in each phase and the generator, at a mean of 1.

    A row of the generator that sums to −r ends the time at the rate r. Every phase can be reached.
    The result is None unless the distribution is of phase type, with at most `MOST_PHASES` phases.
    """
    if is_exponential(law):
        return np.ones(1), -np.ones((1, 1))
    if isinstance(law, Distribution) and law.generator is not None:
        return law._chain[:2]
    if isinstance(law, Distribution) and law.dist == "hyperexponential":
        chances, means = hyperexponential_phases(law)
        kept = chances > 0
        return (chances[kept], np.diag(-1 / means[kept])) if kept.sum() <= MOST_PHASES else None
    if not 1 <= (count := _erlang_phases(law)) <= MOST_PHASES:
        return None
    return np.eye(count)[0], count * (np.eye(count, k=1) - np.eye(count))
