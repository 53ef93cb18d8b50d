"""One main path of the splitting method, with all that its copies need."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fastqn._engines.rare_events.causes import Cause
from fastqn._engines.simulation.attempts import AttemptBatch, AttemptSimulator
from fastqn._engines.simulation.simulator import require_resolution
from fastqn._engines.transforms import hazard_corners
from fastqn._memory import require_memory
from fastqn._models.network import Network
from fastqn._progress import Progress
from fastqn.kernels.arrays import Floats, Ints, array_named, starts_of, with_array
from fastqn.kernels.customers.state import NOBODY
from fastqn.kernels.rare_events.residual_times import Hazards
from fastqn.kernels.rare_events.splitting import (
    SPLIT_STATE,
    WAITING_PATH,
    RareTarget,
    SplitPaths,
    advance_split,
)
from fastqn.kernels.records import padded_zeros

# The arrays of a `Replication` that make up a path's state.
_STATE = (
    *("system", "room", "shared_room", "queues", "customers", "orbit"),
    *("stall.orbiting", "events.time", "events.who"),
)


class OutOfRecordsError(Exception):
    """A path holds more customers than it has records for."""


class SplittingSimulator(AttemptSimulator):
    """`losses_only` says that a blocking counts only if its customer is lost."""

    def __init__(self, model: Network, losses_only: bool) -> None:
        super().__init__(model, complete=True)
        self.skips_retrials, self.losses_only = False, losses_only
        self.depth = min(self.depth, 4096)

    @cached_property
    def hazards(self) -> Hazards:
        corners = [(np.zeros(0), np.zeros(0)), *map(hazard_corners, self.laws[1:])]
        start = starts_of(np.array([hazard.size for hazard, _ in corners]))
        return Hazards(start, *map(np.concatenate, zip(*corners, strict=True)))

    def _times(self, law: int, hazards: Any) -> Floats:
        """The times, at a mean of 1, that are exceeded with the chances exp(−`hazards`)."""
        start, hazard, value = self.hazards
        own = slice(start[law], start[law + 1])
        return np.asarray(np.interp(hazards, hazard[own], value[own]))

    def stalls(self, queues: Ints, levels: int) -> tuple[Ints, Floats]:
        """The fields `stalling` and `ages` of a `RareTarget` that scores these queues."""
        laws, means = self.law, self.mean
        tails = {law: self._times(law, [10, 20, 30]) for law in set(laws[queues].tolist()) - {0}}
        # With a heavy tail, each further factor in rarity adds more time than the last.
        heavy = [law for law, (a, b, c) in tails.items() if c - b > 1.05 * (b - a) > 0]
        stalling = queues[np.isin(laws[queues], heavy)]
        hazards = np.log(2) * np.arange(3, levels + 3)
        ages = np.empty((stalling.size, levels))
        for row, queue in zip(ages, stalling.tolist(), strict=True):
            row[:] = means[queue] * self._times(
                laws[queue], hazards / self.network.nodes.servers[queue]
            )
        return stalling, ages


class MainPath(AttemptBatch):
    """It has `records` for customers, a power of two, and starts with no splitting."""

    def __init__(
        self,
        simulator: SplittingSimulator,
        cause: Cause,
        records: int,
        seed: np.random.SeedSequence,
    ) -> None:
        super().__init__(simulator, seed, records)
        self._hazards, self._stalls, run = simulator.hazards, simulator.stalls, self.run
        arrays = [array_named(run, name) for name in _STATE]
        starts = starts_of(np.array([-(-array.nbytes // 8) for array in arrays]))
        self._present = padded_zeros(int(starts[-1]), np.int64)
        for name, array, start in zip(_STATE, arrays, starts, strict=False):
            view = self._present[start:].view(np.uint8)[: array.nbytes].view(array.dtype)
            view[:] = array
            run = with_array(run, name, view)
        self.run = with_array(run, "events.keys", run.events.time.view(np.int64))
        scored = np.flatnonzero(cause.weights[:-1])
        counted = np.isin(np.arange(cause.weights.size - 1), cause.queues)
        self._score = (
            counted,
            cause.reason,
            simulator.losses_only,
            scored,
            cause.weights[scored],
            float(cause.weights[-1]),
        )
        self.set_levels(np.zeros(cause.steps, np.int64))

    def set_levels(self, levels: Ints) -> None:
        """Split at these levels from now on, and set the totals to zero."""
        depth, size = int(levels[-1]) + 1, self._present.size
        require_memory(32 * 8 * depth * size, "splitting this model", "use a smaller one")
        shares = np.exp2(-np.arange(depth, dtype=np.float64))
        self._target = RareTarget(
            *self._score, levels, shares, *self._stalls(self._score[3], depth - 1)
        )
        self.paths = SplitPaths(
            padded_zeros(1, SPLIT_STATE),
            self._present,
            np.empty((depth, size), np.int64),
            padded_zeros(depth, WAITING_PATH),
            padded_zeros(self.run.queues.size, np.float64),
            *np.zeros((2, levels.size)),
        )
        self.began, self.events, self.cut_short = self.now, 0, False

    def follow(self, duration: float, most: float, progress: Progress) -> Iterator[bool]:
        """Go on for this long, as a task for `take_turns`.

        After `most` events any copies that are left are dropped, and the path is `cut_short`.
        """
        until, state, end = self.now + duration, self.paths.state, self.events + most
        while state["depth"][0] or self.now < until:
            if self.events >= end:
                if state["depth"][0]:
                    self._present[:], self.cut_short = self.paths.saved[0], True
                    state["depth"] = state["floor"] = 0
                break
            steps = int(min(self._simulator.burst, end - self.events + 1))
            steps -= advance_split(self.run, self._hazards, self._target, self.paths, until, steps)
            self.events += steps
            progress.add(steps)
            if self.run.system["first_free"][0] == NOBODY:
                raise OutOfRecordsError
            self._refill()
            yield True
        require_resolution(self.now, self._simulator.shortest)
