"""Vectorised sampling from distributions, each scaled to mean 1."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from fastqn._models.distribution import (
    Distribution,
    hyperexponential_phases,
    is_exponential,
    standard_shape,
    uniform_reach,
)
from fastqn.kernels.arrays import Floats

Sampler: TypeAlias = Callable[[np.random.Generator, int], Floats]


def sampler(law: Any) -> Sampler:
    """A function that takes a generator and a count, and draws that many values of mean 1."""
    if is_exponential(law):
        return lambda random, count: random.standard_exponential(count)
    if not isinstance(law, Distribution):
        mean = float(law.mean())
        return lambda random, count: law.rvs(size=count, random_state=random) / mean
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
