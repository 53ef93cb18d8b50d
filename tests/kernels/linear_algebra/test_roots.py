import math

import numpy as np
import pytest

from fastqn.kernels.jit import kernel
from fastqn.kernels.linear_algebra.roots import Bracket, narrowed, next_point


def root_of_power(power, target):
    """The root of x^power = target between 0 and 2, and the evaluations that it took."""
    bracket, evaluations = Bracket(0.0, -target, 2.0, 2.0**power - target), 0
    while abs(bracket.at_last) > 1e-14 and evaluations < 100:
        point = next_point(bracket)
        bracket, evaluations = narrowed(bracket, point, point**power - target), evaluations + 1
    return bracket.last, evaluations


@pytest.mark.parametrize("run", [root_of_power, kernel(root_of_power)], ids=["python", "kernel"])
@pytest.mark.parametrize("power", [0.5, 1.0, 3.0])
def test_a_root_is_found_faster_than_by_bisection(run, power):
    root, evaluations = run(power, 1.3)
    assert root == pytest.approx(1.3 ** (1 / power), rel=1e-13)
    assert evaluations < 15


def test_arrays_of_brackets_keep_their_roots_between_their_ends():
    targets = np.linspace(1.5, 3.5, 9)
    bracket = Bracket(0 * targets, 1 - targets, 2 + 0 * targets, math.exp(2) - targets)
    for _ in range(6):
        point = next_point(bracket)
        bracket = narrowed(bracket, point, np.exp(point) - targets)
        assert np.all((bracket.kept - np.log(targets)) * (bracket.last - np.log(targets)) <= 1e-15)
    np.testing.assert_allclose(bracket.last, np.log(targets), rtol=1e-8)
