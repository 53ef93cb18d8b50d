"""What dotted paths select. Several at once mean the same in any order, and in a sweep."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest

import fastqn as fq
from tests.reference.builders import NODE, two_nodes, with_classes


@pytest.mark.parametrize("order", [1, -1])
def test_a_member_overrides_its_group_in_either_order(order):
    values = [("nodes.switch-2.buffer", 3), ("nodes.switch.buffer", 7)][::order]
    assert fq.example("ring").with_values(dict(values))._flat.nodes.buffer.tolist() == [
        7,
        7,
        3,
        7,
        7,
    ]


@pytest.mark.parametrize(
    "axes",
    [
        {"nodes.service_rates.0": [1.5, 2.0], "nodes.web.service_rates": [3.0, 4.0]},
        {"arrival_rate": [0.5, 1.0], "classes.a.arrival_rate": [0.1, 0.9]},
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_overlapping_axes_mean_what_they_do_at_one_point(axes, order):
    nodes = [fq.Node(name=name, buffer=3, service_rates=[1.0, 2.0]) for name in ("web", "store")]
    classes = [
        fq.CustomerClass(name=name, arrival_rate=0.4, entry=entry)
        for name, entry in (("a", [1, 0]), ("b", [0, 1]))
    ]
    model, axes = fq.Network(nodes=nodes, classes=classes), dict(list(axes.items())[::order])
    grid = fq.sweep(model, axes)["mean_number"]
    for at in np.ndindex(grid.shape):
        point = {path: values[k] for (path, values), k in zip(axes.items(), at, strict=True)}
        assert grid[at] == pytest.approx(fq.solve(model.with_values(point)).mean_number, 1e-8)


def two_groups(web=2, store=1):
    nodes = [
        {"name": "web", "count": web, "buffer": 5, "service_rates": [1.0]},
        {"name": "store", "count": store, "buffer": 6, "service_rates": [2.0]},
    ]
    return fq.Network(nodes=nodes, arrival_rate=2)


@pytest.mark.parametrize("count", [1, 4])
def test_names_follow_their_nodes_when_groups_change_size(count):
    values = {
        "nodes.count": 2,
        "nodes.web.count": count,
        "nodes.web.buffer": 2,
        "nodes.store.service_rates": 9,
    }
    web, store = {"buffer": 2}, {"service_rates": [9]}
    nodes = two_groups(count, 2).nodes
    expected = fq.Network(
        nodes=[replace(nodes[0], **web), replace(nodes[1], **store)], arrival_rate=2
    )
    time = pytest.approx(fq.solve(expected).sojourn_time, 1e-8)
    for order in itertools.permutations(values):
        assert two_groups().with_values({path: values[path] for path in order}) == expected
    for method in ("decomposition", "exact"):
        grid = fq.sweep(two_groups(), {k: [v] for k, v in values.items()}, method=method)
        assert grid["sojourn_time"].item() == time


def test_other_paths_mean_the_nodes_given_with_them():
    nodes = two_groups(web=3).nodes
    values = {"entry.store": 1, "nodes.store.buffer": 9, "entry": [0] * 4, "nodes": nodes}
    found = two_groups().with_values(values)
    assert found._flat.nodes.buffer.tolist() == [5, 5, 5, 9]
    assert list(found.entry) == [0, 0, 0, 1]


@pytest.mark.parametrize(
    "paths",
    [
        ("classes.a.arrival_rate", "classes.0.arrival_rate"),
        ("classes.a.entry.store", "classes.0.entry.2"),
        ("orbit.entry.web-1", "orbit.entry.1"),
        ("nodes.store.count", "nodes.2.count"),
    ],
)
def test_two_spellings_of_one_value_are_refused(paths):
    classes = [fq.CustomerClass(name="a", arrival_rate=1, entry=[0.5, 0.5, 0])]
    model = fq.Network(nodes=two_groups().nodes, classes=classes)
    with pytest.raises(fq.InputError, match="set the same value"):
        model.with_values(dict.fromkeys(paths, 1))


def test_a_count_is_a_whole_groups():
    assert two_groups().with_values({"nodes.0.count": 3, "nodes.2.count": 2}) == two_groups(3, 2)
    unlike = two_groups().with_values({"nodes.web-1.buffer": 9})
    for model, path in ((two_groups(), "nodes.1.count"), (unlike, "nodes.web.count")):
        with pytest.raises(fq.InputError, match="needs a whole group"):
            model.with_values({path: 3})


@pytest.mark.parametrize(
    ("path", "buffers"),
    [
        ("nodes.buffer", [9, 9, 9, 9, 9, 9]),
        ("nodes.1.buffer", [3, 9, 3, 3, 3, 3]),
        ("nodes.edge.buffer", [3, 3, 3, 9, 9, 3]),
        ("nodes.edge-1.buffer", [3, 3, 3, 3, 9, 3]),
        ("nodes.10.0.0.buffer.buffer", [3, 3, 3, 3, 3, 9]),
    ],
)
def test_paths_select_nodes(path, buffers):
    groups = [{"count": 3}, {"name": "edge", "count": 2}, {"name": "10.0.0.buffer"}]
    model = two_nodes(nodes=[NODE | group for group in groups])
    changed = model.with_values({path: 9})
    assert [node.buffer for node in changed.nodes for _ in range(node.count)] == buffers
    assert fq.solve(changed).nodes.name == ["0", "1", "2", "edge-0", "edge-1", "10.0.0.buffer"]
    assert list(changed.with_values({"nodes.edge.buffer": 1})._flat.nodes.buffer[3:5]) == [1, 1]


def test_paths_that_must_change_together():
    values = {"entry.0": 0.2, "entry.b": 0.8, "routing.b.0": 0.3, "orbit.rate": 2.0}
    values |= {"nodes.b.service_rates.1": 5.0, "nodes.0.service_rates": 4.0, "nodes.servers.0": 2}
    assert two_nodes(entry=[0.5, 0.5]).with_values(values) == fq.Network(
        nodes=[
            fq.Node(buffer=3, service_rates=[4.0, 4.0], servers=[2, 1]),
            fq.Node(buffer=3, service_rates=[1.0, 5.0], servers=[2, 1], name="b"),
        ],
        arrival_rate=1.0,
        entry=[0.2, 0.8],
        routing={"b": {"0": 0.3}},
        orbit=fq.Orbit(rate=2.0),
    )


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("arival_rate", 'did you mean "arrival_rate"?'),
        ("nodes.bufer", 'did you mean "buffer"?'),
        ("nodes.2.buffer", "there is no node 2"),
        ("nodes.c.buffer", 'no node is named "c"'),
        ("nodes.service_rates.2", "there is no queue 2"),
        ("nodes.buffer.0", "has no part"),
        ("orbit.rat", 'did you mean "rate"?'),
        ("arrival_rate.0", "has no such part"),
    ],
)
def test_bad_paths(path, message):
    with pytest.raises(fq.InputError, match=re.escape(message)):
        two_nodes().with_values({path: 1})


def test_paths_select_classes():
    model = with_classes({"name": "voice"}, {"arrival_rate": 3.0})
    for values, rates in [
        ({"arrival_rate": 8}, [2, 6]),
        ({"classes.voice.arrival_rate": 5}, [5, 3]),
        ({"classes.1.arrival_rate": 5}, [1, 5]),
        ({"classes.arrival_rate": 5}, [5, 5]),
    ]:
        assert [kind.arrival_rate for kind in model.with_values(values).classes] == rates
    with pytest.raises(fq.InputError, match='did you mean "voice"'):
        model.with_values({"classes.voise.arrival_rate": 1})


@pytest.mark.parametrize("order", [1, -1])
def test_the_narrower_path_wins_in_any_order(symmetric, order):
    values = dict([("nodes.2.buffer", 3), ("nodes.buffer", 20)][::order])
    assert symmetric.with_values(values)._flat.nodes.buffer.tolist() == [20, 20, 3, 20, 20]
