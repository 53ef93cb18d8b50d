"""A finite-source queue whose sources are all identical, solved by direct elimination."""

import numpy as np

from fastqn._engines.finite_source.steady_state import GroupMeans, Wait, require_fit, without_one
from fastqn.kernels.arrays import Floats, Ints, Sources
from fastqn.kernels.finite_source import identical_sources as kernels


class IdenticalSources:
    """The `SteadyState` of a single group of sources.

    Its probabilities have a row for each orbit size and a column for each number of busy servers.
    """

    def __init__(self, sources: Sources) -> None:
        require_fit(sources, "solving it", 5)
        self._sources, factors = sources, kernels.new_elimination(sources)
        self._chances, scale = np.zeros(factors.pivot.shape), np.zeros(len(factors.pivot))
        kernels.eliminate(sources, factors, 0.0, 0.0)
        kernels.fill_steady_state(sources, factors, self._chances, scale)
        # `scale` holds the log ratios of successive rows' probabilities. They are summed outwards
        # from the most likely row, so that rounding is least where the probability is greatest.
        mode = scale.size - 1 - int(scale[::-1].cumsum().argmax())
        below, above = scale[:mode][::-1].cumsum()[::-1], -scale[mode:-1].cumsum()
        weights = np.exp(np.concatenate([below, [0.0], above]))
        self._chances *= (weights / weights.sum())[:, None]
        orbit, busy = np.arange(scale.size)[:, None], np.arange(sources.servers + 1)
        free, full = sources.size[0] - orbit - busy, busy == sources.servers
        parts = busy, free * ~full, orbit * ~full, free * full, orbit * full
        self.totals = GroupMeans(*(np.array([(self._chances * part).sum()]) for part in parts))
        self.imbalance = self.totals.imbalance(sources)

    def wait(self, group: int) -> Wait:
        sources, chances = self._sources, self._chances
        orbit, size = np.arange(len(chances) - 1), sources.size[0]
        entering = np.zeros_like(chances[1:])
        entering[:, -1] = sources.request_rate[0] * (orbit[::-1] + 1) * chances[:-1, -1] / size
        present = chances[1:] * (orbit[:, None] + 1) / size
        return Wait(
            _TaggedIdentical(without_one(sources, group)), present.ravel(), entering.ravel()
        )

    def states(self) -> tuple[Ints, Ints, Floats]:
        orbit, busy = np.indices(self._chances.shape).reshape(2, -1, 1)
        return busy, orbit, self._chances.ravel()


class _TaggedIdentical:
    """The `Tagged` chain of identical sources. It is factored again whenever the shift changes."""

    def __init__(self, others: Sources) -> None:
        self._others, self._factors, self._shift = others, kernels.new_elimination(others), -1.0

    def occupation_times(self, inflow: Floats, shift: float) -> Floats:
        if shift != self._shift:
            kernels.eliminate(self._others, self._factors, self._others.retrial_rate[0], shift)
            self._shift = shift
        state = inflow.reshape(self._factors.pivot.shape).copy()
        kernels.occupation_times(self._others, self._factors, state)
        return state.ravel()
