"""Simulates sample paths from a given initial state, and records each at fixed times."""

import threading
from typing import Any

import numpy as np

from fastqn._engines.simulation.attempts import AttemptSimulator
from fastqn._engines.simulation.events import EventSimulator
from fastqn._models.network import Network
from fastqn._progress import Progress
from fastqn.kernels.arrays import Ints


class PathFollower:
    """Simulates independent sample paths, and records their states at the times in `time`.

    `start` has the node of each customer present at time 0, or −1 for one in orbit.
    """

    def __init__(self, model: Network, time: Any, start: Ints, seed: int, report: Progress) -> None:
        self._simulator = simulator = (AttemptSimulator if model._fails else EventSimulator)(model)
        self._time, self._start, self._seed, self._report = time, start, seed, report
        self._depth = int(min(max(simulator.step_rate * time[-1], 256), simulator.depth))
        traffic = model._flat.traffic
        reached = traffic.reached.reshape(traffic.arrival_rate.size, -1).T
        # Each initial customer's class is drawn in proportion to the arrival rates of the classes
        # that reach its node. These are the cumulative weights: a row for each node, and a last row
        # for the orbit.
        self._weights = np.vstack([reached * traffic.arrival_rate, traffic.arrival_rate]).cumsum(1)
        self.stopped = threading.Event()

    def follow(self, path: int) -> Ints:
        """One path, with a row for each time: the number in each node, and then in orbit."""
        seed = np.random.SeedSequence(self._seed, spawn_key=(path,))
        batch = self._simulator.start_path(seed, self._time, self._depth)
        kinds = np.zeros(self._start.size, np.int64)
        if self._weights.shape[1] > 1:
            draws = np.random.default_rng(seed.spawn(1)[0]).random(kinds.size)
            draws *= self._weights[self._start, -1]
            for bound in self._weights.T[:-1]:
                kinds += draws >= bound[self._start]
        batch.populate(kinds, self._start)
        while (before := batch.recorded) < self._time.size and not self.stopped.is_set():
            batch.advance(self._simulator.burst)
            self._report.add(batch.recorded - before)
        return batch.recording.levels
