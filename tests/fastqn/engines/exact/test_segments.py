"""A queue with a long buffer, from the chain of a short one."""

import math

import numpy as np
import pytest

import fastqn as fq
from fastqn._engines.exact.markov import stationary
from fastqn._engines.exact.segments import repeated_levels
from tests.reference.blocks import from_moves, modulated, phase_queue


def long_queue(servers, buffer, load, **options):
    states = []
    blocks = phase_queue(servers, servers + 3, load, persistence=0, states=states, **options)
    phase = np.array([100 * arrivals + slow for arrivals, _, slow in states])
    return repeated_levels(blocks.level, blocks.held, phase, buffer), blocks.held


@pytest.mark.parametrize("load", [0.01, 0.95, 1.0, 30.0])
@pytest.mark.parametrize("buffer", [6, 7, 8, 29, 70])
def test_it_matches_the_whole_chain(buffer, load):
    found, held = long_queue(3, buffer, load, arrivals=modulated(0.1))
    whole = phase_queue(3, buffer, load, modulated(0.1), persistence=0)
    truth = np.bincount(whole.held, stationary(whole.level))
    np.testing.assert_allclose(found.distribution(), truth, rtol=1e-11)
    lumped = [*truth[:5], truth[5:-1].sum(), truth[-1]]
    np.testing.assert_allclose(np.bincount(held, found.chances), lumped, rtol=1e-11)
    assert found.chances @ held + found.further == pytest.approx(truth @ np.arange(buffer + 1))


@pytest.mark.parametrize("buffer", [10**9, math.inf])
@pytest.mark.parametrize("load", [1e-6, 0.5, 0.9999])
def test_one_server_has_the_mean_of_pollaczek_and_khinchine(buffer, load):
    found, held = long_queue(1, buffer, load)
    truth = load + load**2 * (1 + 4) / 2 / (1 - load)
    mean = found.chances @ held + found.further
    assert mean == pytest.approx(truth, rel=max(found.error, 1e-13))
    assert found.error < 1e-9
    assert not found.chances[held == 4].any()


@pytest.mark.parametrize("load", [1.001, 2.0])
def test_an_overloaded_queue_loses_the_excess_or_has_no_steady_state(load):
    found, held = long_queue(2, 10**6, load)
    assert found.chances[held == 5].sum() == pytest.approx(1 - 1 / load, rel=1e-10)
    with pytest.raises(fq.ConvergenceError, match="load"):
        long_queue(2, math.inf, load)


@pytest.mark.parametrize("load", [0.5, 2.0])
def test_a_rare_end_keeps_its_digits_until_it_underflows(load):
    short = from_moves(lambda n: [(n + 1, load * (n < 4), 0), (n - 1, n > 0, 0)], 0, int)
    for buffer in range(700, 1150, 15):
        found = repeated_levels(short.level, short.held, 0 * short.held, buffer)
        ends = found.chances[[0, -1] if load < 1 else [-1, 0]]
        np.testing.assert_allclose(ends, [0.5, 0.5 ** (buffer + 1)], rtol=1e-12, atol=1e-249)
