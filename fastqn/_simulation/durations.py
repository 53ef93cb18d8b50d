"""Drawing times of mean 1 from a distribution, many at once."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from fastqn._models.distribution import Distribution, is_exponential
from fastqn.kernels.arrays import Floats

Sampler: TypeAlias = Callable[[np.random.Generator, int], Floats]


def sampler(law: Any) -> Sampler:
    if is_exponential(law):
        return lambda random, count: random.standard_exponential(count)
    if not isinstance(law, Distribution):
        mean = float(law.mean())
        return lambda random, count: law.rvs(size=count, random_state=random) / mean
    shape, cv = law.shape or 0.0, law.cv or 0.0
    match law.dist:
        case "erlang" | "gamma":
            shape = shape or cv**-2
            return lambda random, count: random.gamma(shape, 1 / shape, count)
        case "hyperexponential":
            chances, means = _phases(law)
            return lambda random, count: random.exponential(random.choice(means, count, p=chances))
        case "weibull":
            return lambda random, count: random.weibull(shape, count) / math.gamma(1 + 1 / shape)
        case "pareto":
            return lambda random, count: (1 + random.pareto(shape, count)) * (1 - 1 / shape)
        case "lognormal":
            sigma = shape or math.sqrt(math.log1p(cv**2))
            return lambda random, count: random.lognormal(-0.5 * sigma**2, sigma, count)
        case "uniform":
            reach = 1.0 if law.cv is None else min(cv * math.sqrt(3), 1.0)
            return lambda random, count: random.uniform(1 - reach, 1 + reach, count)
        case "empirical":
            samples = np.asarray(law.samples) / np.asarray(law.samples).mean()
            return lambda random, count: random.choice(samples, count)
        case _:
            return lambda _, count: np.ones(count)


def _phases(law: Distribution) -> tuple[Floats, Floats]:
    if law.cv is None:
        chances, means = np.asarray(law.probabilities), np.asarray(law.means)
        chances = chances / chances.sum()
        return chances, means / (chances @ means)
    lean = math.sqrt((law.cv**2 - 1) / (law.cv**2 + 1))
    chances = np.array([1 + lean, 1 - lean]) / 2
    return chances, 0.5 / chances
