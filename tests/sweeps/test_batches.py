"""A point that a batch answers has the values, the status and the reason of a single call."""

import itertools
from unittest import mock

import numpy as np
import pytest

import fastqn as fq
from fastqn._models.model import Model
from fastqn.sweeps import study, templates
from fastqn.sweeps.tasks import Task
from tests.reference.classes import random_classes
from tests.reference.networks import random_network

pytestmark = pytest.mark.needs_jit

NODES = [
    {"name": "edge", "count": 2, "buffer": 3, "service_rates": [1.0, 2.0], "split": [0.4, 0.6]},
    {"name": "core", "buffer": 2, "service_rates": [1.5]},
]
ROUTES = {"edge": {"core": 0.5, "edge": 0.1}, "core": {"edge": 0.2}}
MATRIX = [[0.1, 0.2, 0.3], [0.0, 0.1, 0.4], [0.2, 0.0, 0.0]]
CONSTANT = {"rate": 2.0, "policy": "constant"}


def network(**fields):
    table = {"nodes": NODES, "arrival_rate": 0.8, "routing": ROUTES, "orbit": {"rate": 0.5}}
    return fq.Network(**table | fields)


def with_classes(**fields):
    kinds = [
        {"name": "a", "arrival_rate": 0.3, "routing": ROUTES, "split": {"edge-0": [0.5, 0.5]}},
        {"name": "b", "arrival_rate": 0.2, "routing": MATRIX, "entry": [0.2, 0.3, 0.5]},
    ]
    return fq.Network(**{"nodes": NODES, "classes": kinds, "orbit": {"rate": 0.5}} | fields)


def tandem(**fields):
    return fq.Tandem(**{"arrival_rate": 1, "service_rates": [4, 5, 6], "orbit": CONSTANT} | fields)


def queue(**fields):
    return fq.RetrialQueue(**{"arrival_rate": 0.5, "service_rate": 1, "retrial_rate": 2} | fields)


def one_by_one(model, axes, **options):
    with mock.patch.object(Task, "batched", None):
        return fq.sweep(model, axes, **options)


def assert_as_single_calls(model, axes, single_calls=0, **options):
    with mock.patch.object(study, "evaluate_point", wraps=study.evaluate_point) as single:
        found = fq.sweep(model, axes, **options)
    assert single.call_count <= single_calls
    truth = one_by_one(model, axes, **options)
    np.testing.assert_array_equal(found.status, truth.status)
    np.testing.assert_array_equal(found["reason"], truth["reason"])
    assert found.measures == truth.measures
    # A solution has no load limit.
    for path in set(found.measures) - ({"max_arrival_rate"} if found.task == "solve" else set()):
        np.testing.assert_allclose(found[path], truth[path], rtol=2e-8, atol=1e-14, err_msg=path)
    return found


def shares(*rest):
    return [[share, 1 - share - sum(rest), *rest] for share in (0.0, 0.1, 0.3, 0.5)]


PATHS = {
    "a route by name": (network(), {"routing.edge.core": [0, 0.2, 0.9, 0.9001, 0.5]}),
    "a route to a group": (network(), {"routing.core.edge": [0, 0.3, 0.6, 1]}),
    "two routes of a row": (
        network(routing=MATRIX),
        {"routing.0.1": [0, 0.2, 0.4], "routing.0.0": [0, 0.1, 0.3]},
    ),
    "a new route": (network(routing=MATRIX, orbit=None), {"routing.1.0": [0.3, 0, 0.5]}),
    "whole matrices": (
        network(),
        {"routing": [np.multiply(MATRIX, k).tolist() for k in (1, 0.5, 1.5)]},
    ),
    "an exit": (
        network(routing={"topology": "ring", "exit": 0.5}),
        {"routing.exit": [0.1, 0.5, 1, 0.9]},
    ),
    "a group's exit": (
        network(routing={"topology": "complete", "exit": {"edge": 0.5, "core": 0.1}}),
        {"routing.exit.core": [0, 0.4, 0.7, 1]},
    ),
    "entry lists": (network(), {"entry": shares(0.2)}),
    "rounded entry lists": (network(), {"entry": [[0.3333] * 3, [0.1, 0.5669, 0.3333]]}),
    "entry tables": (network(), {"entry": [{"edge": p, "core": 1 - p} for p in (0.2, 0.6, 1)]}),
    "entry beside the orbit's": (
        network(orbit={"rate": 1, "entry": [1, 0, 0]}),
        {"entry": shares(0.2)},
    ),
    "the orbit's entry": (network(orbit=CONSTANT), {"orbit.entry": shares(0.3)}),
    "orbits": (network(), {"orbit": [CONSTANT | {"rate": rate} for rate in (0.1, 1, 9)]}),
    "a split": (network(), {"nodes.edge.split": shares()}),
    "one member's split": (network(), {"nodes.edge-1.split": shares()}),
    "lists of rates under a wider axis": (
        network(),
        {"nodes.edge-0.service_rates": [[1, 2], [1, 3]], "nodes.service_rates": [0.7, 2]},
    ),
    "buffers and servers": (network(), {"nodes.core.buffer": [1, 4], "nodes.servers": [1, 2, 5]}),
    "a class's route": (with_classes(), {"classes.b.routing.0.1": [0, 0.2, 0.5]}),
    "a class's entry": (with_classes(orbit=CONSTANT), {"classes.b.entry": shares(0.2)}),
    "a class's retrials": (with_classes(), {"classes.a.retrial_entry": shares(0.2)}),
    "a split under a class's": (with_classes(), {"nodes.edge.split": shares()[1:]}),
    "a class's split": (
        with_classes(orbit=None),
        {"classes.a.split": [{"edge": s} for s in shares()]},
    ),
    "a class's share of the total": (with_classes(), {"classes.a.arrival_rate": [0.1, 0.5, 2]}),
    "a queue's places": (queue(), {"servers": [1, 2, 4], "waiting_room": [0, 3]}),
    "a tandem's pools": (tandem(), {"servers.1": [1, 3], "service_rates.0": [2, 9]}),
}


