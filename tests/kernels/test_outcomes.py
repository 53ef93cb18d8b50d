import math

import numpy as np
import pytest

from fastqn.kernels import outcomes
from fastqn.kernels.arrays import CLASSICAL, CONSTANT, LOST


def measures(found, with_losses):
    outcomes.fill_system(found, with_losses, values := np.empty(8))
    return dict(zip(outcomes.SYSTEM_NAMES, values, strict=True))


def test_the_measures_of_two_classes_are_weighted_by_their_flows():
    first = outcomes.steady_outcomes(1.0, 0.5, 0.5, 0.0, 2.0, 3.0, 0.0, 2.0)
    second = outcomes.steady_outcomes(3.0, 3.0, 0.0, 0.0, 3.0, 6.0, 0.0, 6.0)
    assert measures(outcomes.pooled(first, second), True) == pytest.approx(
        {
            "sojourn_time": (1 * 3 + 3 * 2) / 4,
            "delivered_time": (0.5 * 4 + 3 * 2) / 3.5,
            "throughput": 3.5,
            "loss_probability": 1 / 8,
            "mean_number": 9,
            "orbit_size": 0,
            "retrials_per_customer": 0,
            "services_per_customer": 5 / 4,
        }
    )


@pytest.mark.parametrize(
    ("policy", "split", "waits"),
    [(LOST, (3, 0), [0, 0]), (CLASSICAL, (0, 3), [0.25, 0.25]), (CONSTANT, (0, 3), [1, math.inf])],
)
def test_what_becomes_of_the_blocked(policy, split, waits):
    assert outcomes.split_blocked(policy, 3.0) == split
    assert [outcomes.orbit_wait(policy, 4.0, retrials) for retrials in (3.0, 5.0)] == waits
