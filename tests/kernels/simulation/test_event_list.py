import numpy as np
import pytest

from fastqn.kernels.simulation.event_list import ROOT, EventList, new_tree, schedule


@pytest.mark.parametrize("size", [3, 64, 259])
def test_the_root_is_the_earliest_event_as_events_are_set_moved_and_cancelled(size):
    rng, others = np.random.default_rng(size), 2
    times = 10 ** rng.uniform(-9, 9, size)
    unused = dict.fromkeys(("state", "due", "durations", "used"))
    events = EventList(**unused, **new_tree(times, others))
    for _ in range(600):
        assert events.time[ROOT] == times.min() == times[events.who[ROOT] + others]
        leaf = rng.choice([times.argmin(), rng.integers(size)])
        times[leaf] = rng.choice([np.inf, 10 ** rng.uniform(-9, 9)])
        schedule(events, times[leaf], leaf - others)