@pytest.mark.parametrize("task", ["solve", "stability"])
@pytest.mark.parametrize("name", PATHS)
def test_every_numeric_path(name, task):
    model, axes = PATHS[name]
    assert_as_single_calls(model, axes | {"arrival_rate": [0.05, 0.6, 1.3, 7]}, task=task)


@pytest.mark.parametrize("name", ["a route by name", "entry lists", "a split", "an exit"])
def test_no_model_is_built_for_each_point(name):
    (model, axes), build = PATHS[name], Model.with_values
    with mock.patch.object(Model, "with_values", autospec=True, side_effect=build) as built:
        fq.sweep(model, axes | {"orbit.rate": np.linspace(0.1, 2, 500)})
    assert built.call_count < 30


def test_entries_given_side_by_side():
    first = np.linspace(0, 0.8, 9)
    model, axes = network(entry=[0.4, 0.4, 0.2]), {"entry.0": first, "entry.1": 0.8 - first}
    assert_as_single_calls(model, axes, design="zip")


def test_a_bad_value_is_refused_before_any_work_or_else_marks_its_point(monkeypatch):
    axes = {"routing.edge.core": [0.5, 0.95, 0.6]}
    with pytest.raises(fq.InputError, match=r"at routing.edge.core = 0.95: routing from .* 1.05"):
        fq.sweep(network(), axes)
    monkeypatch.setattr(study.Study, "_sample", lambda self: self._positions(np.array([0])))
    assert assert_as_single_calls(network(), axes, single_calls=1).status[1] == "invalid"


def test_a_path_that_is_bound_wrongly_is_not_trusted(monkeypatch):
    monkeypatch.setattr(templates, "same_arrays", lambda *_: False)
    found = assert_as_single_calls(network(), {"entry": shares(0.2)}, single_calls=4)
    assert np.isfinite(found["sojourn_time"]).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("policy", ["lost", "classical", "constant"])
@pytest.mark.parametrize("build", [random_network, random_classes])
def test_random_networks_by_decomposition(build, policy, seed):
    model = build(seed, size=3, buffers=(2, 7), policy=policy, load=1)
    loads = model._total_rate * np.array([0.1, 0.5, 0.8, 0.97, 1.00001, 1.2])
    axes = {"nodes.0.buffer": [2, 9], "nodes.1.service_rates": [0.5, 4], "arrival_rate": loads}
    for task in "solve", "stability":
        assert_as_single_calls(model, axes, task=task, single_calls=2)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("policy", ["lost", "classical", "constant"])
def test_small_networks_exactly(policy, seed):
    model = random_network(seed, size=2, buffers=(1, 2), policy=policy, load=1)
    axes = {
        "nodes.0.buffer": [1, 2],
        "arrival_rate": model.arrival_rate * np.array([1e-3, 0.4, 0.8, 3]),
    }
    assert_as_single_calls(model, axes, method="exact")
    assert_as_single_calls(model, axes, task="stability", method="exact")


