"""The number A of Poisson arrivals during one service, whose mean time is 1.

The `load` is then the arrival rate. Nothing here subtracts nearly equal numbers, so the far tail of
A keeps its digits.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from fastqn._engines.transforms import quadrature
from fastqn._models.absorbing_chain import ending_rates, until_the_end
from fastqn._models.distribution import Distribution, has_pmf
from fastqn._models.phase_type import matrix_form
from fastqn.kernels.arrays import Floats

_Found = TypeVar("_Found")
_FINENESS = tuple(2**power for power in range(3, 13))
# The quadrature omits a probability of exp(−_REACH), or of _SCIPY_TAIL for SciPy's distributions.
_REACH, _SCIPY_TAIL = 660, 1e-15
# With more phases than this, a family that has a quantile function is integrated faster.
_FEW_PHASES = 8
_MOST_VALUES = 2**21


class ArrivalCounts(NamedTuple):
    """P(A = k), P(A > k) and E(A − k)⁺, with a row for each load. Any further terms are 0."""

    exactly: Floats
    above: Floats
    excess: Floats


def sums_from(terms: Floats) -> Floats:
    """The sum of each term and all later ones, along the last axis."""
    return terms[..., ::-1].cumsum(axis=-1)[..., ::-1]


def _in_parts(function: Callable[[Any], Any], points: Any, width: int) -> Any:
    """The function at these points, a few at a time if it needs `width` numbers for each."""
    parts = min(points.size * width // _MOST_VALUES + 1, points.size)
    return np.concatenate([function(part) for part in np.array_split(points, max(parts, 1))])


class ServicePhases:
    """A service time of phase type. `size` is the work of its transform at one point."""

    is_exact, omitted = True, 0.0

    def __init__(self, initial: Floats, generator: Floats) -> None:
        self._initial, self._generator, self.size = initial, generator, 3 + initial.size**3 // 20
        self._left = until_the_end(generator, np.ones(initial.size))

    def _discounted(self, rewards: Floats, points: Any) -> Any:
        return _in_parts(
            lambda part: until_the_end(self._generator, rewards, part) @ self._initial,
            points,
            self._generator.size,
        )

    def transform(self, points: Any) -> Any:
        return self._discounted(ending_rates(self._generator), points)

    def surplus(self, loads: Floats) -> Floats:
        """E(A − 1)⁺."""
        return np.asarray(loads**2 * self._discounted(self._left, loads))

    def counts(self, loads: Floats, size: int) -> ArrivalCounts:
        """With P the moves of the phase from one arrival to the next, each is α Pᵏ times a column.

        The powers are split into long and short strides, so that there are only √size of each.
        """
        phases, load = self._initial.size, loads[:, None, None]
        times = until_the_end(self._generator, np.eye(phases), loads).swapaxes(1, 2)
        moves, ends = load * times, times @ ending_rates(self._generator)
        columns = np.stack([ends, moves.sum(axis=2), load[:, 0] * self._left], axis=2)
        while columns.shape[2] ** 2 < 9 * size:
            columns, moves = np.concatenate([columns, moves @ columns], axis=2), moves @ moves
        rows = np.tile(self._initial, (loads.size, 1, 1))
        while rows.shape[1] * columns.shape[2] < 3 * size and rows[:, -1].any():
            rows, moves = np.concatenate([rows, rows @ moves], axis=1), moves @ moves
        return ArrivalCounts(
            *np.moveaxis((rows @ columns).reshape(loads.size, -1, 3)[:, :size], 2, 0)
        )


class ServiceValues:
    """A service time that takes some values: its own if `is_exact`, or else a quadrature rule's.

    `omitted` bounds the share of the mean that lies beyond the largest of them.
    """

    def __init__(self, law: Any, fineness: int) -> None:
        values, weights = quadrature(law, fineness, _REACH)
        own = isinstance(law, Distribution)
        self.is_exact = law.dist in ("deterministic", "empirical") if own else has_pmf(law)
        kept = (weights > 1e-19) | ((values > 1) & (weights > 0))
        # At any load, all but a negligible share of the arrivals in a longer service overflow.
        self.values, self._weights = np.minimum(values[kept], 1e100), weights[kept]
        self.size, self.omitted, self._lacking = self.values.size, 0.0, 0.0
        longest = self.values.max()
        if not own and law.support()[1] > 1.001 * longest * law.mean():
            self.omitted = _SCIPY_TAIL * longest
        # A power tail can leave a share of the mean beyond any value that can be reached.
        if longest > 1e6 and (lacking := 1 - self._weights @ self.values) > 1e-13:
            self._lacking = float(lacking)

    def _mean(self, function: Callable[[Any], Any], points: Any, chosen: Any) -> Any:
        values, weights = self.values[chosen], self._weights[chosen]
        return _in_parts(lambda at: function(np.outer(at, values)) @ weights, points, values.size)

    def transform(self, points: Any) -> Any:
        felt = self._weights * np.exp(-points.real.min() * self.values) > 1e-20
        return self._mean(lambda products: np.exp(-products), points, felt)

    def surplus(self, loads: Floats) -> Floats:
        """E(A − 1)⁺."""

        def of_poisson(mean: Floats) -> Floats:
            series = mean * mean * (1 / 2 - mean * (1 / 6 - mean * (1 / 24 - mean / 120)))
            return np.where(mean < 2e-3, series, mean + np.expm1(-mean))

        felt = self._weights * self.values**2 > 1e-17
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(self._mean(of_poisson, loads, felt) + self._lacking * loads)

    def counts(self, loads: Floats, size: int) -> ArrivalCounts:
        from fastqn.kernels.exact.one_server import mix_poissons

        most = float(loads.max() * self.values.max())
        size = int(min(size, most + 40 * math.sqrt(most) + 200))
        found = np.zeros((loads.size, size + 2))
        # The kernel is called for a few values at a time, so that Ctrl-C need not wait.
        stride = 10**8 // (loads.size * min(size + 50, 80 * math.isqrt(size) + 200)) + 1
        for first in range(0, self.size, stride):
            part = slice(first, first + stride)
            mix_poissons(loads, self.values[part], self._weights[part], found)
        exactly = found[:, :size].copy()
        found[:, -1] += self._lacking * loads
        found[:, :-1] = sums_from(found[:, :-1])
        return ArrivalCounts(exactly, found[:, 1:-1], sums_from(found[:, 1:])[:, :-1])


Service: TypeAlias = ServicePhases | ServiceValues


def refinements(law: Any, coarsest: int = 0) -> Iterator[Service]:
    """Ever finer forms of the distribution, without end if it has an exact one."""
    form = matrix_form(law)
    if form and (form[0].size <= _FEW_PHASES or getattr(law, "generator", None) is not None):
        service: Service = ServicePhases(*form)
    else:
        service = ServiceValues(law, _FINENESS[coarsest])
    yield service
    while service.is_exact:
        yield service
    yield from (ServiceValues(law, fineness) for fineness in _FINENESS[coarsest + 1 :])


def settled(
    law: Any,
    find: Callable[[Service], _Found],
    gap: Callable[[_Found, _Found], Any],
    tolerance: float,
) -> tuple[Service, _Found, Any]:
    """The first refinement whose answer is within tolerance of the last one's, or else the finest.

    Returns it, its answer, and the gap between the two answers.
    """
    services = refinements(law)
    found, error = find(service := next(services)), 0.0
    for service in () if service.is_exact else services:  # noqa: B020
        previous, found = found, find(service)
        if np.all((error := gap(previous, found)) <= tolerance):
            break
    return service, found, error
