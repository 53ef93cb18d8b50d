"""What a trace is asked to follow, and the moments at which its paths stop."""

from typing import Any, NamedTuple

import numpy as np

from fastqn.kernels.arrays import Floats, Ints, Timetable
from fastqn.kernels.paths.records import PathPlan


class TraceRequest(NamedTuple):
    """A checked request.

    `changes` has the times of the timetable's rows after the first, up to the last of `time`.
    `held` and `orbit_size` are present at first, or else at the start of a `warm_up` of that
    length.
    """

    model: Any
    time: Floats
    changes: Floats
    timetable: Timetable
    held: Ints
    orbit_size: int
    warm_up: float
    level: int
    probabilities: Floats

    def plan(self, longest: float = np.inf) -> PathPlan:
        """The moments, with further ones so that no two are more than `longest` apart."""
        fillers = np.zeros(0)
        if longest < np.inf:
            fillers = np.arange(-self.warm_up, self.time[-1], longest)[1:]
        moments = np.unique(np.concatenate([self.time, self.changes, fillers]))
        point, row = np.full((2, moments.size), -1)
        point[moments.searchsorted(self.time)] = np.arange(self.time.size)
        row[moments.searchsorted(self.changes)] = 1 + np.arange(self.changes.size)
        watched = int(moments.searchsorted(self.changes.max(initial=0.0)))
        start = np.append(self.held, [self.held.sum(), self.orbit_size, self.orbit_size])
        return PathPlan(
            moments + self.warm_up, point, row, self.timetable, watched, self.level, start
        )
