import re

import numpy as np
import pytest

import fastqn as fq
from tests.reference.routing import NODES


def test_an_array_of_nodes_is_the_same_as_a_list_of_them():
    rng = np.random.default_rng(1)
    rates, buffers = rng.uniform(1, 2, (6, 2)), rng.integers(1, 9, 6)
    shared = {"split": [0.3, 0.7], "servers": [2, 1]}
    listed = [
        fq.Node(buffer=b, service_rates=r, **shared) for b, r in zip(buffers, rates, strict=True)
    ]
    array = fq.NodeArray(buffer=buffers, service_rates=rates, **shared)
    values = {"nodes.2.buffer": 11, "nodes.service_rates.0": 0.7, "nodes.4.servers": [1, 3]}
    solved = [
        fq.solve(fq.Network(nodes=[*NODES, *nodes], arrival_rate=9.0))
        for nodes in (listed, [array])
    ] + [
        fq.solve(fq.Network(nodes=nodes, arrival_rate=9.0).with_values(values))
        for nodes in (listed, array)
    ]
    assert solved[0].to_dict() == solved[1].to_dict()
    assert solved[2].to_dict() == solved[3].to_dict()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"buffer": [1, 2]}, "buffer has length 2; it needs 3"),
        ({"service_rates": [[1, 1], [1, -1], [1, 1]]}, "service_rates.1.1 must be"),
        ({"split": [[0.5, 0.5], [0.5, 0.5], [0.5, 0.4]]}, "split.2 must be shares that sum to 1"),
        ({"servers": [1, 1, 1]}, "servers has shape (3,)"),
    ],
)
def test_bad_arrays_of_nodes(fields, message):
    with pytest.raises(fq.InputError, match=re.escape(message)):
        fq.NodeArray(**{"buffer": 2, "service_rates": np.ones((3, 2)), **fields})
