"""A rare probability, as the sum of its causes' rates over the rate that is offered."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastqn._engines.rare_events.flows import REPLICATIONS, RareFlow
from fastqn._engines.simulation.intervals import ratio
from fastqn._results.estimate import Estimate
from fastqn.kernels.arrays import Ints

# A cause is left out once it is bounded by this share of the interval's half-width.
_NEGLIGIBLE = 0.01
# An interval is trusted if its excursions count as this many equal ones, and none has more than
# this share of the estimate.
_FEWEST_EXCURSIONS, _LARGEST_SHARE = 150, 0.05


class RareRate(NamedTuple):
    """A rate and its 95% half-width. `unseen` bounds the causes that were never seen."""

    mean: float
    half: float
    unseen: float

    def over(self, offered: Estimate[float]) -> Estimate[float]:
        """The rate as a share of one that was estimated independently."""
        if not offered.mean > 0:
            return Estimate(math.nan, math.nan, math.nan)
        half = math.hypot(self.half, self.mean * (offered.high / offered.mean - 1))
        ends = self.mean, self.mean - half, self.mean + half + self.unseen
        return Estimate(*(min(max(end / offered.mean, 0.0), 1.0) for end in ends))


class SummedFlows:
    """The causes of one probability, which may take `most` events in all."""

    def __init__(self, flows: Sequence[RareFlow], precision: float, most: float) -> None:
        self._flows, self._precision, self._most = flows, precision, most
        self._unexplored = False

    @property
    def events(self) -> int:
        return sum(flow.events for flow in self._flows)

    @property
    def _measured(self) -> list[RareFlow]:
        return [flow for flow in self._flows if flow.is_ready]

    def _explore(self) -> None:
        """Always take further the cause that may be the largest, until the rest are negligible."""
        while self.events < self._most / 3:
            enough = _NEGLIGIBLE * self._precision * sum(flow.guess for flow in self._flows)
            waiting = [flow for flow in self._flows if not (flow.is_ready or flow.is_exhausted)]
            if sum(max(flow.guess, flow.bound) for flow in waiting) <= enough:
                return
            max(waiting, key=lambda flow: max(flow.guess, flow.bound)).explore()
        self._unexplored = True
        for flow in self._flows:
            if flow.guess and not flow.is_ready:
                flow.finish_exploring()

    def _parts(self, queues: Ints | slice) -> list[tuple[float, float]]:
        """Each measured cause's rate at these queues, and its half-width."""
        totals = (flow.totals() for flow in self._measured)
        found = (ratio(blocked[queues].sum(axis=0), time) for blocked, time in totals)
        return [(each.mean, each.high - each.mean) for each in found]

    def rate(self, queues: Ints | None = None) -> RareRate:
        """The rate of blocking at these queues, or at all."""
        parts = self._parts(slice(None) if queues is None else queues)
        unseen = sum(
            flow.guess or flow.bound
            for flow in self._flows
            if not (flow.is_ready and flow.totals()[0].any())
            and (queues is None or np.isin([*flow.cause.queues, *flow.cause.twins], queues).any())
        )
        return RareRate(
            sum(mean for mean, _ in parts), math.hypot(*(half for _, half in parts)), unseen
        )

    def _shortfall(self) -> float:
        """The factor by which the excursions are too few to be trusted."""
        mean, measured = self.rate().mean, [flow.concentration() for flow in self._measured]
        if not mean:
            return math.inf
        few = _FEWEST_EXCURSIONS * sum(squares for squares, _ in measured) / mean**2
        return max(few, max(largest for _, largest in measured) / (_LARGEST_SHARE * mean))

    @property
    def is_concentrated(self) -> bool:
        """Whether a few excursions carry the estimate, or the runs were too short for them."""
        cut_short = any(flow.is_cut_short or flow.is_too_brief for flow in self._measured)
        return bool(self._measured) and (cut_short or self._unexplored or self._shortfall() > 1)

    def run(self) -> None:
        self._explore()
        if not (flows := self._measured):
            return
        cost = np.array([REPLICATIONS * flow.cost for flow in flows])
        added = np.array([flow.first_duration for flow in flows])
        while True:
            left = max(self._most - self.events, self._most / 100)
            last = (work := float(added @ cost)) > left
            for flow, duration in zip(flows, added * min(left / work, 1.0), strict=True):
                if duration > 0:
                    flow.extend(duration, max(self._most / 8, 4 * duration * flow.cost))
            found, shortfall = self.rate(), self._shortfall()
            error = (found.half / (self._precision * found.mean)) ** 2 if found.mean else math.inf
            if last or max(error, shortfall) <= 1 or any(flow.is_cut_short for flow in flows):
                return
            # As in `extend_to_precision`, aim beyond the length that should suffice. The work is
            # shared so as to make the variance least.
            factor = min(max(1.3 * error, 1.3 * shortfall, 1.5), 8.0)
            spent = np.array([flow.duration for flow in flows])
            cost = np.array([REPLICATIONS * flow.cost for flow in flows])
            spread = np.array(
                [
                    math.hypot(half, 1e-3 * self._precision * flow.guess)
                    for flow, (_, half) in zip(flows, self._parts(slice(None)), strict=True)
                ]
            )
            best = spread * np.sqrt(spent / cost)
            best *= factor * (spread**2 * spent / best).sum() / (spread**2).sum()
            added = np.maximum(np.minimum(best, 16 * spent) - spent, 0.0)
            added = added if added @ cost > 0.1 * spent @ cost else 0.5 * spent
