"""A small Markov chain whose rates are linear in some factors."""

from typing import Any

import numpy as np

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.linear_algebra.markov import (
    Transitions,
    band_column,
    steady_states,
    times_to_success,
)


class LinearChain:
    """Transition k goes from `origin[k]` to `target[k]` at `count[k]` times the factor `label[k]`.

    `work` is about the nanoseconds of one solution. With `reordered`, the states are put in the
    order of a narrow band. The first of them must be reachable from every other.
    """

    def __init__(
        self,
        states: int,
        origin: Ints,
        target: Ints,
        label: Ints,
        count: Floats,
        *,
        reordered: bool = False,
    ) -> None:
        self._rank: Any = slice(None)
        if reordered and origin.size:
            from scipy.sparse import csgraph, csr_array

            links = csr_array((np.ones(origin.size), (origin, target)), (states, states))
            rank = csgraph.reverse_cuthill_mckee(links).argsort()
            if np.ptp(rank[target] - rank[origin]) < np.ptp(target - origin):
                self._rank, origin, target = rank, rank[origin], rank[target]
        self._states, self._band = states, int(np.abs(target - origin).max(initial=0))
        self._width = min(2 * self._band + 1, states)
        position = origin * self._width + band_column(origin, target, self._band)
        self._transitions = Transitions(position, label.astype(np.int64), count.astype(np.float64))
        self.work = states * (self._band + 30) ** 2 / 12

    def steady_states(self, factors: Floats) -> Floats:
        """A row of probabilities for each row of factors."""
        chances = np.empty((len(factors), self._states))
        rates = np.empty((self._states, self._width))
        steady_states(self._transitions, np.ascontiguousarray(factors), self._band, rates, chances)
        return chances[:, self._rank]

    def times_to_success(self, factors: Floats, absorbing: Transitions) -> Floats:
        """The kernel of that name. The `absorbing` have their origins as their positions.

        A success is listed again, with the number of states added to its origin.
        """
        succeeds, origin = np.divmod(absorbing.position, self._states)
        row = np.arange(self._states)[self._rank][origin]
        placed = absorbing._replace(position=self._states * (self._width + succeeds) + row)
        every = Transitions._make(map(np.append, self._transitions, placed))
        times, entries = (
            np.empty((len(factors), self._states)),
            np.empty(self._states * (self._width + 2)),
        )
        times_to_success(every, np.ascontiguousarray(factors), self._band, entries, times)
        return times[:, self._rank]
