"""Comparing a simulated estimate with the truth."""

import numpy as np


def assert_near(estimate, truth, rtol, label=""):
    """Within twice the 95% half-width, which is itself at most `rtol` of the truth."""
    width = np.subtract(estimate.high, estimate.low)
    assert np.all(np.abs(estimate.mean - truth) <= width + 1e-12), (label, estimate, truth)
    assert np.all(width <= 2 * rtol * np.abs(truth)), (label, estimate, truth)
