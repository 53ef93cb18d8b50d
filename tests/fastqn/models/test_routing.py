import re

import numpy as np
import pytest
from scipy import sparse

import fastqn as fq
from tests.reference.routing import MATRIX, NODES, matrix_of


@pytest.mark.parametrize(
    "routing",
    [
        sparse.csr_array(MATRIX),
        sparse.coo_matrix(MATRIX),
        sparse.dok_array(MATRIX),
        {"edge": {"core": 0.25, "db, west": 0.5}, "core": {"edge": 0.2}, 3: {3: 0.3}},
    ],
)
def test_every_form_of_routing(routing):
    np.testing.assert_array_equal(matrix_of(routing), MATRIX)


@pytest.mark.parametrize(
    ("routing", "message"),
    [
        (sparse.csr_array(-MATRIX), "routing.0.2 must be a probability"),
        (sparse.csr_array(2 * MATRIX), 'routing from node "edge-0" sums to 1.5'),
        (sparse.eye_array(3), "routing is 3 by 3"),
        ({"edge": {"cor": 0.1}}, 'did you mean "core"'),
        ({"edge": {"core": 0.1}, "edge-0": {"core": 0.2}}, "twice"),
        ({"edge": 0.1}, "routing.edge must map"),
        ({"topology": "rng", "exit": 0.5}, 'did you mean "ring"'),
        ({"topology": "ring"}, 'needs the field "exit"'),
        ({"topology": "ring", "exit": 0}, "no way out"),
        ({"topology": "ring", "exit": 0.5, "degree": 2}, 'belongs to the topology "random"'),
        ({"topology": "random", "exit": 0.5, "degree": 4}, "only 3 others"),
        ({"topology": "grid", "exit": 0.5, "rows": 3}, "does not divide"),
        ({"topology": "fat-tree", "exit": 0.5}, "such as 5; found 4"),
    ],
)
def test_bad_routing(routing, message):
    with pytest.raises(fq.InputError, match=re.escape(message)):
        matrix_of(routing)


def test_paths_into_sparse_and_named_routing():
    changed = MATRIX.copy()
    changed[2, 3] = 0.4
    named = {"edge": {"core": 0.25, "3": 0.5}, "core": {"edge": 0.2}, "3": {"3": 0.3}}
    for routing in (sparse.csr_array(MATRIX), named):
        model = fq.Network(nodes=NODES, arrival_rate=1.0, routing=routing)
        np.testing.assert_array_equal(
            matrix_of(model.with_values({"routing.core.3": 0.4}).routing), changed
        )
