"""Mean value analysis: the sojourn time when each stage blocks with a fixed probability."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from fastqn._engines.margins import APPROXIMATE_LIMIT
from fastqn._engines.transforms import has_transform, least, quadrature, second_moment, transform
from fastqn._errors import ConvergenceError, OverloadError
from fastqn._models.tandem import Tandem
from fastqn.kernels.arrays import Floats
from fastqn.kernels.outcomes import orbit_wait

# Parameters of Abate and Whitt's Euler method for inverting a Laplace transform: the damping A, and
# the order of the binomial average of partial sums.
_DAMPING, _AVERAGED = 21.0, 16
_ERROR = 1e-6


def passing(blocking: Floats) -> Floats:
    """For each stage, the probability of passing it and all later ones. A final 1 follows."""
    return np.append(np.cumprod(1 - blocking[::-1])[::-1], 1.0)


def orbit_visits(blocking: Floats) -> Floats:
    """E[N_j], the mean number of visits to the orbit before first passing each stage j."""
    return np.asarray(np.expm1(-np.log1p(-blocking).cumsum()))


def tandem_orbit_wait(model: Tandem, blocking: Floats) -> float:
    """E[W_0], the mean wait in orbit at these blocking probabilities."""
    network, retrials = model._network._flat, model.arrival_rate * float(orbit_visits(blocking)[-1])
    return orbit_wait(network.retries.policy, float(network.retries.rate[0]), retrials)


class Journey:
    """The distribution of a customer's sojourn time (the paper's sections 3 and 4).

    A blocked customer waits in orbit and starts again at the first stage. Y_j is the time until it
    first passes stage j, so with r stages the sojourn time is Y_r. `passage_times` holds each
    E[Y_j], and `variance` is that of Y_r.
    """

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
                f"blocking probabilities allows {limit:.6g}{model._network._with_orbit}; "
                f"{APPROXIMATE_LIMIT}; otherwise lower it, or raise orbit.rate",
                limit,
            )
        self.passage_times, self.variance = self._moments()

    def _moments(self) -> tuple[Floats, float]:
        """Each E[Y_j] and the variance of Y_r, by a recursion on the first two moments."""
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
        """The Laplace transform of Y_r minus its least possible value, `_minimum_time`.

        The shift makes the distribution start at 0, which the numerical inversion needs.
        """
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
    def _minimum_time(self) -> float:
        """The least possible sojourn time: the sum of the stages' least service times."""
        return float(self._means @ self._least)

    def _levels(self, fineness: Callable[[int], int]) -> Iterator[int]:
        """The levels of refinement 1, 2, 4, ..., for as long as their cost is acceptable.

        The cost is the number of terms in the inversion's series times the size of a quadrature
        rule.
        """
        laws = [law for law in (self._retrial, *self._services) if not has_transform(law)]
        for level in (2**power for power in range(12)):
            if level > 2 and any(
                32 * level * quadrature(law, fineness(level))[0].size > 5e7 for law in laws
            ):
                return
            yield level

    def transform(self, points: Any) -> Any:
        """The Laplace transform of the sojourn time at these points."""
        levels = self._levels(lambda level: 32 * level)
        found = _refine_until_converged(
            lambda at: self._transform(points, 32 * at), levels, 1e-10, "transform"
        )
        return found * np.exp(-points * self._minimum_time)

    def _invert(self, time: float, level: int) -> float:
        """P(Y_r − `_minimum_time` ≤ time), by Euler inversion at this level of refinement."""
        terms = np.arange(32 * level + _AVERAGED + 1)
        points = (_DAMPING + 2j * math.pi * terms) / (2 * time)
        series = (self._transform(points, 64 * level**2) / points).real * (-1.0) ** terms
        sums = (series.cumsum() - series[0] / 2)[-_AVERAGED - 1 :]
        weights = special.comb(_AVERAGED, np.arange(_AVERAGED + 1)) / 2**_AVERAGED
        return float(math.exp(_DAMPING / 2) / time * (weights @ sums))

    def cdf(self, time: float) -> float:
        mean = self.passage_times[-1]
        if time < self._minimum_time * (1 - 1e-12) or time > mean / _ERROR**2:
            return float(time > mean)
        rest = max(time - self._minimum_time, 1e-12 * mean)
        levels = self._levels(lambda level: 64 * level**2)
        found = _refine_until_converged(
            lambda level: self._invert(rest, level), levels, _ERROR, "distribution"
        )
        return float(np.clip(found, 0.0, 1.0))


def _refine_until_converged(
    evaluate: Callable[[int], Any], levels: Iterator[int], error: float, what: str
) -> Any:
    """Evaluate at successive levels until the result is accurate to about `error`.

    Convergence is slow near a kink in the distribution, so if the levels run out, about a hundred
    times that error is accepted.
    """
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
