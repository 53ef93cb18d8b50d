"""Mean value analysis: a customer's journey when each stage blocks with a fixed probability."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from fastqn._engines.transforms import has_transform, least, quadrature, second_moment, transform
from fastqn._errors import ConvergenceError, OverloadError
from fastqn._models.tandem import Tandem
from fastqn.kernels.arrays import Floats
from fastqn.kernels.outcomes import orbit_wait

# Abate and Whitt's Euler summation: the damping, and the partial sums that are averaged.
_DAMPING, _AVERAGED = 21.0, 16
_ERROR = 1e-6


def passing(blocking: Floats) -> Floats:
    """The chance of getting through from each stage on, and then 1."""
    return np.append(np.cumprod(1 - blocking[::-1])[::-1], 1.0)


def orbit_visits(blocking: Floats) -> Floats:
    """E[N_j], the visits to the orbit before first passing each stage."""
    return np.asarray(np.expm1(-np.log1p(-blocking).cumsum()))


def tandem_orbit_wait(model: Tandem, blocking: Floats) -> float:
    """E[W_0], the mean wait in orbit at these blocking probabilities."""
    network, retrials = model._network._flat, model.arrival_rate * float(orbit_visits(blocking)[-1])
    return orbit_wait(network.policy, float(network.orbit_rate[0]), retrials)


class Journey:
    """Sections 3 and 4. Y_j is the time until a customer first passes stage j."""

    def __init__(self, model: Tandem, blocking: Floats) -> None:
        assert model.orbit is not None
        self._blocking, self._wait = blocking, tandem_orbit_wait(model, blocking)
        self._retrial, self._services = model.orbit.retrial, model._services
        self._means = 1 / np.asarray(model.service_rates)
        self.visits = orbit_visits(blocking)
        if self._wait == math.inf:
            limit = model.orbit.rate / float(self.visits[-1])
            raise OverloadError(
                f"arrival_rate {model.arrival_rate:.6g} overloads the orbit, which at these "
                f"blocking probabilities allows {limit:.6g}; lower it, or raise orbit.rate",
                limit,
            )
        self.passage_times, self.variance = self._moments()

    def _moments(self) -> tuple[Floats, float]:
        """The transform's first two derivatives at 0, stage by stage."""
        means, mean, square, wait = [], 0.0, 0.0, self._wait
        waits = wait**2 * second_moment(self._retrial)
        stages = zip(self._blocking.tolist(), self._means.tolist(), self._services, strict=True)
        for blocked, service, law in stages:
            before, odds = mean, blocked / (1 - blocked)
            mean = before + service + odds * (before + wait)
            square += 2 * before * (mean - before) + (odds and blocked * (waits + 2 * wait * mean))
            square = square / (1 - blocked) + service**2 * second_moment(law)
            means.append(mean)
        return np.array(means), max(square - mean**2, 0.0)

    def _transform(self, points: Any, fineness: int) -> Any:
        """That of Y_r less the least that its services take, where its distribution starts."""
        wait = transform(self._retrial, points * self._wait, fineness)
        reached, repeats = np.ones_like(wait), np.zeros_like(wait)
        whole = np.ones_like(wait)
        stages = zip(self._blocking, self._means, self._services, self._least, strict=True)
        for blocked, mean, law, shortest in stages:
            repeats += reached * blocked * wait
            stage = (1 - blocked) * transform(law, points * mean, fineness, shortest)
            reached, whole = reached * stage * np.exp(-points * mean * shortest), whole * stage
        return whole / (1 - repeats)

    @cached_property
    def _least(self) -> list[float]:
        return [least(law) for law in self._services]

    @property
    def _fixed(self) -> float:
        return float(self._means @ self._least)

    def _levels(self, fineness: Callable[[int], int]) -> Iterator[int]:
        """Doubling, while the terms of a series times the values of a quadrature stay bounded."""
        laws = [law for law in (self._retrial, *self._services) if not has_transform(law)]
        for level in (2**power for power in range(12)):
            if level > 2 and any(
                32 * level * quadrature(law, fineness(level))[0].size > 5e7 for law in laws
            ):
                return
            yield level

    def transform(self, points: Any) -> Any:
        levels = self._levels(lambda level: 32 * level)
        found = _refined(lambda at: self._transform(points, 32 * at), levels, 1e-10, "transform")
        return found * np.exp(-points * self._fixed)

    def _invert(self, time: float, level: int) -> float:
        terms = np.arange(32 * level + _AVERAGED + 1)
        points = (_DAMPING + 2j * math.pi * terms) / (2 * time)
        series = (self._transform(points, 64 * level**2) / points).real * (-1.0) ** terms
        sums = (series.cumsum() - series[0] / 2)[-_AVERAGED - 1 :]
        weights = special.comb(_AVERAGED, np.arange(_AVERAGED + 1)) / 2**_AVERAGED
        return float(math.exp(_DAMPING / 2) / time * (weights @ sums))

    def cdf(self, time: float) -> float:
        mean = self.passage_times[-1]
        if time < self._fixed * (1 - 1e-12) or time > mean / _ERROR**2:
            return float(time > mean)
        rest = max(time - self._fixed, 1e-12 * mean)
        levels = self._levels(lambda level: 64 * level**2)
        found = _refined(lambda level: self._invert(rest, level), levels, _ERROR, "distribution")
        return float(np.clip(found, 0.0, 1.0))


def _refined(evaluate: Callable[[int], Any], levels: Iterator[int], error: float, what: str) -> Any:
    """To `error`, or near a kink to a hundred times that."""
    found, change = evaluate(next(levels)), math.inf
    for level in levels:
        previous, found = found, evaluate(level)
        if (change := np.max(np.abs(found - previous))) <= error / 4:
            break
    if change <= 25 * error:
        return found
    raise ConvergenceError(
        f"the sojourn time's {what} does not converge there, as at a jump; use simulate"
    )
