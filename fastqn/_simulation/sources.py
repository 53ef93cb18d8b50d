"""The engine for a finite-source queue: holds each replication's sources, and reads them."""

from typing import NamedTuple

import numpy as np

from fastqn._simulation.engine import Batch, Pace, require_resolution
from fastqn.kernels import source_events as kernels
from fastqn.kernels.arrays import Floats, Sources
from fastqn.kernels.generators import seed_words
from fastqn.kernels.histogram import BINS
from fastqn.kernels.records import private

# Warm-up watches the orbit in this many parts, so that a slow kind of source is not hidden.
_PARTS = 12


class SourceTally(NamedTuple):
    """The time, then totals by group. The last axis of each runs over replications."""

    time: Floats
    orbit_area: Floats
    busy_area: Floats
    arrivals: Floats
    blocked: Floats
    admitted: Floats
    waited: Floats
    squares: Floats


class SourceEngine:
    name = "sources"
    width = stride = 1
    fewest_batches = 16
    burst = 200_000
    tick = 0.0

    def __init__(self, sources: Sources, tails: bool) -> None:
        self.sources, self.tails, groups = sources, tails, sources.size.size
        cycles = 1 / (1 / sources.request_rate + 1 / sources.service_rate)
        rate = min(
            float(sources.size @ cycles), sources.servers * float(sources.service_rate.max())
        )
        slowest = min(sources.service_rate.min(), sources.retrial_rate.min())
        total = int(sources.size.sum())
        self.pace = Pace(float(rate), total, float(slowest), 0.0, closed=True)
        self.step_rate = 2.5 * float(rate)
        self.time_unit = float(np.median(1 / sources.service_rate))
        self.batch_bytes = 8 * total + 512 * groups + 32 * BINS * tails
        self.part = np.argsort(np.argsort(sources.retrial_rate)) * _PARTS // groups
        leaves = np.zeros(1 << (groups - 1).bit_length())
        leaves[:groups] = sources.request_rate * sources.size
        self.requests = leaves
        while leaves.size > 1:
            leaves = leaves[::2] + leaves[1::2]
            self.requests = np.append(leaves, self.requests)

    def start(self, seed: np.random.SeedSequence) -> "SourceBatch":
        return SourceBatch(self, seed)


class SourceBatch(Batch):
    def __init__(self, engine: SourceEngine, seed: np.random.SeedSequence) -> None:
        self._engine, size = engine, engine.sources.size
        self.histograms = np.zeros((4 * engine.tails, BINS))
        self._people = people = kernels.Population(
            random=private(4, np.uint64),
            whole=private(1, kernels.WHOLE),
            groups=private(size.size, kernels.GROUP),
            trees=private((3, engine.requests.size + 1), np.float64),
            since=private(int(size.sum()), np.float64),
            histograms=self.histograms,
            per_unit=1 / engine.time_unit,
        )
        people.random[:], people.groups["first"] = seed_words(seed), size.cumsum() - size
        people.trees[kernels.REQUEST, 1:] = engine.requests
        self._began = 0.0

    def advance(self, steps: int) -> None:
        sources = self._engine.sources
        kernels.advance(sources, self._people, steps)
        require_resolution(self._people.whole["clock"][0], 1 / sources.service_rate.max())

    def levels(self) -> Floats:
        whole, orbits = self._people.whole, self._people.groups["orbit"]
        parts = np.bincount(self._engine.part, orbits, _PARTS)
        return np.concatenate([parts, whole["busy"], whole["orbit"]])[:, None]

    def reset(self) -> None:
        groups = self._people.groups
        groups["changed"] = self._began = float(self._people.whole["clock"][0])
        for name in kernels.TOTALS.split():
            groups[name] = 0.0
        self.histograms[:] = 0.0

    def tally(self) -> SourceTally:
        groups, now = self._people.groups, self._people.whole["clock"]
        totals = {name: groups[name].copy() for name in kernels.TOTALS.split()}
        for place in ("orbit", "busy"):
            totals[f"{place}_area"] += (now - groups["changed"]) * groups[place]
        return SourceTally(now - self._began, *(values[:, None] for values in totals.values()))
