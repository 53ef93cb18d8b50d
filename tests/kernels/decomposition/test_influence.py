import numpy as np
import pytest

import fastqn as fq
from fastqn.kernels.decomposition.influence import PASSES, find_row, new_influence
from tests.reference.networks import random_network


@pytest.mark.parametrize("seed", range(8))
def test_rows_match_the_fundamental_matrix(seed):
    model = random_network(seed, size=6)
    visits, found = np.linalg.inv(np.eye(6) - model.routing), new_influence(model._flat)
    for row in range(6):
        find_row(model._flat.routing, found, row)
        passes = found.loops[row, PASSES]
        own = (
            np.bincount(found.target[row], found.visits[row] * passes, 6) + passes * np.eye(6)[row]
        )
        np.testing.assert_allclose(own, visits[row], rtol=0.06, atol=0.04)
    assert not found.scratch.any()


def test_a_loop_through_many_unlikely_routes_is_seen():
    routing = np.zeros((301, 301))
    routing[0, 1:], routing[1:, 0] = 0.9 / 300, 1.0
    flat = fq.Network(
        nodes=[fq.Node(buffer=1, service_rates=[1], count=301)], arrival_rate=1, routing=routing
    )._flat
    find_row(flat.routing, found := new_influence(flat), 0)
    assert found.loops[0, PASSES] == pytest.approx(10, rel=0.1)
