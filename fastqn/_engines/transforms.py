"""Moments, quadrature rules and Laplace transforms of distributions, each scaled to mean 1."""

import math
from typing import Any

import numpy as np
from scipy import special

from fastqn._engines.phase_times import phase_quantiles
from fastqn._errors import InputError
from fastqn._models.absorbing_chain import ending_rates, until_the_end
from fastqn._models.distribution import (
    Distribution,
    has_pmf,
    hyperexponential_phases,
    is_exponential,
    standard_shape,
    triangle_corners,
    uniform_reach,
    without_shift,
)
from fastqn.kernels.arrays import Floats

# The tanh-sinh rule omits a probability of about exp(−reach) in each tail.
_REACH = 80
_MOST_VALUES = 2**22


def second_moment(law: Any) -> float:
    if is_exponential(law):
        return 2.0
    if not isinstance(law, Distribution):
        return float(np.nan_to_num(1 + law.var() / law.mean() ** 2, nan=math.inf, posinf=math.inf))
    shape = standard_shape(law)
    match law.dist:
        case "erlang" | "gamma":
            return 1 + 1 / shape
        case "weibull":
            return math.gamma(1 + 2 / shape) / math.gamma(1 + 1 / shape) ** 2
        case "pareto":
            return (shape - 1) ** 2 / (shape * (shape - 2)) if shape > 2 else math.inf
        case "lognormal":
            return math.exp(shape**2)
        case "phase-type":
            initial, generator, _ = law._chain
            left = until_the_end(generator, np.ones(initial.size))
            return float(2 * initial @ until_the_end(generator, left))
        case "triangular":
            return (9 + sum(corner**2 for corner in triangle_corners(law))) / 12
        case _:
            values, weights = quadrature(law, 16)
            return float(weights @ values**2)


def discrete_values(law: Any) -> tuple[Floats, Floats]:
    """The values of one of SciPy's discrete distributions, and their probabilities.

    `pmf` is asked only about whole numbers, unshifted. It compares values exactly, so any rounding
    of one would make its probability 0.
    """
    family = getattr(law, "dist", law)
    if (listed := getattr(family, "xk", None)) is not None:
        return listed + (law.support()[0] - listed.min()), family.pk
    plain, shift = without_shift(law)
    first = plain.support()[0]
    # `isf` sums the probabilities for some families, which would not end in a heavy tail.
    for count in 4 ** np.arange(3, 12):
        if (beyond := plain.sf(first + count - 1)) < 1e-15:
            break
    else:
        if beyond > 1e-9:
            raise InputError(
                f"a {family.name} distribution with over {count:,} likely values is too wide to "
                "sum over; give a continuous distribution, or use simulation"
            )
    weights = plain.pmf(values := first + np.arange(count))
    kept = weights > 1e-300
    return values[kept] + shift, weights[kept] / weights.sum()


def quadrature(law: Any, fineness: int, reach: float = _REACH) -> tuple[Floats, Floats]:
    """Values and weights such that E f(X) is approximately Σ weight × f(value).

    A continuous distribution gets the tanh-sinh rule on its quantile function, with a step of 1 /
    `fineness`. That rule copes with any scale and with singularities at the ends. A discrete
    distribution gets its own values and their probabilities.
    """
    if isinstance(law, Distribution) and law.dist in ("deterministic", "empirical"):
        samples = np.asarray([1.0] if law.samples is None else law.samples)
        values, counts = np.unique(samples, return_counts=True)
        return values / np.average(values, weights=counts), counts / counts.sum()
    if has_pmf(law):
        values, weights = discrete_values(law)
        return values / law.mean(), weights
    last = math.ceil(fineness * math.asinh(reach / math.pi))
    steps = np.arange(-last, last + 1) / fineness
    log_odds = np.clip(math.pi * np.sinh(steps), -690, 690)
    below, above = special.expit(log_odds), special.expit(-log_odds)
    weights = below * above * np.cosh(steps)
    weights /= weights.sum()
    if isinstance(law, Distribution) and law.dist == "hyperexponential":
        chances, means = hyperexponential_phases(law)
        exponential = np.logaddexp(0, log_odds)
        return np.outer(means, exponential).ravel(), np.outer(chances, weights).ravel()
    return np.minimum(quantiles(law, below, above), 1e200), weights


