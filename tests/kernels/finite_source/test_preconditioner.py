import itertools

import numpy as np
import pytest

from fastqn._engines.finite_source.state_layout import StateLayout
from fastqn.kernels.arrays import Sources


@pytest.mark.parametrize("shift", [0.0, 0.7])
@pytest.mark.parametrize("sizes", [(1, 1, 1, 1, 1), (3, 1, 4), (2, 0, 3)])
def test_the_descent_solves_its_triangular_system(sizes, shift):
    random = np.random.default_rng(1)
    request, service, retrial = random.uniform(0.2, 2, (3, len(sizes)))
    layout = StateLayout(Sources(request, service, retrial, np.array(sizes), 1), 0.0, whole=False)
    layout.set_shift(shift)
    states = list(itertools.product(*(range(size + 1) for size in sizes)))
    down = np.zeros((len(states), len(states)))
    for at, orbit in enumerate(states):
        for group in np.flatnonzero(orbit):
            lower = states.index(tuple(orbit - np.eye(len(sizes), dtype=int)[group]))
            quiet = service[group] / (service[group] + shift + request @ np.subtract(sizes, orbit))
            down[lower, at] = layout.stay[at] * retrial[group] * orbit[group] * quiet
    flow = random.normal(size=len(states))
    expected = np.linalg.solve(np.eye(len(states)) - down, flow)
    np.testing.assert_allclose(layout.precondition(flow), expected, rtol=1e-12, atol=1e-14)
