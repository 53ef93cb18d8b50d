import dataclasses
import math
import pickle
import re

import numpy as np
import pytest

import fastqn as fq
from tests.reference.builders import NODE, two_nodes, with_classes


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"arrival_rate": -1}, "arrival_rate must be a positive, finite number; found -1"),
        ({"arrival_rate": math.nan}, "arrival_rate must be a positive"),
        ({"arrival_rate": "3"}, 'arrival_rate must be a number; found "3"'),
        ({"arrival_rate": True}, "arrival_rate must be a number"),
        ({"arrival_rate": 1e40}, "arrival_rate must be between"),
        ({"entry": [0.5, 0.4]}, "entry sums to 0.9"),
        ({"entry": [1.0]}, "entry has length 1; it needs 2"),
        ({"entry": [1.5, -0.5]}, "entry.0 must be a probability"),
        ({"routing": [[0, 0], [0.6, 0.55]]}, 'routing from node "b" sums to 1.15'),
        ({"routing": [[0, math.nan], [0, 0]]}, "routing.0.1 must be a probability"),
        ({"routing": [[0, 0], [0]]}, "rows of equal length"),
        ({"routing": [[0.5]]}, "routing is 1 by 1"),
        ({"routing": [[0, 0.5], [0, 1]]}, 'no way out of the network from node "b"'),
        ({"orbit": {"rate": 0}}, "orbit.rate must be a positive"),
        ({"orbit": {"rate": 1, "policy": "constnt"}}, 'did you mean "constant"?'),
        ({"orbit": {"rate": 1, "entry": [1]}}, "orbit.entry has length 1"),
        ({"orbit": 0.1}, "orbit must be a table"),
        ({"nodes": []}, "nodes is empty"),
        ({"nodes": NODE}, "nodes must be a list"),
        ({"nodes": [{"bufer": 3}]}, 'nodes.0 has no field "bufer"; did you mean "buffer"?'),
        ({"nodes": [{"buffer": 3}]}, "nodes.0.service_rates is missing"),
        ({"nodes": [NODE, {**NODE, "buffer": 2.5}]}, "nodes.1.buffer must be a whole number"),
        ({"nodes": [{**NODE, "service_rates": [1, 0]}]}, "nodes.0.service_rates.1 must be"),
        ({"nodes": [{**NODE, "servers": [1]}]}, "nodes.0.servers has length 1"),
        ({"nodes": [{**NODE, "split": [1, 1]}]}, "nodes.0.split sums to 2"),
        ({"nodes": [{**NODE, "name": "a"}] * 2}, 'nodes.1.name "a" is taken'),
        ({"nodes": [{**NODE, "name": "a", "count": 2}, {**NODE, "name": "a-1"}]}, "is taken"),
        ({"nodes": [{**NODE, "name": "7"}]}, "would read as a position"),
        ({"nodes": [{**NODE, "name": "a\x1b[0m"}]}, "one line of text"),
        ({"nodes": [{**NODE, "buffer": 10**7, "count": 10**6}]}, "buffer places; the limit is"),
    ],
)
def test_bad_input_names_its_field(fields, message):
    with pytest.raises(fq.InputError, match=re.escape(message)):
        two_nodes(**fields)


def test_probabilities_that_miss_one_by_rounding_are_rescaled():
    nodes = [fq.Node(buffer=4, service_rates=[1.0] * 3, split=[0.3333] * 3, count=3)]
    rounded = two_nodes(
        nodes=nodes, entry=[0.3333] * 3, routing=[[0, 0.6667, 0.3334], *[[0] * 3] * 2]
    )
    found = fq.solve(rounded)
    assert found.throughput == pytest.approx(1 - found.loss_probability, rel=1e-13)


def test_a_model_is_immutable_and_keeps_its_own_arrays():
    routing = np.full((2, 2), 0.1)
    model = two_nodes(routing=routing)
    routing[:] = 0.4
    assert model == two_nodes(routing=[[0.1, 0.1], [0.1, 0.1]]) != two_nodes(routing=routing)
    assert pickle.loads(pickle.dumps(model)) == model
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.arrival_rate = 2.0
    with pytest.raises(ValueError, match="read-only"):
        model.routing[0, 0] = 0.2


@pytest.mark.parametrize(
    ("classes", "fields", "message"),
    [
        ([], {}, "classes is empty"),
        ([{}], {"entry": [1, 0]}, "entry cannot stand beside classes"),
        ([{"name": "x"}, {"name": "x"}], {}, 'classes.1.name "x" is taken'),
        ([{}, {"name": "x", "entry": [1]}], {}, "classes.x.entry has length 1"),
        ([{"split": [[1, 0]]}], {}, "classes.0.split has length 1; it needs 2"),
        ([{"split": [[1, 0], [1]]}], {}, "classes.0.split.1 has length 1"),
        ([{"split": [[1, 0], [0, 0]]}], {}, "classes.0.split.1 must be shares that sum to 1"),
        ([{"retrial_entry": [1, 0]}], {}, "no effect without an orbit"),
        ([{"routing": [[1, 0], [0, 0]]}], {}, "classes.0.routing has no way out"),
    ],
)
def test_bad_classes(classes, fields, message):
    with pytest.raises(fq.InputError, match=re.escape(message)):
        with_classes(*classes, **fields)


def test_a_class_need_not_describe_nodes_that_it_does_not_visit():
    splits = ([[1, 0], []], [[1, 0], [0, 0]], {"0": [1, 0]}, np.array([[1, 0], [0.5, 0.5]]))
    found = [fq.solve(with_classes({"entry": [1, 0], "split": s}, {})).to_dict() for s in splits]
    assert all(other == found[0] for other in found)
