"""The simulator of a finite-source queue."""

from typing import NamedTuple

import numpy as np

from fastqn._engines.simulation.simulator import (
    Batch,
    TimeScales,
    require_resolution,
    scalar_generator,
)
from fastqn.kernels.arrays import Floats, Sources
from fastqn.kernels.records import padded_zeros
from fastqn.kernels.simulation import sources as kernels
from fastqn.kernels.simulation.histogram import BINS

# The warm-up test watches the orbit in this many parts, split by retrial rate, so that faster
# sources do not hide a slow group's drift.
_PARTS = 12


class SourceTally(NamedTuple):
    """The time since the last reset, and the totals by group that `kernels.TOTALS` describes.

    The last axis of each runs over replications.
    """

    time: Floats
    orbit_area: Floats
    busy_area: Floats
    arrivals: Floats
    blocked: Floats
    admitted: Floats
    waited: Floats
    squares: Floats


class SourceSimulator:
    name = "sources"
    step_work = 30.0
    width = stride = 1
    fewest_batches = 16
    functions = 0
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
        self.scales = TimeScales(float(rate), total, float(slowest), 0.0, closed=True)
        self.step_rate = 2.5 * float(rate)
        self.time_unit = float(np.median(1 / sources.service_rate))
        self.batch_bytes = 8 * total + 512 * groups + 32 * BINS * tails
        self.part = np.argsort(np.argsort(sources.retrial_rate)) * _PARTS // groups
        # The sum tree of the request rates at the start, when no source has a request outstanding.
        leaves = np.zeros(1 << (groups - 1).bit_length())
        leaves[:groups] = sources.request_rate * sources.size
        self.requests = leaves
        while leaves.size > 1:
            leaves = leaves[::2] + leaves[1::2]
            self.requests = np.append(leaves, self.requests)

    def start(self, seed: np.random.SeedSequence) -> "SourceBatch":
        return SourceBatch(self, seed)


class SourceBatch(Batch):
    def __init__(self, simulator: SourceSimulator, seed: np.random.SeedSequence) -> None:
        self._simulator, size = simulator, simulator.sources.size
        self.histograms = np.zeros((4 * simulator.tails, BINS))
        self._population = population = kernels.Population(
            random=scalar_generator(seed),
            whole=padded_zeros(1, kernels.WHOLE),
            groups=padded_zeros(size.size, kernels.GROUP),
            trees=padded_zeros((3, simulator.requests.size + 1), np.float64),
            since=padded_zeros(int(size.sum()), np.float64),
            histograms=self.histograms,
            per_unit=1 / simulator.time_unit,
        )
        population.groups["first"] = size.cumsum() - size
        population.trees[kernels.REQUEST_TREE, 1:] = simulator.requests
        self._began = 0.0

    def advance(self, steps: int) -> None:
        sources = self._simulator.sources
        kernels.advance_sources(sources, self._population, steps)
        require_resolution(self._population.whole["clock"][0], 1 / sources.service_rate.max())

    def levels(self) -> Floats:
        whole = self._population.whole
        return np.array([whole["busy"], whole["orbit"]], np.float64)

    def details(self) -> Floats:
        parts = np.bincount(self._simulator.part, self._population.groups["orbit"], _PARTS)
        return np.asarray(parts[:, None], np.float64)

    def recorded(self) -> Floats:
        return self.histograms

    def reset(self) -> None:
        groups = self._population.groups
        groups["changed"] = self._began = float(self._population.whole["clock"][0])
        for name in kernels.TOTALS.split():
            groups[name] = 0.0
        self.histograms[:] = 0.0

    def tally(self) -> SourceTally:
        groups, now = self._population.groups, self._population.whole["clock"]
        totals = {name: groups[name].copy() for name in kernels.TOTALS.split()}
        for place in ("orbit", "busy"):
            totals[f"{place}_area"] += (now - groups["changed"]) * groups[place]
        return SourceTally(now - self._began, *(values[:, None] for values in totals.values()))
