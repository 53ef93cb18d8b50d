import numpy as np
import pytest

from fastqn.kernels.refined.conditional_rates import (
    ARRIVAL_ADMITTED,
    ARRIVAL_BLOCKED,
    EXITS,
    drifts_and_variances,
)


def test_the_variance_of_an_overflow_against_its_closed_form():
    rates, out = np.zeros((1, 5, 2)), np.empty((2, 1))
    rates[0, ARRIVAL_ADMITTED, 0], rates[0, ARRIVAL_BLOCKED, 1], rates[0, EXITS, 1] = 2.0, 2.0, 3.0
    drifts_and_variances(rates, np.empty((3, 2)), out)
    # An interrupted Poisson stream: its mean, and the modulation's part.
    assert out[:, 0] == pytest.approx([0.8, 0.8 + 2 * 2**2 * 0.4 * 0.6 / 5])
