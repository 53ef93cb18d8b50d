import numpy as np
import pytest

from fastqn.kernels.refined.conditional_rates import (
    ARRIVAL_ADMITTED,
    ARRIVAL_BLOCKED,
    EXITS,
    drift_and_variance,
)


def test_the_variance_of_an_overflow_against_its_closed_form():
    rates = np.zeros((5, 2))
    rates[ARRIVAL_ADMITTED, 0], rates[ARRIVAL_BLOCKED, 1], rates[EXITS, 1] = 2.0, 2.0, 3.0
    # An interrupted Poisson stream: its mean, and the modulation's part.
    truth = 0.8, 0.8 + 2 * 2**2 * 0.4 * 0.6 / 5
    assert drift_and_variance(rates, np.empty((3, 2))) == pytest.approx(truth)
