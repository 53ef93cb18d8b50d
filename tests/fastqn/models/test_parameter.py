"""A node or a class may be named like any field, and its paths still mean the same."""

import json

import numpy as np
import pytest

import fastqn as fq
from fastqn._models.field_table import ValueType
from fastqn._models.paths.slots import slots

FIELD_NAMES = ["servers", "buffer", "count", "counts", "seed", "entry", "routing", "arrival_rate"]


def network(name):
    nodes = [fq.Node(name=name, buffer=4, service_rates=[1.0])]
    return fq.Network(nodes=nodes, arrival_rate=1.0, entry=[1.0])


@pytest.mark.parametrize("name", FIELD_NAMES)
def test_optimize_finds_a_rate_whatever_the_node_is_called(name):
    path = f"nodes.{name}.service_rates"
    load = 1 / fq.optimize(network(name), path, target={"loss_probability": 0.03}).values[path]
    # The loss probability of M/M/1/4.
    assert load**4 * (1 - load) / (1 - load**5) == pytest.approx(0.03)


@pytest.mark.parametrize("name", FIELD_NAMES)
def test_samples_ranges_and_files_keep_a_rate_fractional(name, tmp_path):
    model, path = network(name), f"nodes.{name}.service_rates"
    drawn = fq.sweep(model, {path: [1, 2]}, design="sobol", samples=16, seed=1).axes[path]
    assert sorted((16 * (drawn - 1)).astype(int)) == list(range(16))
    ranged = fq.sweep(model, {path: {"start": 1, "stop": 2, "num": 3}}, out=tmp_path / "out")
    assert ranged.axes[path].tolist() == [1, 1.5, 2]
    (tmp_path / "points.csv").write_text(f"{path.title()}\n1.125\n")
    assert fq.sweep(model, tmp_path / "points.csv").axes[path].tolist() == [1.125]


@pytest.mark.parametrize("name", FIELD_NAMES)
def test_a_map_finds_a_fractional_boundary(name):
    model, path = network(name).with_values({"orbit.rate": 1.0}), f"nodes.{name}.service_rates"
    found = fq.stability_map(model, {"arrival_rate": [1.3], path: [1, 4]}, "decomposition")
    assert found["decomposition"].value == pytest.approx([1.3])


def test_a_file_of_points_keeps_the_capitals_of_a_name_that_reads_as_a_field(tmp_path):
    (tmp_path / "points.csv").write_text("Nodes.Servers.Buffer,Nodes.Servers\n3,2\n")
    found = fq.sweep(network("Servers"), tmp_path / "points.csv")
    assert list(found.axes) == ["nodes.Servers.buffer", "nodes.servers"]


@pytest.mark.parametrize(
    ("path", "value_type", "key"),
    [
        ("nodes.servers", ValueType.COUNT, "nodes.servers"),
        ("nodes.servers.0", ValueType.COUNT, "nodes.servers"),
        ("nodes.servers.split.0", ValueType.PROBABILITY, "nodes.split"),
        ("nodes.servers.service.shape", ValueType.NUMBER, "nodes.service.shape"),
        ("classes.count.arrival_rate", ValueType.RATE, "classes.arrival_rate"),
        ("classes.count.entry.servers", ValueType.PROBABILITY, "classes.entry.servers"),
        ("classes.routing.degree", ValueType.COUNT, "classes.routing.degree"),
        ("classes.routing.degree.servers", ValueType.PROBABILITY, "classes.routing"),
    ],
)
def test_a_path_has_its_fields_type(path, value_type, key):
    classes = [fq.CustomerClass(name="count", arrival_rate=1.0)]
    found = fq.Network(nodes=network("servers").nodes, classes=classes)._parameter(path)
    assert (found.field.type, found.key) == (value_type, key)


@pytest.mark.parametrize(
    "path",
    ["nodes.buffer", "nodes.web.servers", "nodes.web-1.service_rates.1", "nodes.2.service_rates"],
)
def test_a_paths_entries_are_those_that_with_values_changes(path):
    web = fq.Node(name="web", count=2, buffer=3, service_rates=[1.0, 2.0])
    model = fq.Network(nodes=[web, fq.Node(buffer=4, service_rates=[3.0])], arrival_rate=1.0)
    parameter, changed = model._parameter(path), model.with_values({path: 9})
    pairs = zip(model._flat.nodes, changed._flat.nodes, strict=True)
    (differing,) = (np.flatnonzero(a != b) for a, b in pairs if (a != b).any())
    assert slots(model, parameter)[0].entries.tolist() == differing.tolist()


def test_the_command_refuses_only_a_setting_that_an_axis_overwrites(cli, tmp_path):
    fq.save(
        network("servers").with_values({"nodes.count": 2, "entry": None}), tmp_path / "net.toml"
    )

    def run(setting, axis):
        return cli("sweep", tmp_path / "net.toml", "--set", setting, "--vary", axis, "--json")

    assert json.loads(run("nodes.servers.buffer=2", "nodes.servers=1,2").out)["status"]
    assert "overwritten" in run("nodes.servers-1.buffer=2", "nodes.servers.buffer=1,2").err
