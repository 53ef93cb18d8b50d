import dataclasses
import json
import math
import pickle
import re
import tomllib

import numpy as np
import pytest

import fastqn as fq

NODE = {"buffer": 3, "service_rates": [1.0, 2.0]}


def network(**fields):
    return fq.Network(**{"nodes": [NODE, {**NODE, "name": "b"}], "arrival_rate": 1.0, **fields})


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
        ({"nodes": [{"buffer": 3}]}, 'nodes.0 needs the field "service_rates"'),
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
        network(**fields)


def test_probabilities_that_miss_one_by_rounding_are_rescaled():
    nodes = [fq.Node(buffer=4, service_rates=[1.0] * 3, split=[0.3333] * 3, count=3)]
    rounded = network(
        nodes=nodes, entry=[0.3333] * 3, routing=[[0, 0.6667, 0.3334], *[[0] * 3] * 2]
    )
    found = fq.solve(rounded)
    assert found.throughput == pytest.approx(1 - found.loss_probability, rel=1e-13)


def test_a_model_is_immutable_and_keeps_its_own_arrays():
    routing = np.full((2, 2), 0.1)
    model = network(routing=routing)
    routing[:] = 0.4
    assert model == network(routing=[[0.1, 0.1], [0.1, 0.1]]) != network(routing=routing)
    assert pickle.loads(pickle.dumps(model)) == model
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.arrival_rate = 2.0
    with pytest.raises(ValueError, match="read-only"):
        model.routing[0, 0] = 0.2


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
    model = network(nodes=[NODE | group for group in groups])
    changed = model.with_values({path: 9})
    assert [node.buffer for node in changed.nodes for _ in range(node.count)] == buffers
    assert fq.solve(changed).nodes.name == ["0", "1", "2", "edge-0", "edge-1", "10.0.0.buffer"]
    assert list(changed.with_values({"nodes.edge.buffer": 1})._flat.nodes.buffer[3:5]) == [1, 1]


def test_paths_that_must_change_together():
    values = {"entry.0": 0.2, "entry.b": 0.8, "routing.b.0": 0.3, "orbit.rate": 2.0}
    values |= {"nodes.b.service_rates.1": 5.0, "nodes.0.service_rates": 4.0, "nodes.servers.0": 2}
    assert network(entry=[0.5, 0.5]).with_values(values) == fq.Network(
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
        network().with_values({path: 1})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_toml_and_json_in_any_unicode_encoding(cases, tmp_path, encoding):
    text = (cases / "uneven.toml").read_text()
    for name, content in (("a.toml", text), ("a.json", json.dumps(tomllib.loads(text)))):
        (tmp_path / name).write_text(content, encoding, newline="\r\n")
        assert fq.load(tmp_path / name) == fq.load(cases / "uneven.toml")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"arrival_rate = 1,5", "is not valid TOML"),
        (b'{"arrival_rate": 1, "arrival_rate": 2}', 'gives the field "arrival_rate" twice'),
        (b"\x89PNG\r\n\0", "is not text"),
        (b"PK\x03\x04", "is a workbook"),
        (b"format = 99", "format 99 is newer"),
        (b'model = "netwrk"', 'model cannot be "netwrk"; did you mean "network"?'),
        (b"a = " + b"[" * 5000, "is nested too deeply"),
        (b"", 'the model needs the field "nodes"'),
        (None, "cannot be read"),
    ],
)
def test_bad_files_are_named(tmp_path, content, message):
    if content is not None:
        (tmp_path / "net.toml").write_bytes(content)
    with pytest.raises(fq.InputError, match=re.escape(f"net.toml: {message}")):
        fq.load(tmp_path / "net.toml")


def with_classes(*classes, **fields):
    return network(
        arrival_rate=None, classes=[{"arrival_rate": 1.0} | k for k in classes], **fields
    )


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


def test_the_narrower_path_wins_in_any_order(symmetric):
    values = {"nodes.2.buffer": 3, "nodes.buffer": 20}
    assert symmetric.with_values(values)._flat.nodes.buffer.tolist() == [20, 20, 3, 20, 20]


def test_a_long_dotted_key_is_nested_too_deeply(tmp_path):
    (path := tmp_path / "deep.toml").write_text("a." * 200_000 + "a = 1")
    with pytest.raises(fq.InputError, match="nested too deeply"):
        fq.load(path)