@pytest.mark.parametrize(
    ("model", "axes"),
    [
        (tandem(), {"service_rates.1": [0.5, 5, 1e4], "orbit.rate": [1, 20]}),
        (tandem(service_rates=[4, 5]), {"orbit.rate": [0.5, 20]}),
        (tandem(orbit=None), {"servers": [1, 2]}),
        (queue(policy="classical"), {"servers": [1, 30], "retrial_rate": [0.01, 100]}),
        (queue(servers=20), {"waiting_room": [0, 10], "service_rate": [0.1, 1]}),
        (network(orbit=None), {"routing.edge.core": [0.1, 0.9]}),
    ],
)
def test_special_cases_exactly(model, axes):
    assert_as_single_calls(model, axes | {"arrival_rate": [0.02, 0.9, 1.6]}, method="exact")


@pytest.mark.parametrize("orbit", [{"rate": 0.1}, {"rate": 3.0, "policy": "constant"}])
def test_the_refined_method(symmetric, orbit):
    axes = {"routing.0.1": [0.1, 0.3], "arrival_rate": [0.3, 3.4, 3.9, 6]}
    found = assert_as_single_calls(symmetric.with_values({"orbit": orbit}), axes, method="refined")
    assert {"ok", "overloaded"} <= set(found.status.flat)


def test_a_method_with_options(symmetric):
    for options in {"tolerance": 1e-12}, {"algorithm": "substitution"}:
        assert_as_single_calls(symmetric, {"arrival_rate": [1, 4, 5]}, **options)


@pytest.mark.parametrize(
    ("request_rates", "counts", "servers"),
    [
        ([0.2], 3, 1),
        ([0.2], 200, 4),
        ([0.2, 0.3, 0.5], 1, 1),
        ([0.2, 0.4], [3, 2], 2),
        ([0.3] * 12, 1, 2),
        ([0.2, 0.4], 1, 5),
    ],
)
def test_finite_sources(request_rates, counts, servers):
    model = fq.FiniteSource(
        request_rates=request_rates,
        service_rates=1,
        retrial_rates=0.5,
        counts=counts,
        servers=servers,
    )
    axes = {
        "retrial_rates.0": [1e-3, 0.5, 40],
        "service_rates": [0.1, 1, 50],
        "servers": [servers, servers + 1],
    }
    assert_as_single_calls(model, axes)


@pytest.mark.parametrize(
    ("fields", "method"),
    [
        *itertools.product(
            [
                {},
                {"interarrival": {"dist": "weibull", "shape": 4}},
                {"interarrival": "deterministic"},
            ],
            [None, "nbu"],
        ),
        ({"interarrival": {"dist": "pareto", "shape": 1.5}}, "auto"),
        ({"servers": 3, "waiting_room": 4}, "exact"),
        ({"servers": 3, "service": "uniform"}, None),
        ({"policy": "classical", "service": "uniform"}, None),
        ({}, "decomposition"),
    ],
)
def test_the_stability_of_one_queue(fields, method):
    axes = {
        "retrial_rate": [1e-3, 0.7, 1e3],
        "service_rate": [0.2, 1.1, 1e4],
        "arrival_rate": [0.5, 3],
    }
    found = assert_as_single_calls(queue(**fields), axes, task="stability", method=method)
    assert np.nanmax(found["stable"]) == 1 > np.nan_to_num(found["stable"]).min()


def test_parts_are_sized_by_their_work(tmp_path):
    for name, count in ("small", 16), ("large", 300):
        axes = dict.fromkeys(["retrial_rate", "service_rate"], np.linspace(1, 5, count))
        fq.sweep(fq.example("weibull-queue"), axes, task="stability", out=tmp_path / name)
    assert len(list(tmp_path.glob("small/part-*"))) == 1
    assert 4 <= len(list(tmp_path.glob("large/part-*"))) <= 40


@pytest.mark.parametrize("options", [{}, {"task": "stability"}, {"method": "exact"}])
def test_workers_and_folders_give_the_same_bits(options, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "_LEAST_WORK", 1e4)
    model = network(
        nodes=[{"name": n, "buffer": 1, "service_rates": [2.0]} for n in ("edge", "core")]
    )
    axes = {"routing.edge.core": np.linspace(0, 0.9, 10), "arrival_rate": [0.1, 0.6, 5]}
    alone, shared = (
        fq.sweep(model, axes, **options),
        fq.sweep(model, axes, **options, n_jobs=2, out=tmp_path),
    )
    assert alone.to_pandas().equals(shared.to_pandas())
