"""Distributions of random times.

A distribution gives only the shape. Its mean comes from the model's rate, so that a rate can be
swept whatever the distribution is. If it lists times, the rate may be left out and follows from
them.
"""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from fastqn import _checks as check
from fastqn._atomic_files import user_path
from fastqn._errors import InputError
from fastqn._models.absorbing_chain import checked_chain, mean_time, reachable_chain
from fastqn._models.part import Part
from fastqn._models.random_variables import as_frozen, is_random_variable
from fastqn.kernels.arrays import Floats

# For each family, the sets of fields that can describe it.
_FORMS: dict[str, list[tuple[str, ...]]] = {
    "exponential": [()],
    "deterministic": [()],
    "erlang": [("shape",)],
    "gamma": [("shape",), ("cv",)],
    "hyperexponential": [("cv",), ("probabilities", "means")],
    "phase-type": [("initial", "generator")],
    "weibull": [("shape",)],
    "pareto": [("shape",)],
    "lognormal": [("shape",), ("cv",)],
    "uniform": [(), ("cv",)],
    "triangular": [(), ("low", "mode", "high")],
    "empirical": [("samples",)],
}
_CORNERS = ("low", "mode", "high")
_OTHER_SPELLINGS = {"min": "low", "minimum": "low", "max": "high", "maximum": "high"}
# The allowed range of each parameter. Past the heavy-tailed end of a range, the mean depends on
# values too rare for any simulation to draw.
_RANGES = {
    ("erlang", "shape"): (1, 1e9),
    ("gamma", "shape"): (1e-4, 1e9),
    ("gamma", "cv"): (1e-4, 100),
    ("hyperexponential", "cv"): (1, 100),
    ("weibull", "shape"): (0.1, 1e6),
    ("pareto", "shape"): (1.01, 1e6),
    ("lognormal", "shape"): (1e-6, 4),
    ("lognormal", "cv"): (1e-6, 1000),
    ("uniform", "cv"): (0, 0.5774),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Distribution(Part):
    """The distribution of a time, up to its scale.

    Args:
        dist: The family.
        shape: Erlang's phases; the shape of a gamma, Weibull or Pareto; a lognormal's σ.
        cv: The standard deviation over the mean, for a gamma, lognormal, uniform (by default from
            0 to twice the mean) or hyperexponential (two phases with balanced means).
        probabilities, means: A hyperexponential's phases, in place of `cv`.
        samples: An empirical distribution's values, each equally likely, or the path of a CSV file
            that holds them.
        column: That file's column, by its heading or its position.
        low, mode, high: A triangular distribution's least, likeliest and greatest times. By default
            it runs evenly from 0 to twice the mean.
        initial, generator: A phase-type distribution's probabilities of starting in each phase, and
            its matrix of rates between phases. A row that sums to −r ends the time at the rate r.
    """

    dist: Literal[
        "exponential",
        "deterministic",
        "erlang",
        "gamma",
        "hyperexponential",
        "phase-type",
        "weibull",
        "pareto",
        "lognormal",
        "uniform",
        "triangular",
        "empirical",
    ]
    shape: float | None = None
    cv: float | None = None
    probabilities: Sequence[float] | Floats | None = None
    means: Sequence[float] | Floats | None = None
    samples: Sequence[float] | Floats | str | os.PathLike[str] | None = None
    column: str | int | None = None
    low: float | None = None
    mode: float | None = None
    high: float | None = None
    initial: Sequence[float] | Floats | None = None
    generator: Sequence[Sequence[float]] | Floats | None = None

    @cached_property
    def _chain(self) -> tuple[Floats, Floats, float]:
        """A phase-type distribution's reachable phases at a mean of 1, and its own mean."""
        initial, generator = reachable_chain(self.initial, self.generator)
        generator *= (mean := mean_time(initial, generator))
        initial.flags.writeable = generator.flags.writeable = False
        return initial, generator, mean

    def _read_samples(self, path: str | os.PathLike[str]) -> None:
        """The times are kept in place of the file's name, so that a saved model is complete."""
        from fastqn._formats.samples_csv import read_samples

        if not isinstance(column := self.column, str | None):
            column = check.count(column, "column", 10**6, least=0)
        self._keep_all({"samples": read_samples(user_path(path), column), "column": None})

    def _check_corners(self) -> None:
        corners = [check.number(getattr(self, name), name) for name in _CORNERS]
        if corners != sorted(corners) or corners[0] == corners[2]:
            raise InputError(
                f"mode must lie from low to high, which must differ; found {check.shown(corners)}"
            )
        self._keep_all(dict(zip(_CORNERS, corners, strict=True)))

    def __post_init__(self) -> None:
        if isinstance(self.samples, str | os.PathLike):
            self._read_samples(self.samples)
        forms = _FORMS[check.one_of(self.dist, "dist", _FORMS)]
        given = tuple(self._table())[1:]
        if given not in forms:
            wanted = ", or ".join(" and ".join(form) or "no other field" for form in forms)
            found = " and ".join(given) or "none"
            raise InputError(f'dist "{self.dist}" takes {wanted}; found {found}')
        if given and (self.dist, field := given[0]) in _RANGES:
            value = check.within(getattr(self, field), field, *_RANGES[self.dist, field])
            check.require(self.dist != "erlang" or value % 1 == 0, value, field, "a whole number")
            self._keep(field, float(value))
        if self.mode is not None:
            self._check_corners()
        if self.means is not None:
            self._keep("means", means := check.rates(self.means, "means", (1,)))
            shares = check.shares(self.probabilities, "probabilities", means.size, "mean")
            self._keep("probabilities", shares)
        if self.generator is not None:
            initial, generator = checked_chain(self.initial, self.generator)
            self._keep_all({"initial": initial, "generator": generator})
        if self.samples is not None:
            samples = check.numbers(self.samples, "samples", (1,))
            valid = (samples >= 0) & (samples <= check.LARGEST_RATE)
            check.require(valid, samples, "samples", "a time of 0 or more")
            if not samples.any():
                raise InputError("samples are all 0; at least one must be positive")
            self._keep("samples", samples)

    def __hash__(self) -> int:
        return hash((self.dist, self.shape, self.cv))


# What a model's field accepts: a `Distribution`, a mapping of its fields, a family's name, a frozen
# `scipy.stats` distribution, or None for exponential.
DistributionField: TypeAlias = Any


def clean_distribution(given: Any, field: str) -> Any:
    """Check a field's value, and return a Distribution, a frozen SciPy distribution, or None."""
    if given is None:
        return None
    if isinstance(given, str):
        given = {"dist": given}
    if isinstance(given, Mapping):
        if scale := {"mean", "scale", "rate"} & set(given):
            raise InputError(
                f"{field}.{min(scale)} cannot be given; the model's rate sets the mean"
            )
        given = {_OTHER_SPELLINGS.get(name, name): value for name, value in given.items()}
        if isinstance(source := given.get("samples"), Mapping):
            source = check.table(source, f"{field}.samples", ("file", "column"), ["file"])
            given |= {"samples": source.pop("file")} | source
        given = {"dist": "empirical", **given} if "samples" in given else given
    if isinstance(given, Distribution | Mapping):
        return Distribution._from(given, field)
    if is_random_variable(given):
        given = as_frozen(given)
    try:
        lowest, mean = float(given.support()[0]), float(given.mean())
        given.rvs  # noqa: B018
    except (AttributeError, TypeError):
        raise InputError(
            f'{field} must be a table such as {{ dist = "weibull", shape = 2 }}, or a '
            f"scipy.stats distribution; found {check.shown(given)}"
        ) from None
    if not (lowest >= 0 and 0 < mean < math.inf):
        raise InputError(
            f"{field} must have no negative values and a finite mean; it starts at {lowest:g} and "
            f"its mean is {mean:g}"
        )
    return given


# The default of a rate that may be left out if its distribution has a mean of its own.
FROM_TIMES: Any = None


def own_mean(law: Any) -> float | None:
    """The mean of a distribution that was given in units of time, as by `samples`."""
    if not isinstance(law, Distribution):
        return None
    if law.means is not None:
        return float(np.average(law.means, weights=law.probabilities))
    if law.generator is not None:
        return law._chain[2]
    if law.mode is not None:
        return sum(getattr(law, name) for name in _CORNERS) / 3
    return None if law.samples is None else float(np.asarray(law.samples).mean())


def rate_or_own(given: Any, field: str, law: Any) -> Any:
    """The rate that was given, or else the reciprocal of the distribution's own mean."""
    if given is not None:
        return given
    if (mean := own_mean(law)) is None:
        raise InputError(
            f"{field} is missing; give it, or a distribution with samples or means to take it from"
        )
    return 1 / mean


def keep_distribution(part: Part, field: str, rate_field: str) -> Any:
    """Check and store a part's distribution. Returns the rate that goes with it, unchecked."""
    part._keep(field, law := clean_distribution(getattr(part, field), field))
    return rate_or_own(getattr(part, rate_field), rate_field, law)


def is_exponential(law: Any) -> bool:
    if isinstance(law, Distribution):
        if law.generator is not None:
            return law._chain[0].size == 1
        at_one = law.dist in ("erlang", "gamma", "weibull", "hyperexponential")
        return law.dist == "exponential" or (at_one and 1 in (law.shape, law.cv))
    return law is None or (
        getattr(getattr(law, "dist", law), "name", "") == "expon" and law.support()[0] == 0
    )


def has_pmf(law: Any) -> bool:
    """Whether it is one of SciPy's discrete distributions."""
    return hasattr(law, "pmf") and not hasattr(law, "pdf")


def without_shift(law: Any) -> tuple[Any, float]:
    """One of SciPy's discrete distributions without its `loc`, and that shift."""
    if not hasattr(law, "dist"):
        return law, 0.0
    shapes, options = law.dist.numargs, dict(law.kwds)
    shift = options.pop("loc", law.args[shapes] if len(law.args) > shapes else 0)
    return law.dist(*law.args[:shapes], **options), float(shift)


def is_discrete(law: Any) -> bool:
    """Whether the distribution takes only separate, fixed values.

    Samples count as continuous if any two distinct values differ by less than 0.1% of the mean.
    """
    if not isinstance(law, Distribution):
        return has_pmf(law)
    if law.samples is None:
        return law.dist == "deterministic" or law.cv == 0
    return bool(np.all(np.diff(np.unique(times := np.asarray(law.samples))) >= 1e-3 * times.mean()))


def hyperexponential_phases(law: Distribution) -> tuple[Floats, Floats]:
    """The phases' probabilities and means, at an overall mean of 1."""
    if law.cv is None:
        chances, means = np.asarray(law.probabilities), np.asarray(law.means)
        chances = chances / chances.sum()
        return chances, means / (chances @ means)
    lean = math.sqrt((law.cv**2 - 1) / (law.cv**2 + 1))
    chances = np.array([1 + lean, 1 - lean]) / 2
    return chances, 0.5 / chances


def standard_shape(law: Distribution) -> float:
    """The parameter `shape`, derived from `cv` for a gamma or lognormal that was given that way."""
    if law.shape is not None or not law.cv:
        return law.shape or 0.0
    return math.sqrt(math.log1p(law.cv**2)) if law.dist == "lognormal" else law.cv**-2


def uniform_reach(law: Distribution) -> float:
    """The half-width of a uniform distribution that is scaled to a mean of 1."""
    return 1.0 if law.cv is None else min(law.cv * math.sqrt(3), 1.0)


def triangle_corners(law: Distribution) -> tuple[float, float, float]:
    """A triangular distribution's least, likeliest and greatest values, at a mean of 1."""
    if (mean := own_mean(law)) is None:
        return 0.0, 1.0, 2.0
    low, mode, high = (getattr(law, name) / mean for name in _CORNERS)
    return low, mode, high
