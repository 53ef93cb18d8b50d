"""The run loop: replications advance through warm-up and measurement, in parallel and in step.

The number of replications and the length of every stretch follow from the model, the request and
the seed alone, so the number of workers changes no bit of the result.
"""

import math
import threading
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed

from fastqn._memory import require_memory
from fastqn._progress import Progress
from fastqn._simulation.engine import Batch, Engine, Journeys, Tally
from fastqn._simulation.settling import (
    SNAPSHOTS,
    Snapshots,
    Verdict,
    add_snapshot,
    judge,
    new_snapshots,
)
from fastqn.kernels.arrays import LOST, FlatNetwork

_Totals = TypeVar("_Totals", Tally, Journeys)

# Longer runs get more replications, and so can use more workers.
_CUSTOMERS_EACH = 2_000_000
_MOST_BATCHES = 256
# The first stretches of warm-up last this share of the run, and this many of the slowest delays.
_WARMUP_SHARE = 0.02
_SLOWEST_DELAYS = 5
_SHORTEST_STRETCH = 1024
# However short the run, a stretch of warm-up may take this many steps, or this many a server.
_PATIENCE = 2**21
_PATIENCE_A_SERVER = 1024


class Run:
    def __init__(
        self,
        network: FlatNetwork,
        engine: Engine,
        customers: int,
        seed: int,
        n_jobs: int,
        progress: Progress,
    ) -> None:
        self._network, self._engine, self._progress = network, engine, progress
        self._n_jobs = n_jobs
        count = engine.fewest_batches
        while count < _MOST_BATCHES and count * engine.width * _CUSTOMERS_EACH < customers:
            count *= 2
        require_memory(count * engine.batch_bytes, "simulating this network", "use solve")
        self._batches = [engine.start(child) for child in np.random.SeedSequence(seed).spawn(count)]
        self._stopped = threading.Event()
        self._customers = customers
        self._customers_a_step = float(network.traffic.arrival_rate.sum()) / engine.step_rate
        self._steps = self._longest_warmup = 0
        self.replications = count * engine.width
        self.warmup_customers = 0

    def arrivals(self) -> int:
        return round(sum(float(batch.tally().arrivals.sum()) for batch in self._batches))

    def tally(self) -> Tally:
        return _joined([batch.tally() for batch in self._batches])

    def journeys(self) -> Journeys | None:
        followed = [journeys for batch in self._batches if (journeys := batch.journeys())]
        return _joined(followed) if followed else None

    def warm_up(self) -> Verdict:
        """Run stretches of doubling length until one has settled, or patience is spent."""
        network, planned = self._network, self._steps_for(self._customers)
        servers = int(np.minimum(network.nodes.servers, network.nodes.buffer.max()).sum())
        patience = max(planned, _PATIENCE, _PATIENCE_A_SERVER * servers)
        slowest = network.nodes.service_rate.min()
        if network.policy != LOST:
            slowest = min(slowest, network.orbit_rate[0])
        steps = min(_SLOWEST_DELAYS * self._engine.step_rate / slowest, patience / 8)
        steps = max(steps, _WARMUP_SHARE * planned, _SHORTEST_STRETCH)
        self._stretch("warming up", steps)
        while not (verdict := self._stretch("warming up", steps)).settled and steps < patience:
            steps *= 2
        self._longest_warmup = int(steps)
        return verdict

    def measure(self) -> Verdict:
        """Discard the totals so far, and run until enough customers have arrived."""
        steps = self._steps_for(self._customers)
        self._discard()
        verdict = self._stretch("simulating", steps)
        while (missing := self._customers - self.arrivals()) > 0:
            self._stretch("simulating", self._steps_for(missing + 3 * math.sqrt(missing)))
        # A long run can show a slow or rare movement that the warm-up was too short to meet.
        return verdict if steps > 4 * self._longest_warmup else Verdict(True, False)

    def _steps_for(self, customers: float) -> float:
        return customers / (self.replications * self._customers_a_step)

    def _discard(self) -> None:
        self.warmup_customers += self.arrivals()
        self._steps = 0
        for batch in self._batches:
            batch.reset()

    def _stretch(self, stage: str, steps: float) -> Verdict:
        stride = self._engine.stride
        between = stride * math.ceil(steps / (SNAPSHOTS * stride))
        self._progress.begin(stage, SNAPSHOTS * between / self._steps_for(1), "customers")
        tasks = (delayed(self._advance)(batch, between) for batch in self._batches)
        try:
            snapshots = Parallel(self._n_jobs, require="sharedmem", batch_size=1)(tasks)
        except BaseException:
            self._stopped.set()
            raise
        self._steps += SNAPSHOTS * between
        elapsed = np.mean([batch.tally().time for batch in self._batches])
        self._customers_a_step = self._network.traffic.arrival_rate.sum() * elapsed / self._steps
        return judge(snapshots)

    def _advance(self, batch: Batch, between: int) -> Snapshots:
        snapshots, burst = new_snapshots(batch.levels()), self._engine.burst
        for index in range(SNAPSHOTS):
            for done in range(0, between, burst):
                if self._stopped.is_set():
                    return snapshots
                batch.advance(steps := min(burst, between - done))
                self._progress.add(steps * self._engine.width * self._customers_a_step)
            add_snapshot(snapshots, index, batch.levels())
        return snapshots


def _joined(parts: Sequence[_Totals]) -> _Totals:
    columns: Any = zip(*parts, strict=True)
    return type(parts[0])(*(np.concatenate(column, axis=-1) for column in columns))
