import numpy as np
import pytest

from fastqn.kernels.product_form.relaxation import recovery


@pytest.mark.parametrize("rate", [0.5, 2.0, 7.0])
@pytest.mark.parametrize("times", [(0.01, 3.0), (1e40, 0.0)])
def test_recovery_matches_the_generators_resolvent(rate, times):
    deaths = np.minimum(np.arange(1.0, 9), 3)
    generator = np.diag(np.full(8, rate), 1) + np.diag(deaths, -1)
    generator -= np.diag(generator.sum(axis=1))
    weights = np.append(1, np.cumprod(rate / deaths))
    blocking = weights / weights.cumsum()
    caused, steady = blocking[-1] / blocking, weights / weights.sum()
    found = recovery(1 / deaths, rate, *times)
    for value, nu in zip(found[:2], times, strict=True):
        later = nu * np.linalg.inv(nu * np.eye(9) - generator)[-1] if nu else steady
        assert value == pytest.approx(later @ caused, rel=1e-9)
    deviation = np.linalg.inv(steady - generator) - steady
    assert found.companions == pytest.approx(rate * deviation[-1, -1], rel=1e-9)
