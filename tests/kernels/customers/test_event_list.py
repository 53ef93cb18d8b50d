import numpy as np
import pytest

from fastqn.kernels.customers.event_list import ROOT, new_event_list, schedule


@pytest.mark.parametrize(("others", "customers"), [(2, 1), (3, 64), (300, 256)])
def test_the_root_is_the_earliest_event_as_events_are_set_moved_and_cancelled(others, customers):
    rng, size = np.random.default_rng(others), others + customers
    times = 10 ** rng.uniform(-9, 9, size)
    events = new_event_list(times, others)
    for _ in range(600):
        assert events.time[ROOT] == times.min() == times[events.who[ROOT]]
        leaf = rng.choice([times.argmin(), rng.integers(size)])
        times[leaf] = rng.choice([np.inf, 10 ** rng.uniform(-9, 9)])
        schedule(events, times[leaf], leaf)
