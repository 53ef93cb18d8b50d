"""Vectorised sampling from distributions, each scaled to mean 1."""

import math
from collections.abc import Callable
from fractions import Fraction
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from fastqn._engines.phase_times import phase_sampler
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
from fastqn._models.network import Network
from fastqn.kernels.arrays import Floats, Ints

# Up to this many, adding exponential phases is faster than drawing from a gamma distribution.
_FEW_PHASES = 3
_LARGEST_DENOMINATOR, _MOST_TICKS, _MOST_TIMES = 1000, 2**20, 1000
Sampler: TypeAlias = Callable[[np.random.Generator, int], Floats]


def _scipy_sampler(law: Any) -> Sampler:
    # SciPy rounds the draws of a discrete distribution to whole numbers after it has shifted them.
    mean, (plain, shift) = float(law.mean()), without_shift(law) if has_pmf(law) else (law, 0.0)
    family = getattr(plain, "dist", plain)
    if hasattr(family, "xk") and np.any(family.xk % 1):
        values = (family.xk + shift) / mean
        return lambda random, count: random.choice(values, count, p=family.pk / family.pk.sum())
    return lambda random, count: (plain.rvs(size=count, random_state=random) + shift) / mean


def _normals(random: np.random.Generator, count: int) -> Floats:
    """By Box and Muller's method, which is faster than NumPy's with single-precision angles."""
    pairs = (count + 1) // 2
    angle = random.random(pairs, np.float32) * np.float32(2 * math.pi)
    radius = np.sqrt(2 * random.standard_exponential(pairs))
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])[:count]


def sampler(law: Any) -> Sampler:
    """A function that takes a generator and a count, and draws that many values of mean 1."""
    if is_exponential(law):
        return lambda random, count: random.standard_exponential(count)
    if not isinstance(law, Distribution):
        return _scipy_sampler(law)
    shape = standard_shape(law)
    match law.dist:
        case "erlang" if shape <= _FEW_PHASES:
            return lambda random, count: random.standard_exponential((int(shape), count)).mean(
                axis=0
            )
        case "erlang" | "gamma":
            return lambda random, count: random.gamma(shape, 1 / shape, count)
        case "hyperexponential":
            chances, means = hyperexponential_phases(law)
            ends = chances.cumsum()[:-1]
            return lambda random, count: (
                random.standard_exponential(count) * means[ends.searchsorted(random.random(count))]
            )
        case "phase-type":
            return phase_sampler(*law._chain[:2])
        case "weibull":
            scale = 1 / math.gamma(1 + 1 / shape)
            return lambda random, count: random.standard_exponential(count) ** (1 / shape) * scale
        case "pareto":
            return lambda random, count: (1 + random.pareto(shape, count)) * (1 - 1 / shape)
        case "lognormal":
            return lambda random, count: np.exp(shape * (_normals(random, count) - shape / 2))
        case "uniform":
            reach = uniform_reach(law)
            return lambda random, count: random.uniform(1 - reach, 1 + reach, count)
        case "triangular":
            corners = triangle_corners(law)
            return lambda random, count: random.triangular(*corners, count)
        case "empirical":
            samples = np.asarray(law.samples) / np.asarray(law.samples).mean()
            return lambda random, count: random.choice(samples, count)
        case _:
            return lambda _, count: np.ones(count)


def commensurate(*groups: Floats) -> list[Floats]:
    """These times as exact multiples of one tick, if their ratios are simple fractions.

    Sums that should be equal then are, so the order of simultaneous events does not depend on how
    the unit of time rounds. No time changes by more than a few parts in 1e10.
    """
    times = np.unique(np.concatenate(groups))
    times = times[times < _MOST_TICKS * times[0]][:_MOST_TIMES]
    ratios = [Fraction(each).limit_denominator(_LARGEST_DENOMINATOR) for each in times / times[0]]
    simple = np.isclose(np.array(ratios, np.float64), times / times[0], rtol=1e-14, atol=0)
    parts = math.lcm(*(ratio.denominator for ratio in compress(ratios, simple)))
    most = round(times[simple][-1] / times[0]) * parts
    if most > _MOST_TICKS:
        return list(groups)
    # The tick leaves enough bits unused that no multiple of it is rounded.
    (fraction, exponent), bits = math.frexp(times[0] / parts), 52 - most.bit_length()
    tick = math.ldexp(round(math.ldexp(fraction, bits)), exponent - bits)
    return [
        np.where(np.isin(own, times[simple]), np.round(own / tick) * tick, own) for own in groups
    ]


def laws_by_source(model: Network, with_patience: bool = False) -> tuple[list[Any], Ints]:
    """The distinct distributions, and the index among them of each source of random times.

    The sources are each queue's services, each class's arrivals, the orbit's retrials, and if
    asked for each node's patience, in that order. Index 0 is the exponential distribution.
    """
    laws: dict[Any, int] = {None: 0}

    def position(law: Any) -> int:
        return laws.setdefault(None if is_exponential(law) else law, len(laws))

    nodes = model._entries
    queues = [node.count * np.shape(node.service_rates)[-1] for node in nodes]
    services = np.repeat([position(node.service) for node in nodes], queues)
    arrivals = [position(law) for law in model._interarrivals]
    retrial = position(model.orbit and model.orbit.retrial)
    sources: list[Any] = [services, arrivals, [retrial]]
    if with_patience:
        patience = [position(node.patience) for node in nodes]
        sources.append(np.repeat(patience, [node.count for node in nodes]))
    return list(laws), np.concatenate(sources)
