import numpy as np
import pytest

from fastqn.kernels.product_form.relaxation import recovery, still_full

DEATHS = np.minimum(np.arange(1.0, 9), 3)


def chain(rate):
    """The generator of an M/M/3/8 queue, and its steady weights."""
    generator = np.diag(np.full(8, rate), 1) + np.diag(DEATHS, -1)
    return generator - np.diag(generator.sum(axis=1)), np.append(1, np.cumprod(rate / DEATHS))


@pytest.mark.parametrize("rate", [0.5, 2.0, 7.0])
@pytest.mark.parametrize("times", [(0.01, 3.0), (1e40, 0.0)])
def test_recovery_matches_the_generators_resolvent(rate, times):
    generator, weights = chain(rate)
    blocking = weights / weights.cumsum()
    caused, steady = blocking[-1] / blocking, weights / weights.sum()
    found = recovery(1 / DEATHS, rate, *times)
    for value, nu in zip(found[:2], times, strict=True):
        later = nu * np.linalg.inv(nu * np.eye(9) - generator)[-1] if nu else steady
        assert value == pytest.approx(later @ caused, rel=1e-9)
    deviation = np.linalg.inv(steady - generator) - steady
    assert found.companions == pytest.approx(rate * deviation[-1, -1], rel=1e-9)


@pytest.mark.parametrize("rate", [0.5, 7.0])
@pytest.mark.parametrize("retrial_rate", [1e-3, 1.0, 1e3])
def test_a_node_is_still_full_as_often_as_the_resolvent_says(rate, retrial_rate):
    generator, weights = chain(rate)
    full = retrial_rate * np.linalg.inv(retrial_rate * np.eye(9) - generator)[-1, -1]
    expected = 1 - (1 - full) / (1 - weights[-1] / weights.sum())
    assert still_full(1 / DEATHS, rate, retrial_rate) == pytest.approx(expected, rel=1e-7)
