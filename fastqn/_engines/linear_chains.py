"""The steady states of a small Markov chain whose rates are linear in some factors."""

import numpy as np

from fastqn.kernels.arrays import Floats, Ints
from fastqn.kernels.linear_algebra.markov import Transitions, band_column, steady_states


class LinearChain:
    """Transition k goes from `origin[k]` to `target[k]` at `count[k]` times the factor `label[k]`.

    State 0 must be reachable from every state. `work` is about the nanoseconds of one solution.
    """

    def __init__(self, states: int, origin: Ints, target: Ints, label: Ints, count: Floats) -> None:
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
        return chances
