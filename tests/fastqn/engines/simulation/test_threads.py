import threading

import pytest

import fastqn as fq
from fastqn._engines.simulation.threads import take_turns


@pytest.mark.parametrize("n_jobs", [1, 2, 5])
def test_tasks_that_take_turns_each_run_whole_and_in_order(n_jobs):
    def task(done, pieces):
        for piece in range(pieces):
            done.append(piece)
            yield True

    lengths, done = [3, 0, 200], [[], [], []]
    take_turns([task(*own) for own in zip(done, lengths, strict=True)], n_jobs, threading.Event())
    assert done == [list(range(length)) for length in lengths]


def test_an_error_in_one_task_ends_the_others():
    def task(fails):
        while not stopped.is_set():
            yield True
            if fails:
                raise fq.ConvergenceError("this one")

    stopped = threading.Event()
    with pytest.raises(fq.ConvergenceError, match="this one"):
        take_turns([task(False), task(True), task(False)], 2, stopped)
