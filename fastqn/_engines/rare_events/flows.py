"""The rate of blocking by one cause: a pilot that finds its levels, then independent paths."""

import math
import threading
from collections import deque
from typing import NamedTuple

import numpy as np

from fastqn._engines.rare_events.causes import Cause
from fastqn._engines.rare_events.levels import LevelFit
from fastqn._engines.rare_events.paths import MainPath, OutOfRecordsError, SplittingSimulator
from fastqn._engines.simulation.threads import take_turns
from fastqn._progress import Progress
from fastqn.kernels.arrays import Floats

REPLICATIONS = 32
# A pilot run has this many events for each level at first. Their number grows by the first factor
# with each run, or by the second after one that found no higher level.
_PILOT_EVENTS, _GROWTH, _GROWTH_IF_STUCK = 1500, 1.1, 2.0
# The levels are kept once they move by at most _SETTLED, and this many excursions carried a run.
_SETTLED, _PILOT_EXCURSIONS = 1, 5


class Setting(NamedTuple):
    """What the causes of one model share. `warm_up` is a time, and `offered` is by queue."""

    simulator: SplittingSimulator
    warm_up: float
    offered: Floats
    n_jobs: int
    progress: Progress


class RareFlow:
    """Call `explore` until `is_ready`, and then `extend`. `events` counts all that were simulated.

    While it explores, `guess` is the rate so far, and `bound` is an upper bound on it.
    """

    def __init__(self, cause: Cause, setting: Setting, seed: np.random.SeedSequence) -> None:
        self.cause, self._setting, self._seed = cause, setting, seed
        self._fit, self._records = LevelFit(cause.steps), 32
        self._effort = max(_PILOT_EVENTS, cause.least_time * setting.simulator.step_rate)
        self._paths: list[MainPath] = []
        self._hits = self._seen = 0.0
        self.copies = 1 + cause.twins.size
        self.events, self.guess, self.bound, self.is_ready = 0, 0.0, math.inf, False
        # The events that a path takes per unit of its own time.
        self.cost = setting.simulator.step_rate

    @property
    def is_exhausted(self) -> bool:
        return self._fit.is_exhausted and not self.guess

    def _follow(self, count: int, duration: float, most: float) -> None:
        """Take `count` paths further. If one runs out of records, all begin again with more."""
        setting, done = self._setting, self.duration
        while True:
            try:
                if not self._paths:
                    self._start(count)
                before = sum(path.events for path in self._paths)
                tasks = [path.follow(duration, most, setting.progress) for path in self._paths]
                take_turns(tasks, min(setting.n_jobs, count), threading.Event())
                self.events += sum(path.events for path in self._paths) - before
                return
            except OutOfRecordsError:
                # The same seeds repeat the same paths, so no outcome is favoured.
                self._paths = []
                self._records = 2 * self._records
                duration = duration + done
                done = 0

    def _start(self, count: int) -> None:
        setting, key = self._setting, (*self._seed.spawn_key, count)
        seeds = np.random.SeedSequence(self._seed.entropy, spawn_key=key).spawn(count)
        paths = [MainPath(setting.simulator, self.cause, self._records, seed) for seed in seeds]
        for path in paths:
            deque(path.follow(setting.warm_up, math.inf, setting.progress), maxlen=0)
            path.set_levels(self._fit.levels)
        self._paths = paths

    def explore(self) -> None:
        """One pilot run, after which the levels are fitted again."""
        top = int(self._fit.levels[-1])
        for path in self._paths:
            path.set_levels(self._fit.levels)
        events = self._effort * (top + 8)
        self._follow(
            1, min(events / self.cost, 1e3 * events / self._setting.simulator.step_rate), 4 * events
        )
        (path,), offered = self._paths, float(self._setting.offered[self.cause.queues].sum())
        totals, time = path.paths, float(path.paths.time.sum())
        blocked, hits = float(totals.blocked.sum()), float(totals.state["hits"][0])
        self.cost = max(path.events / max(self.duration, 1e-300), self._setting.simulator.step_rate)
        if blocked and not path.cut_short:
            self._hits, self._seen = self._hits + hits, self._seen + hits * blocked / time
            self.guess = self.copies * self._seen / self._hits
        if not top or (not path.cut_short and totals.time[self._fit.levels == top].any()):
            # A blocking that was missed would have had at most this weight.
            missed = 3 * 0.5 ** int(self._fit.levels[self.cause.lowest])
            self.bound = min(self.bound, self.copies * (blocked + missed) / max(time, 1e-300))
        self._fit.update(totals.time, totals.rises, self.guess / self.copies / max(offered, 1e-300))
        squares = float(totals.state["squares"][0] + totals.state["excursion"][0] ** 2)
        carried = blocked and blocked**2 >= _PILOT_EXCURSIONS * squares and not path.cut_short
        if carried and self._fit.change <= _SETTLED:
            self.finish_exploring()
        self._effort *= _GROWTH if self._fit.levels[-1] > top else _GROWTH_IF_STUCK

    def finish_exploring(self) -> None:
        self.first_duration = self._effort * (self._fit.levels[-1] + 8) / (8 * self.cost)
        self.is_ready, self._paths = True, []

    @property
    def duration(self) -> float:
        """The mean time that each path has been followed."""
        return float(np.mean([path.now - path.began for path in self._paths] or 0.0))

    def extend(self, duration: float, most: float) -> None:
        """Follow each path for this much longer, or for `most` events."""
        self._follow(REPLICATIONS, duration, most)
        self.cost = sum(path.events for path in self._paths) / (REPLICATIONS * self.duration)

    @property
    def is_cut_short(self) -> bool:
        return any(path.cut_short for path in self._paths)

    @property
    def is_too_brief(self) -> bool:
        return REPLICATIONS * self.duration < self.cause.least_time

    def totals(self) -> tuple[Floats, Floats]:
        """The weight of blocking by queue and replication, and each replication's time."""
        blocked = np.column_stack([path.paths.blocked for path in self._paths])
        blocked[self.cause.twins] = blocked[self.cause.queues[0]]
        return blocked, np.array([path.now - path.began for path in self._paths])

    def concentration(self) -> tuple[float, float]:
        """The sum of the squares of the excursions' parts in the rate, and the largest part."""
        states = np.concatenate([path.paths.state for path in self._paths])
        scale = self.copies / (REPLICATIONS * self.duration)
        squares = float((states["squares"] + states["excursion"] ** 2).sum())
        return squares * scale**2, scale * float(
            max(states["largest"].max(), states["excursion"].max())
        )
