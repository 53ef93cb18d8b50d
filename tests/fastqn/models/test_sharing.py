import networkx as nx
import numpy as np
import pytest

import fastqn as fq
from tests.reference.routing import as_dense

PORTS = {"buffer": 8, "service_rates": [1.0, 2.0]}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"queue_limits": 0}, "queue_limits must be a whole number from 1"),
        ({"queue_limits": [2, 2, 2]}, "queue_limits has length 3"),
        ({"reserved": 5}, "reserved comes to 10 places .* buffer is 8"),
        ({"reserved": [1, 4], "queue_limits": 3}, "reserved is 4 .* queue_limits is 3"),
        ({"reserved": -1}, "reserved must be"),
        ({"alpha": [1, 0]}, "alpha.1 must be a positive"),
    ],
)
def test_a_bad_policy_names_its_field(fields, message):
    with pytest.raises(fq.InputError, match=rf"nodes\.0\.{message}"):
        fq.Network(nodes=[PORTS | fields], arrival_rate=1)


def test_an_array_of_nodes_takes_a_policy_and_paths_into_it(tmp_path):
    array = fq.NodeArray(
        buffer=8, service_rates=[[1, 2], [1, 2]], queue_limits=[[3, 4], [5, 6]], alpha=2
    )
    values = {"nodes.1.reserved.0": 2, "nodes.0.queue_limits.1": 7}
    model = fq.Network(nodes=array, arrival_rate=3).with_values(values)
    singles = [
        PORTS | {"queue_limits": [3, 7]},
        PORTS | {"queue_limits": [5, 6], "reserved": [2, 0]},
    ]
    same = fq.Network(nodes=singles, arrival_rate=3)
    fq.save(model, tmp_path / "array.toml")
    assert fq.load(tmp_path / "array.toml") == model
    assert fq.solve(model.with_values({"nodes.alpha": None})).to_dict() == fq.solve(same).to_dict()


def test_setting_one_queues_policy_leaves_the_others_free():
    model = fq.Network(nodes=[PORTS], arrival_rate=3)
    for field, value, free in ("queue_limits", 3, 8), ("alpha", 1, 99):
        one, both = {f"nodes.{field}.0": value}, {f"nodes.{field}": [value, free]}
        found, truth = (fq.solve(model.with_values(each), "exact") for each in (one, both))
        assert found.loss_probability == truth.loss_probability


def routes(routing, **groups):
    nodes = [PORTS | {"name": name, "count": count} for name, count in groups.items()]
    return as_dense(fq.Network(nodes=nodes, arrival_rate=1, routing=routing)._flat.routing)


def test_a_leaf_spine_fabric_links_every_leaf_to_every_spine():
    found = routes({"topology": "leaf-spine", "exit": {"leaf": 0.5}}, leaf=4, spine=2)
    np.testing.assert_allclose(
        found, np.kron([[0, 0, 1], [0, 0, 1], [1, 1, 0]], np.full((2, 2), 0.25))
    )
    np.testing.assert_allclose(
        routes({"topology": "leaf-spine", "exit": 0.5, "spines": 1}, a=3)[:, 2], [0.5, 0.5, 0]
    )
    for fields, message in ({}, "spines is missing"), ({"spines": 3}, "leaves no leaf"):
        with pytest.raises(fq.InputError, match=message):
            routes({"topology": "leaf-spine", "exit": 0.5, **fields}, a=3)


def test_a_fabric_keeps_its_spines_when_one_leaf_changes():
    nodes = [PORTS | {"name": "leaf", "count": 4}, PORTS | {"name": "spine", "count": 2}]
    model = fq.Network(nodes=nodes, arrival_rate=1, routing={"topology": "leaf-spine", "exit": 0.5})
    changed = model.with_values({"nodes.leaf-1.buffer": 3})
    np.testing.assert_array_equal(as_dense(changed._flat.routing), as_dense(model._flat.routing))


def test_a_graph_gives_probabilities_or_shares_what_does_not_exit():
    graph = nx.DiGraph([("b", "a", {"probability": 0.2}), ("a", "b", {"probability": 0.5})])
    np.testing.assert_allclose(routes(graph, a=1, b=1), [[0, 0.5], [0.2, 0]])
    line = nx.MultiGraph([(0, 1), (1, 2), (1, 2)], exit=0.4)
    line.nodes[2]["exit"] = 1
    np.testing.assert_allclose(routes(line, a=3), [[0, 0.6, 0], [0.2, 0, 0.4], [0, 0, 0]])


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.path_graph(2), 'no "probability"'),
        (nx.DiGraph([("a", "c", {"weight": 0.5})]), 'no node is named "c"'),
        (nx.DiGraph([("a", "b", {"weight": 10})]), "not probabilities"),
        (nx.DiGraph([("a", "b", {"weight": 0.5}), ("b", "a")]), 'edge from "b" to "a"'),
        (nx.DiGraph([("a", 1, {"weight": 0.5}), ("b", 0, {"weight": 0.5})]), "two labels"),
    ],
)
def test_a_graph_that_cannot_be_read_says_why(graph, message):
    with pytest.raises(fq.InputError, match=message):
        routes(graph, a=1, b=1)
