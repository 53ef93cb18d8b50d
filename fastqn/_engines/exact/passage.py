"""The time until a Markov chain is absorbed: its moments, its distribution and its quantiles."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, optimize, sparse, special
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, aslinearoperator, gcrotmk, splu

from fastqn._engines.exact.markov import sparse_factors
from fastqn._errors import ConvergenceError, InputError
from fastqn._interrupts import killable
from fastqn.kernels.arrays import Flags, Floats, Ints

# A method that takes less work than this is used at once.
_LITTLE_WORK = 1e8
_FIRST_CYCLES, _MOST_CYCLES = 30, 200
_MOST_VECTORS, _SETTLED = 300, 1e-9
_FEW_VECTORS, _FAR, _HUB_LINKS = 36, 10, 200


def poisson(mean: float, tolerance: float) -> tuple[Floats, Floats]:
    """The chances of 0, 1, ... events, until their tail is negligible; and of more than each."""
    last = int(mean + math.sqrt(2 * mean * (digits := 4 - math.log(tolerance))) + digits)
    more = special.pdtrc(counts := np.arange(last + 1), mean)
    counts = counts[: np.count_nonzero(more > tolerance) + 1]
    chances = np.exp(special.xlogy(counts, mean) - mean - special.gammaln(counts + 1))
    chances[chances < 1e-20] = 0.0
    return chances * (1 - more[counts[-1]]) / chances.sum(), np.asarray(more[counts], np.float64)


class Passage:
    """A chain with these `rates` between its states, which is absorbed at the rates `leak`.

    `places` labels the states so that most moves keep the label or lower it.
    """

    def __init__(self, rates: Any, leak: Floats, places: Ints) -> None:
        self._rates = rates = rates - sparse.diags_array(rates.diagonal())
        self._leak, self._places, self._leaving = leak, places, rates.sum(axis=1) + leak

    @cached_property
    def _hubs(self) -> Flags:
        """The states that very many lead to, as when a customer starts its last service."""
        return np.asarray((self._rates > 0).sum(axis=0) > _HUB_LINKS)

    @cached_property
    def _factor_work(self) -> float:
        """That of eliminating within the envelope, in an order that makes it narrow.

        The hubs come last, and each widens it by one.
        """
        if self._leak.size < 500:
            return 0.0
        rates, width = self._rates[~self._hubs][:, ~self._hubs], 20.0 + self._hubs.sum()
        rank, links = csgraph.reverse_cuthill_mckee(rates).argsort(), rates.tocoo()
        ends, first = np.sort([rank[links.row], rank[links.col]], axis=0), np.arange(rank.size)
        np.minimum.at(first, ends[1], ends[0])
        return float(np.square(np.arange(rank.size) - first + width).sum()) / 4

    @cached_property
    def _factors(self) -> Any:
        return sparse_factors(self._rates, self._leak)

    def expected(self, reward: Floats) -> Floats:
        """From each state, what is earned at these rates until absorption.

        A large chain gets a Krylov method, with sweeps over single states as its preconditioner.
        That stalls if rates lie far apart, and the sweeps are then over whole places.
        """
        if not reward.any():
            return reward
        if self._factor_work <= _LITTLE_WORK + 1e3 * self._rates.nnz:
            return np.asarray(self._factors.solve(reward))
        stay, found = 1 / self._leaving, None
        matrix = sparse.eye_array(stay.size) - sparse.diags_array(stay) @ self._rates
        rescaled = aslinearoperator(sparse.diags_array(self._leaving))
        sweeps: Any = (self._sweep_states, _FIRST_CYCLES), (self._sweep_places, _MOST_CYCLES)
        for sweep, cycles in sweeps["_blocks" in vars(self) :]:
            inverse: Any = LinearOperator(matrix.shape, sweep, dtype=np.float64)
            found, failed = gcrotmk(
                matrix, stay * reward, found, rtol=1e-11, maxiter=cycles, M=inverse @ rescaled, m=10
            )
            if not failed:
                return np.asarray(found, np.float64)
        raise ConvergenceError("the times of one customer did not converge; use simulate")

    @cached_property
    def _triangles(self) -> list[Any]:
        matrix = sparse.diags_array(self._leaving) - self._rates
        return [
            splu(half(matrix, format="csc"), "NATURAL", 0.0) for half in (sparse.tril, sparse.triu)
        ]

    def _sweep_states(self, reward: Floats) -> Floats:
        """A symmetric Gauss–Seidel sweep."""
        lower, upper = self._triangles
        return np.asarray(upper.solve(self._leaving * lower.solve(reward)))

    @cached_property
    def _blocks(self) -> list[tuple[Any, ...]]:
        order, places, blocks = np.argsort(self._places, kind="stable"), self._places, []
        for states in np.split(order, np.flatnonzero(np.diff(places[order])) + 1):
            rows = self._rates[states]
            leaving = self._leak[states] + rows @ (1.0 * (places != places[states[0]]))
            blocks.append((states, rows, sparse_factors(rows[:, states], leaving)))
        return blocks

    def _sweep_places(self, reward: Floats) -> Floats:
        """A block Gauss–Seidel sweep over the places, each of which is solved exactly."""
        found = np.zeros(reward.size)
        for states, rows, factors in self._blocks:
            found[states] = factors.solve(reward[states] + rows @ found)
        return found

    def _uniformised(self) -> tuple[Any, float]:
        rate = float(self._leaving.max())
        return (self._rates + sparse.diags_array(rate - self._leaving)) / rate, rate

    def _work(self, time: float) -> float:
        """That of uniformisation over this time."""
        return float(self._leaving.max() * time * (2.0 * self._rates.nnz + 2e4))

    def remaining(self, values: Floats, time: float, budget: float) -> Floats:
        """From each state, the mean value of the state after this time, which is 0 if absorbed."""
        if not values.any():
            return values
        (step, rate), found = self._uniformised(), np.zeros(values.size)
        # Beyond this time, too little is left to matter.
        time = min(time, 100 * float(self.expected(np.ones(values.size)).max()))
        if self._work(time) > budget:
            raise InputError("the exact service level would take too many steps; use simulate")
        for chance in poisson(rate * time, 1e-14)[0]:
            found, values = found + chance * values, step @ values
        return found

    def quantiles(self, start: Floats, values: Floats, tails: Floats, budget: float) -> Floats:
        """When the mean value, from the distribution `start`, falls to each of the `tails`."""
        found, later = np.zeros(tails.size), tails < start @ values
        if not later.any():
            return found
        mean = float(start @ self.expected(values) / (start @ values))
        work = self._work(2 * mean * (1 + math.log(start @ values / tails.min())))
        times = None
        if work > _LITTLE_WORK and 3 * self._factor_work + 3e4 * start.size < min(work, budget):
            times = killable(self._factor_work, self._by_krylov, start, values, tails[later], mean)
        if times is None and work > budget:
            raise InputError("the exact quantiles would take too many steps; use simulate")
        found[later] = self._by_steps(start, values, tails[later], mean) if times is None else times
        return found

    def _by_steps(self, start: Floats, values: Floats, tails: Floats, mean: float) -> Floats:
        (step, rate), means, last = self._uniformised(), [start @ values], math.inf
        step = step.T.tocsr()
        while len(means) < last:
            means.append((start := step @ start) @ values)
            if last == math.inf and means[-1] < tails.min() / 2:
                last = len(means) + 20 * math.sqrt(len(means)) + 60
        steps = np.array(means)

        def value(time: float) -> float:
            chances = poisson(rate * time, 1e-12 * tails.min())[0][: steps.size]
            return float(chances @ steps[: chances.size])

        return _crossings(value, tails, mean)

    def _by_krylov(
        self, start: Floats, values: Floats, tails: Floats, scale: float
    ) -> Floats | None:
        """By Arnoldi's method on the resolvent, whose cost does not grow with the fastest rate.

        It converges for times of about the `scale`, so far shorter ones get a scale of their own.
        """
        shift, norm, times = 5 / scale, float(np.linalg.norm(start)), np.nan * tails
        factors = sparse_factors(self._rates, self._leak + shift)
        basis, small = np.empty((_MOST_VECTORS + 1, start.size)), np.zeros((_MOST_VECTORS + 1,) * 2)
        basis[0] = start / norm
        for size in range(1, _MOST_VECTORS + 1):
            vector = shift * factors.solve(basis[size - 1], "T")
            for _ in range(2):
                small[:size, size - 1] += (along := basis[:size] @ vector)
                vector -= along @ basis[:size]
            small[size, size - 1] = rest = np.linalg.norm(vector)
            if rest < 1e-14 or size % 12 == 0:
                rates = shift * (np.eye(size) - linalg.inv(small[:size, :size]))
                seen = norm * basis[:size] @ values
                with np.errstate(all="ignore"):
                    previous, times = times, _crossings(_decay(rates, seen), tails, scale)
                settled = np.isclose(times, times if rest < 1e-14 else previous, _SETTLED, 0)
                if settled.all():
                    return times
                if size >= _FEW_VECTORS and (short := times[~settled].max()) < scale / _FAR:
                    if (own := self._by_krylov(start, values, tails[~settled], short)) is None:
                        return None
                    times[~settled] = own
                    return times
            basis[size] = vector / max(rest, 1e-300)
        return None


def _decay(rates: Floats, values: Floats) -> Callable[[float], float]:
    return lambda time: float(values @ linalg.expm(time * rates)[:, 0])


def _crossings(value: Callable[[float], float], tails: Floats, scale: float) -> Floats:
    """The times at which a falling function reaches these values, or NaN where it does not."""
    found = np.nan * tails
    for at, tail in enumerate(tails):
        low, high = 0.0, scale
        while (last := value(high)) > tail and high < 1e15 * scale:
            low, high = high, 2 * high
        if last <= tail < value(low):
            found[at] = optimize.brentq(
                lambda t, own: value(t) - own, low, high, (tail,), 1e-14 * scale
            )
    return found
