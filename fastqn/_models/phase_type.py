"""Erlang and hyperexponential distributions as exponential phases."""

from typing import Any, NamedTuple

import numpy as np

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
    count = standard_shape(law) if law.dist in ("erlang", "gamma") else 0.0
    if not (1 <= count <= _MOST_PHASES and abs(count - round(count)) < 1e-12):
        return None
    count = round(count)
    first = np.eye(count)[0]
    return PhaseType(first[::-1], first * count, np.arange(1, count + 1) / count, True)
