import numpy as np
import pytest

from fastqn._engines.linear_chains import LinearChain
from fastqn.kernels.linear_algebra.markov import absorb
from tests.reference.chain import stationary


@pytest.mark.parametrize("band", [1, 3, 8, 11])
def test_the_steady_state_of_a_band(band):
    origin, target = np.nonzero(np.tri(12, k=band) * np.tri(12, k=band).T)
    rates, every = np.random.default_rng(band).random((2, origin.size)), np.arange(origin.size)
    found = LinearChain(12, origin, target, every, np.ones(every.size)).steady_states(rates)
    truth = [stationary(zip(origin, target, own, strict=True), 12) for own in rates]
    np.testing.assert_allclose(found, truth, rtol=1e-10)


def test_a_first_state_that_never_recurs_gives_no_number():
    chain = LinearChain(3, np.array([0, 1, 2]), np.array([1, 2, 1]), np.zeros(3, int), np.ones(3))
    assert np.isnan(chain.steady_states(np.ones((1, 1)))).all()


def test_the_times_before_absorption():
    random = np.random.default_rng(0)
    rates, leak, inflows = random.random((6, 6)), random.random(6), random.random((2, 6))
    truth = inflows @ np.linalg.inv(np.diag(rates.sum(axis=1) + leak) - rates)
    absorb(rates, leak, inflows)
    np.testing.assert_allclose(inflows, truth, rtol=1e-12)