def quantiles(law: Any, below: Floats, above: Floats) -> Any:
    """The values x with P(X ≤ x) = `below` and P(X > x) = `above`.

    Both are given because only the smaller of the two is accurate far out in a tail.
    """
    lower = below < above
    hazard = np.where(lower, -np.log1p(-np.minimum(below, 0.5)), -np.log(above))
    if is_exponential(law):
        return hazard
    if not isinstance(law, Distribution):
        inside = np.maximum(np.minimum(below, above), 1e-15)
        return np.where(lower, law.ppf(inside), law.isf(inside)) / law.mean()
    shape = standard_shape(law)
    match law.dist:
        case "erlang" | "gamma":
            ends = special.gammaincinv(shape, below), special.gammainccinv(shape, above)
            return np.where(lower, *ends) / shape
        case "weibull":
            return hazard ** (1 / shape) / math.gamma(1 + 1 / shape)
        case "pareto":
            return np.exp(hazard / shape) * (1 - 1 / shape)
        case "lognormal":
            normal = np.where(lower, special.ndtri(below), -special.ndtri(above))
            return np.exp(shape * normal - shape**2 / 2)
        case "phase-type":
            return phase_quantiles(*law._chain[:2], below, above)
        case "triangular":
            low, mode, high = triangle_corners(law)
            rising = low + np.sqrt(below * (high - low) * (mode - low))
            falling = high - np.sqrt(above * (high - low) * (high - mode))
            return np.where(rising < mode, rising, falling)
        case _:
            return 1 + uniform_reach(law) * (below - above)


def hazard_corners(law: Any) -> tuple[Floats, Floats]:
    """Corners of the line of −log P(X > x) against x: those values, and the x, both in order.

    The line is exact for a discrete distribution, and otherwise within about 1e-5 of each x.
    """
    if has_pmf(law) or getattr(law, "dist", None) in ("deterministic", "empirical"):
        values, weights = quadrature(law, 1)
        values, weights = values[weights > 0], weights[weights > 0]
        before = -np.log(np.minimum(weights[::-1].cumsum()[::-1], 1.0))
        steps = np.column_stack([before, np.append(before[1:], before[-1] + 1e3)])
        return np.append(0.0, steps), np.append(0.0, values.repeat(2))
    hazard = np.concatenate(
        [np.geomspace(1e-12, 1, 3000), np.linspace(1.01, 40, 3900), np.geomspace(40.1, 300, 1000)]
    )
    if isinstance(law, Distribution) and law.dist == "hyperexponential":
        chances, means = hyperexponential_phases(law)
        values = np.geomspace(1e-6 * means.min(), 300 * means.max(), 10_000)
        hazard = -special.logsumexp(-values[:, None] / means, b=chances, axis=1)
    else:
        values = np.minimum(quantiles(law, -np.expm1(-hazard), np.exp(-hazard)), 1e200)
    return np.append(0.0, hazard), np.fmax.accumulate(np.append(0.0, values))


def has_transform(law: Any) -> bool:
    """Whether the Laplace transform is known in closed form."""
    known = isinstance(law, Distribution) and law.dist in ("erlang", "gamma", "phase-type")
    return known or is_exponential(law)


def least(law: Any) -> float:
    """The lower end of the distribution's support, as far as `quadrature` resolves it."""
    return 0.0 if has_transform(law) else float(quadrature(law, 1)[0].min())


def transform(law: Any, points: Any, fineness: int, less: float = 0.0) -> Any:
    """The Laplace transform E exp(−s (X − less)) at each point s, real or complex.

    The shift `less` must not exceed `least(law)`.
    """
    points = np.asarray(points)
    if is_exponential(law):
        return 1 / (1 + points)
    if isinstance(law, Distribution) and law.dist == "phase-type":
        initial, generator, _ = law._chain
        parts = np.array_split(points.ravel(), points.size * generator.size // _MOST_VALUES + 1)
        ends = [until_the_end(generator, ending_rates(generator), part + 0.0) for part in parts]
        return (np.concatenate(ends) @ initial).reshape(points.shape)
    if has_transform(law):
        return np.exp(-standard_shape(law) * special.log1p(points / standard_shape(law)))
    values, weights = quadrature(law, fineness)
    parts = np.array_split(points.ravel(), points.size * values.size // _MOST_VALUES + 1)
    found = np.concatenate(
        [np.exp(-np.outer(part, np.maximum(values - less, 0))) @ weights for part in parts]
    )
    return found.reshape(points.shape)


def is_nbu(law: Any) -> bool:
    """Whether the distribution is known to be new better than used (NBU).

    That is, P(X > s + t) ≤ P(X > s) P(X > t) for all s and t.
    """
    if is_exponential(law):
        return True
    if not isinstance(law, Distribution):
        name = getattr(getattr(law, "dist", None), "name", "")
        if name in ("gamma", "erlang", "weibull_min"):
            return bool([*law.args, law.kwds.get(law.dist.shapes)][0] >= 1)
        return name in ("uniform", "expon", "rayleigh", "halfnorm", "triang")
    if law.dist != "empirical":
        increasing_hazard = law.dist in ("erlang", "gamma", "weibull") and standard_shape(law) >= 1
        return increasing_hazard or law.dist in ("deterministic", "uniform", "triangular")
    values, weights = quadrature(law, 1)
    beyond = np.append(weights[::-1].cumsum()[::-1], 0.0)
    return values.size <= 3000 and all(
        np.all(beyond[values.searchsorted(values + value, "right")] <= beyond[1:] * rest + 1e-14)
        for value, rest in zip(values, beyond[1:], strict=True)
    )
