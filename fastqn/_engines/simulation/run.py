"""The run loop, which takes all replications through warm-up and measurement in parallel.

A run is a series of "stretches". In each, every replication takes the same number of steps, and
then `warm_up.judge` tests for stationarity. The number of replications and the length of every
stretch depend only on the model, the request and the seed, so the result is the same, bit for bit,
with any number of workers.
"""

import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastqn._engines.simulation.simulator import (
    Batch,
    Simulator,
    TimeScales,
)
from fastqn._engines.simulation.stopping import Stop
from fastqn._engines.simulation.threads import take_turns
from fastqn._engines.simulation.warm_up import (
    SNAPSHOTS,
    Snapshots,
    WarmUpCheck,
    add_snapshot,
    judge,
    new_snapshots,
    state_rows,
)
from fastqn._memory import require_memory
from fastqn._progress import Progress
from fastqn._results.warnings import EVERY_MEASURE, ResultWarning, WarningKind, Warnings
from fastqn.kernels.arrays import Floats

# The number of batches doubles until each replication has at most this many customers, so that
# longer runs can use more workers.
_CUSTOMERS_EACH = 2_000_000
_MOST_BATCHES = 256
# The first stretches of warm-up last at least this fraction of the run, and this many times the
# longest mean service or retrial time.
_WARMUP_SHARE = 0.02
_SLOWEST_DELAYS = 5
_SHORTEST_STRETCH = 1024
# However short the run, a stretch of warm-up may grow to this many steps, or to this many for each
# server.
_WARMUP_STEPS = 2**21
_WARMUP_STEPS_PER_SERVER = 1024
# A patient run goes on to this many, unless its orbit is seen to grow steadily.
_PATIENT_STEPS = 2**24
# Control variates are fitted to stretches of at least this many samples.
_FITTED_SAMPLES = 4 * SNAPSHOTS
# The work of a stretch besides its steps, with that of the measures which may follow it.
_STRETCH_WORK = 4e6

# Is told how much work a run will have taken, before it is spent. It may raise to end the run.
Watcher = Callable[[float], None]


