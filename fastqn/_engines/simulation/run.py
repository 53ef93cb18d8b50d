"""The run loop: replications advance through warm-up and measurement, in parallel and in step.

The number of replications and the length of every stretch follow from the model, the request and
the seed alone, so the number of workers changes no bit of the result.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fastqn._engines.simulation.simulator import Batch, CustomerTimes, Simulator, TimeScales
from fastqn._engines.simulation.stopping import Stop
from fastqn._engines.simulation.threads import take_turns
from fastqn._engines.simulation.warm_up import (
    SNAPSHOTS,
    Snapshots,
    WarmUpCheck,
    add_snapshot,
    judge,
    new_snapshots,
)
from fastqn._memory import require_memory
from fastqn._progress import Progress
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings
from fastqn.kernels.arrays import Floats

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
        scales: TimeScales,
        engine: Simulator,
        stop: Stop,
        seed: int,
        n_jobs: int,
        progress: Progress,
    ) -> None:
        self._scales, self._engine, self._stop = scales, engine, stop
        self._n_jobs, self._progress = n_jobs, progress
        self._arrival_rate = scales.arrival_rate
        count, customers = engine.fewest_batches, stop.amount * self._unit
        while count < _MOST_BATCHES and count * engine.width * _CUSTOMERS_EACH < customers:
            count *= 2
        require_memory(count * engine.batch_bytes, "simulating this model", "use solve")
        self.batches = [engine.start(child) for child in np.random.SeedSequence(seed).spawn(count)]
        self._stopped = threading.Event()
        self._customers_a_step = self._arrival_rate / engine.step_rate
        self._steps = 0
        self._orbits: list[tuple[float, Floats]] = []
        self.warm_up_check = WarmUpCheck(False, False)
        self.replications = count * engine.width
        self.warmup_customers = 0
        self._allowed_steps, self._warmup_time = 0.0, 0.0

    @property
    def _unit(self) -> float:
        """Customers for each unit of the stopping rule."""
        return self._arrival_rate if self._stop.by_time else 1.0

    def arrivals(self) -> int:
        return round(sum(float(batch.tally().arrivals.sum()) for batch in self.batches))

    def tally(self) -> Any:
        return _joined([batch.tally() for batch in self.batches])

    def customer_times(self) -> CustomerTimes | None:
        followed = [batch.customer_times() for batch in self.batches]
        return None if followed[0] is None else CustomerTimes(*_joined(followed))

    def settle(self) -> bool:
        """Warm up, and measure the amount asked for. False if the replications never settle."""
        warmup = self._warm_up()
        if not self.warm_up_check.settled:
            return False
        # A long run can show a slow or rare movement that the warm-up was too short to meet; it
        # then becomes warm-up itself: once, or as often as a larger allowance lets it double.
        amount, most = self._stop.amount, self._stop.most
        for share in [amount, *(amount * 2**k for k in range(12) if amount * 2**k <= most)]:
            steps = self._steps_for(share * self._unit)
            self._discard()
            if self._stretch("simulating", steps).settled or steps <= 4 * warmup:
                self.extend(amount)
                return True
        return False

    def extend(self, amount: float) -> None:
        """Go on until this many customers, or this much time, has been measured."""
        while (missing := (amount - self._measured()) * self._unit) > 0:
            self._stretch("simulating", self._steps_for(missing + 3 * math.sqrt(missing)))

    def warnings(self) -> Warnings:
        """A part of the model that has barely moved yet looks settled."""
        scales = self._scales
        entered = scales.orbit_rate and any(b.tally().orbit_area.any() for b in self.batches)
        delays = _first_delays(scales if entered else scales._replace(orbit_rate=0.0))
        if delays * self._engine.step_rate <= self._allowed_steps or self._warmup_time > 2 * delays:
            return ()
        finding = (
            f"the warm-up lasted {self._warmup_time:.2g} where the slowest part needs "
            f"{2 * delays:.2g}, so the empty start may still bias the results"
        )
        return (ResultWarning(WarningKind.SHORT_WARM_UP, finding, EVERY_MEASURE, "run for longer"),)

    def steady_growth(self) -> float | None:
        """The orbit's rate of growth, if it has kept to one rate long after retrials began."""
        if len(self._orbits) < 3:
            return None
        times, sizes = (np.array(part) for part in zip(*self._orbits[-3:], strict=True))
        if np.any(np.diff(times) <= 0) or times[-1] * self._scales.orbit_rate < 100:
            return None
        earlier, later = np.diff(sizes, axis=0) / np.diff(times)[:, None]
        clear = later.mean() > 20 * later.std() / math.sqrt(later.size)
        return float(later.mean()) if clear and later.mean() > 0.9 * earlier.mean() else None

    def _warm_up(self) -> float:
        """Run stretches of doubling length until one settles, or patience is spent."""
        scales, stop = self._scales, self._stop
        longest = stop.most * self._unit / (1 if stop.precision is None else 10)

        def patience() -> float:
            """Grows as the run shows how many steps a customer takes."""
            return max(self._steps_for(longest), _PATIENCE, _PATIENCE_A_SERVER * scales.servers)

        self._allowed_steps = patience() / 8
        steps = min(_first_delays(scales) * self._engine.step_rate, self._allowed_steps)
        share = _WARMUP_SHARE * self._steps_for(stop.amount * self._unit)
        steps = max(steps, share, _SHORTEST_STRETCH)
        self._stretch("warming up", steps)
        while not self._stretch("warming up", steps).settled and steps < patience():
            steps *= 2
        return steps

    def _measured(self) -> float:
        if not self._stop.by_time:
            return self.arrivals()
        return sum(float(batch.tally().time.sum()) for batch in self.batches)

    def _steps_for(self, customers: float) -> float:
        return customers / (self.replications * self._customers_a_step)

    def _discard(self) -> None:
        self.warmup_customers += self.arrivals()
        self._warmup_time += self._orbits[-1][0]
        self._steps, self._orbits = 0, []
        for batch in self.batches:
            batch.reset()

    def _stretch(self, stage: str, steps: float) -> WarmUpCheck:
        stride = self._engine.stride
        between = stride * math.ceil(steps / (SNAPSHOTS * stride))
        self._progress.begin(stage, SNAPSHOTS * between / self._steps_for(1), "customers")
        # In a short stretch, threads would only wait for each other's Python code.
        n_jobs = self._n_jobs if SNAPSHOTS * between > self._engine.burst / 8 else 1
        snapshots = [new_snapshots(batch.levels()) for batch in self.batches]
        tasks = [self._advance(*own, between) for own in zip(self.batches, snapshots, strict=True)]
        take_turns(tasks, n_jobs, self._stopped)
        self._steps += SNAPSHOTS * between + (stride == 1) * sum(range(SNAPSHOTS))
        elapsed = float(np.mean([batch.tally().time for batch in self.batches]))
        if elapsed > 0:
            if self._scales.closed:
                self._arrival_rate = (self.arrivals() + 1) / (elapsed * self.replications)
            self._customers_a_step = self._arrival_rate * elapsed / self._steps
        self._orbits.append((elapsed, np.concatenate([b.levels()[-1] for b in self.batches])))
        self.warm_up_check = judge(snapshots)
        return self.warm_up_check

    def _advance(self, batch: Batch, snapshots: Snapshots, between: int) -> Iterator[bool]:
        burst = self._engine.burst
        for index in range(SNAPSHOTS):
            # Unequal gaps keep the snapshots out of step with a model that runs like a clock.
            gap = between + index * (self._engine.stride == 1)
            for done in range(0, gap, burst):
                if self._stopped.is_set():
                    return
                batch.advance(steps := min(burst, gap - done))
                self._progress.add(steps * self._engine.width * self._customers_a_step)
            add_snapshot(snapshots, index, batch.levels())
            yield True


def _first_delays(scales: TimeScales) -> float:
    """The time that the first stretches of warm-up should last."""
    return _SLOWEST_DELAYS / min(scales.slowest_rate, scales.orbit_rate or math.inf)


def _joined(parts: Sequence[Any]) -> Any:
    columns = zip(*parts, strict=True)
    return type(parts[0])(*(np.concatenate(column, axis=-1) for column in columns))
