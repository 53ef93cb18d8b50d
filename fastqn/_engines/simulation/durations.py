"""Vectorised sampling from distributions, each scaled to mean 1."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from fastqn._models.distribution import (
    Distribution,
    has_pmf,
    hyperexponential_phases,
    is_exponential,
    standard_shape,
    uniform_reach,
    without_shift,
)
from fastqn.kernels.arrays import Floats

Sampler: TypeAlias = Callable[[np.random.Generator, int], Floats]


def _scipy_sampler(law: Any) -> Sampler:
    # SciPy rounds the draws of a discrete distribution to whole numbers after it has shifted them.
    mean, (plain, shift) = float(law.mean()), without_shift(law) if has_pmf(law) else (law, 0.0)
    family = getattr(plain, "dist", plain)
    if hasattr(family, "xk") and np.any(family.xk % 1):
        values = (family.xk + shift) / mean
        return lambda random, count: random.choice(values, count, p=family.pk / family.pk.sum())
    return lambda random, count: (plain.rvs(size=count, random_state=random) + shift) / mean


def sampler(law: Any) -> Sampler:
    """A function that takes a generator and a count, and draws that many values of mean 1."""
    if is_exponential(law):
        return lambda random, count: random.standard_exponential(count)
    if not isinstance(law, Distribution):
        return _scipy_sampler(law)
    shape = standard_shape(law)
    match law.dist:
        case "erlang" | "gamma":
            return lambda random, count: random.gamma(shape, 1 / shape, count)
        case "hyperexponential":
            chances, means = hyperexponential_phases(law)
            return lambda random, count: random.exponential(random.choice(means, count, p=chances))
        case "weibull":
            return lambda random, count: random.weibull(shape, count) / math.gamma(1 + 1 / shape)
        case "pareto":
            return lambda random, count: (1 + random.pareto(shape, count)) * (1 - 1 / shape)
        case "lognormal":
            return lambda random, count: random.lognormal(-0.5 * shape**2, shape, count)
        case "uniform":
            reach = uniform_reach(law)
            return lambda random, count: random.uniform(1 - reach, 1 + reach, count)
        case "empirical":
            samples = np.asarray(law.samples) / np.asarray(law.samples).mean()
            return lambda random, count: random.choice(samples, count)
        case _:
            return lambda _, count: np.ones(count)