class Run:
    """The replications of one simulation. Call `settle` first, and `extend` to measure more."""

    def __init__(
        self,
        scales: TimeScales,
        simulator: Simulator,
        stop: Stop,
        seed: int,
        n_jobs: int,
        progress: Progress,
        watcher: Watcher | None = None,
    ) -> None:
        self._watcher, self._work = watcher, 0.0
        self._scales, self._simulator, self._stop = scales, simulator, stop
        self._n_jobs, self._progress = n_jobs, progress
        self._arrival_rate = scales.arrival_rate
        count, customers = simulator.fewest_batches, stop.amount * self._unit
        while count < _MOST_BATCHES and count * simulator.width * _CUSTOMERS_EACH < customers:
            count *= 2
        require_memory(count * simulator.batch_bytes, "simulating this model", "use solve")
        self.batches = [
            simulator.start(child) for child in np.random.SeedSequence(seed).spawn(count)
        ]
        self._stopped = threading.Event()
        self._customers_per_step = self._arrival_rate / simulator.step_rate
        self._steps, self._whole_state_settled = 0, False
        self._orbits: list[tuple[float, Floats]] = []
        self.warm_up_check = WarmUpCheck()
        self.replications = count * simulator.width
        self.warmup_customers = 0
        self._allowed_steps, self.warmup_time = 0.0, 0.0

    @property
    def _unit(self) -> float:
        """The number of customers in one unit of `Stop.amount`, which may be a time."""
        return self._arrival_rate if self._stop.by_time else 1.0

    def arrivals(self) -> int:
        return round(sum(float(batch.tally().arrivals.sum()) for batch in self.batches))

    def tally(self) -> Any:
        return self.totals("tally")

    def totals(self, kind: str) -> Any:
        """What this method of `Batch` gives, for all the replications; None if it gives None."""
        parts = [getattr(batch, kind)() for batch in self.batches]
        if parts[0] is None:
            return None
        columns = zip(*parts, strict=True)
        return parts[0]._make(None if c[0] is None else np.concatenate(c, -1) for c in columns)

    def settle(self) -> bool:
        """Warm up, and measure the amount asked for. False if no steady state is reached."""
        warmup = self._warm_up()
        if not self.warm_up_check.numbers_settled:
            return False
        self._whole_state_settled = self.warm_up_check.settled
        # The measured stretch may reveal a slow or rare change that the warm-up was too short to
        # see. It is then discarded as further warm-up and repeated: once at the same length, and
        # then at doubling lengths while `stop.most` allows.
        amount, most = self._stop.amount, self._stop.most
        if self._stop.patient and self._stop.precision is None:
            # Near the limit, a run shorter than its own warm-up would waste most of its work.
            amount = most = max(amount, warmup / self._steps_for(1))
        for length in [amount, *(amount * 2**k for k in range(12) if amount * 2**k <= most)]:
            steps = self._steps_for(length * self._unit)
            self._discard()
            if self._stretch("simulating", steps).settled or steps <= 4 * warmup:
                break
        else:
            self._whole_state_settled = False
            if not self.warm_up_check.numbers_settled:
                return False
        self.extend(amount)
        return True

    def extend(self, amount: float) -> None:
        """Go on until this many customers, or this much time, has been measured."""
        while (missing := (amount - self.measured()) * self._unit) > 0:
            self._stretch("simulating", self._steps_for(missing + 3 * math.sqrt(missing)))

    def expect(self, factor: float) -> None:
        """Tell the watcher that the measured part must become this many times as long."""
        if self._watcher and 1 < factor < math.inf:
            self._watcher(self._work + self._work_of((factor - 1) * self._steps))

    def _work_of(self, steps: float) -> float:
        return _STRETCH_WORK + self._simulator.step_work * self.replications * steps

    def warnings(self) -> Warnings:
        """A warning if a part of the state had not settled, or is too slow to have been seen to.

        The test of stationarity cannot detect the latter, since a part that has barely moved looks
        steady.
        """
        scales = self._scales
        entered = scales.orbit_rate and any(b.tally().orbit_area.any() for b in self.batches)
        delays = _first_stretch_time(scales if entered else scales._replace(orbit_rate=0.0))
        too_slow = delays * self._simulator.step_rate > self._allowed_steps
        if too_slow and self.warmup_time <= 2 * delays:
            fault = f"lasted {self.warmup_time:.2g} where the slowest part needs {2 * delays:.2g}"
        elif not self._whole_state_settled:
            fault = "ended while a budget, or the mix of customers present, was still changing"
        else:
            return ()
        finding = f"the warm-up {fault}, so the empty start may still bias the results"
        return (ResultWarning(WarningKind.SHORT_WARM_UP, finding, EVERY_MEASURE, "run for longer"),)

    def steady_growth(self) -> float | None:
        """The orbit's growth rate if it grows linearly, as under overload, or else None.

        The growth must be statistically clear, must not have slowed much between the last two
        stretches, and must be seen after at least 100 mean retrial times.
        """
        if len(self._orbits) < 3:
            return None
        times, sizes = (np.array(part) for part in zip(*self._orbits[-3:], strict=True))
        if np.any(np.diff(times) <= 0) or times[-1] * self._scales.orbit_rate < 100:
            return None
        earlier, later = np.diff(sizes, axis=0) / np.diff(times)[:, None]
        clear = later.mean() > 20 * later.std() / math.sqrt(later.size)
        return float(later.mean()) if clear and later.mean() > 0.9 * earlier.mean() else None

    def _warm_up(self) -> float:
        """Run stretches of doubling length until one is stationary or reaches the step limit.

        Returns the number of steps in the last stretch.
        """
        scales, stop = self._scales, self._stop
        longest = stop.most * self._unit / (1 if stop.precision is None else 10)

        def step_limit() -> float:
            """The most steps in a stretch, by the latest estimate of steps per customer."""
            return max(
                self._steps_for(longest), _WARMUP_STEPS, _WARMUP_STEPS_PER_SERVER * scales.servers
            )

        self._allowed_steps = step_limit() / 8
        steps = min(_first_stretch_time(scales) * self._simulator.step_rate, self._allowed_steps)
        share = _WARMUP_SHARE * self._steps_for(stop.amount * self._unit)
        fitted = _FITTED_SAMPLES * self._simulator.stride * bool(self._simulator.functions)
        steps = max(steps, share, fitted, _SHORTEST_STRETCH)
        self._stretch("warming up", steps)
        while not self._stretch("warming up", steps).settled:
            if steps >= _WARMUP_STEPS and self.steady_growth() is not None:
                break
            if steps >= max(step_limit(), _PATIENT_STEPS * stop.patient):
                break
            steps *= 2
        return steps

    def measured(self) -> float:
        """The amount so far, in the unit that `extend` takes."""
        if not self._stop.by_time:
            return self.arrivals()
        return sum(float(batch.tally().time.sum()) for batch in self.batches)

    def _steps_for(self, customers: float) -> float:
        """The steps that each replication needs for this many customers to arrive in all."""
        return customers / (self.replications * self._customers_per_step)

    def _discard(self) -> None:
        """Count everything so far as warm-up, and reset the totals."""
        self.warmup_customers += self.arrivals()
        self.warmup_time += self._orbits[-1][0]
        self._steps, self._orbits = 0, []
        for batch in self.batches:
            batch.reset()

    def _stretch(self, stage: str, steps: float) -> WarmUpCheck:
        """Advance every replication by about `steps`, and test that stretch for stationarity."""
        stride = self._simulator.stride
        between = stride * math.ceil(steps / (SNAPSHOTS * stride))
        if self._watcher:
            self._work += self._work_of(SNAPSHOTS * between)
            self._watcher(self._work)
        self._progress.begin(stage, SNAPSHOTS * between / self._steps_for(1), "customers")
        # In a short stretch, threads would only wait for each other's Python code.
        n_jobs = self._n_jobs if SNAPSHOTS * between > self._simulator.burst / 8 else 1
        snapshots = [new_snapshots(_state(batch)) for batch in self.batches]
        tasks = [self._advance(*own, between) for own in zip(self.batches, snapshots, strict=True)]
        take_turns(tasks, n_jobs, self._stopped)
        self._steps += SNAPSHOTS * between + (stride == 1) * sum(range(SNAPSHOTS))
        elapsed = float(np.mean([batch.tally().time for batch in self.batches]))
        if elapsed > 0:
            if self._scales.closed:
                self._arrival_rate = (self.arrivals() + 1) / (elapsed * self.replications)
            self._customers_per_step = self._arrival_rate * elapsed / self._steps
        self._orbits.append((elapsed, np.concatenate([b.levels()[-1] for b in self.batches])))
        self.warm_up_check = judge(snapshots, len(self.batches[0].details()))
        return self.warm_up_check

    def _advance(self, batch: Batch, snapshots: Snapshots, between: int) -> Iterator[bool]:
        """One batch's task for `take_turns`: advance it, yielding after each snapshot."""
        burst = self._simulator.burst
        for index in range(SNAPSHOTS):
            # Unequal gaps keep the snapshots from falling in step with a periodic, deterministic
            # model.
            gap = between + index * (self._simulator.stride == 1)
            for done in range(0, gap, burst):
                if self._stopped.is_set():
                    return
                batch.advance(steps := min(burst, gap - done))
                self._progress.add(steps * self._simulator.width * self._customers_per_step)
            add_snapshot(snapshots, index, _state(batch))
            batch.mark()
            yield True


def _state(batch: Batch) -> Floats:
    return state_rows(batch.levels(), batch.details())


def _first_stretch_time(scales: TimeScales) -> float:
    """The time that the first stretches of warm-up should last."""
    return _SLOWEST_DELAYS / min(scales.slowest_rate, scales.orbit_rate or math.inf)
