import numpy as np
import pytest

import fastqn as fq
from tests.reference.expected import expected
from tests.reference.routing import matrix_of, plain_nodes


@pytest.mark.parametrize(("name", "exit"), [("symmetric", 0.5), ("ring", 0.6)])
def test_the_papers_topologies(name, exit):
    built = fq.Topology(topology="complete" if name == "symmetric" else name, exit=exit)
    np.testing.assert_allclose(matrix_of(built, plain_nodes(5)), fq.example(name).routing)


@pytest.mark.parametrize(
    ("fields", "size", "neighbours"),
    [
        ({"topology": "grid"}, 12, {0: [1, 4], 5: [1, 4, 6, 9], 7: [3, 6, 11]}),
        ({"topology": "grid", "rows": 4, "wrap": True}, 12, {0: [1, 2, 3, 9], 4: [1, 3, 5, 7]}),
        ({"topology": "fat-tree"}, 20, {2: [10, 11], 11: [2, 3, 18, 19], 16: [8, 10, 12, 14]}),
    ],
)
def test_neighbours(fields, size, neighbours):
    matrix = matrix_of(fq.Topology(exit=0.2, **fields), plain_nodes(size))
    np.testing.assert_allclose(matrix.sum(axis=1), 0.8)
    np.testing.assert_array_equal(matrix > 0, matrix.T > 0)
    assert {node: np.flatnonzero(matrix[node]).tolist() for node in neighbours} == neighbours


@pytest.mark.parametrize("degree", [1, 6, 39])
def test_a_random_topology_has_its_degree_and_follows_its_seed(degree):
    first, again, other = (
        matrix_of(
            {"topology": "random", "exit": 0.5, "degree": degree, "seed": seed}, plain_nodes(40)
        )
        for seed in (1, 1, 2)
    )
    assert set((first > 0).sum(axis=1)) == {degree}
    assert not first.diagonal().any()
    assert np.array_equal(first, again)
    assert np.array_equal(first, other) == (degree == 39)


@pytest.mark.needs_jit
def test_a_ring_of_200_000_nodes_stays_sparse_and_equals_the_ring_of_five():
    small = fq.example("ring")
    ring = fq.Topology(topology="ring", exit=0.6)
    large = small.with_values({"nodes.count": 200_000, "routing": ring, "arrival_rate": 160_000})
    assert fq.solve(large).sojourn_time == pytest.approx(fq.solve(small).sojourn_time, rel=1e-9)
    limit = expected("ring.toml", "stability")["max_arrival_rate"]
    assert fq.stability(large).max_arrival_rate == pytest.approx(40_000 * limit)
