import heapq

import numpy as np
import pytest

from fastqn.kernels.simulation import event_heap


@pytest.mark.parametrize("seed", range(3))
def test_the_earliest_event_is_the_one_that_heapq_gives(seed):
    rng, plain = np.random.default_rng(seed), []
    time = np.full(600 + event_heap.SPARE, np.inf)
    who, unused = np.zeros(time.size, np.int32), [np.zeros(0)] * 3
    heap = event_heap.EventHeap(np.zeros(3, np.int64), time, time.view(np.int64), who, *unused)
    for index in range(600):
        event, chance = (10 ** rng.uniform(-9, 9), index), rng.random()
        if len(plain) < 2 or chance < 0.5 * (index < 400):
            heapq.heappush(plain, event)
            event_heap.schedule(heap, *event)
        elif chance < 0.7 and index < 400:
            heapq.heapreplace(plain, event)
            event_heap.replace_first(heap, *event)
        else:
            heapq.heappop(plain)
            event_heap.remove_first(heap)
        assert (time[0], who[0]) == plain[0]
