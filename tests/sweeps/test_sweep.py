import itertools
import re

import numpy as np
import pytest

import fastqn as fq
from tests.reference.expected import expected
from tests.reference.networks import random_network


def assert_matches_solve(model, axes):
    grid = fq.sweep(model, axes)
    assert grid.shape == tuple(map(len, axes.values()))
    for index in itertools.product(*map(range, grid.shape)):
        values = {path: axes[path][position] for path, position in zip(axes, index, strict=True)}
        changed = model.with_values(dict(sorted(values.items(), key=lambda item: len(item[0]))))
        limits = fq.stability(changed, "decomposition")
        assert grid["max_arrival_rate"][index] == pytest.approx(limits.max_arrival_rate, rel=1e-9)
        if not limits.stable:
            assert grid.status[index] == "overloaded"
            assert np.isnan(grid["sojourn_time"][index])
            continue
        found = fq.solve(changed)
        kinds = {warning.kind for warning in found.warnings}
        status = "metastable" if "metastable" in kinds else "congested" if kinds else "ok"
        assert grid.status[index] == status
        for path in set(grid.measures) - {"max_arrival_rate"}:
            np.testing.assert_allclose(grid[path][index], found[path], rtol=1e-8, err_msg=path)
    return grid


@pytest.mark.parametrize(
    "axes",
    [
        {"arrival_rate": np.linspace(0.2, 5, 13), "nodes.buffer": [5, 40, 10]},
        {"orbit.rate": [0.1, 2], "nodes.2.service_rates.1": [0.3, 2], "nodes.servers": [3, 1]},
        {"nodes.switch-1.buffer": [2, 30], "nodes.buffer": [20, 4]},
        {"orbit.rate": [0.1, 9], "orbit.policy": ["constant", "classical"], "arrival_rate": [1, 3]},
        {"routing.0.1": [0.0, 0.5], "nodes.split": [[0.5, 0.5], [0.9, 0.1]]},
        {"nodes.0.service_rates": [[1, 2], [3, 1]], "nodes.service_rates": [1.0, 1.5]},
        {"orbit": [None, fq.Orbit(rate=1.0)]},
    ],
)
def test_every_point_is_what_solve_gives(symmetric, axes):
    assert_matches_solve(symmetric, axes)


@pytest.mark.needs_jit
@pytest.mark.parametrize("seed", range(12))
def test_the_order_of_the_points_does_not_matter(seed):
    model = random_network(seed, size=110 if seed < 3 else None, buffers=(1, 300), load=1.0)
    shares = np.random.default_rng(seed).permutation([1e-9, 0.3, 0.3, 0.6, 0.9, 0.9999, 1.2])
    assert_matches_solve(model, {"arrival_rate": model.arrival_rate * shares})


@pytest.mark.needs_jit
@pytest.mark.parametrize("name", ["classes-loss", "classes-retrial"])
@pytest.mark.parametrize(
    "axes",
    [
        {"arrival_rate": [1.0, 3.0, 9.0], "nodes.buffer": [2, 9]},
        {"classes.voice.arrival_rate": [0.1, 1.5, 9.0]},
    ],
)
def test_several_classes(cases, name, axes):
    assert (
        "classes.throughput" in assert_matches_solve(fq.load(cases / f"{name}.toml"), axes).measures
    )


def test_the_mix_and_the_total_as_two_axes(cases):
    model = fq.load(cases / "classes-retrial.toml")
    grid = fq.sweep(model, {"arrival_rate": [1.0, 2.0], "classes.data.arrival_rate": [1.49, 4.47]})
    np.testing.assert_allclose(grid["classes.throughput"][..., 0], [[0.5, 0.75], [1.0, 1.5]])


def test_a_metastable_point_is_marked():
    grid = assert_matches_solve(fq.example("crossing"), {"arrival_rate": [0.5, 2.0]})
    assert list(grid.status) == ["metastable", "overloaded"]


@pytest.mark.needs_jit
def test_the_size_of_a_topology_can_be_swept(symmetric):
    model = symmetric.with_values({"routing": {"topology": "ring", "exit": 0.6}})
    assert_matches_solve(model, {"nodes.count": [3, 200], "routing.exit": [0.4, 0.9]})


@pytest.mark.needs_jit
def test_workers_change_no_bit(symmetric):
    axes = {"arrival_rate": np.linspace(0.2, 4.6, 9000), "nodes.buffer": [5, 10]}
    alone, shared = (fq.sweep(symmetric, axes, n_jobs=jobs) for jobs in (1, 2))
    np.testing.assert_array_equal(alone["nodes.blocking"], shared["nodes.blocking"])
    assert alone["nodes.blocking"].shape == (9000, 2, 5)
    last = fq.solve(symmetric.with_values({"arrival_rate": axes["arrival_rate"][8800]}))
    assert alone["sojourn_time"][8800, 1] == pytest.approx(last.sojourn_time, rel=1e-10)


def test_a_point_too_close_to_the_limit_is_marked_and_the_rest_go_on(symmetric):
    grid = fq.sweep(symmetric, {"arrival_rate": [(1 - 1e-11) * 50 / 11, 3.6]})
    assert list(grid.status) == ["unconverged", "ok"]
    np.testing.assert_allclose(
        grid["sojourn_time"], [np.nan, expected("symmetric.toml")["sojourn_time"]]
    )
    assert len(grid.warnings) == 1


def test_chosen_measures(symmetric):
    model = symmetric.with_values({"nodes.3.buffer": 4})
    measures = ["nodes.switch-3.blocking", "max_arrival_rate", "queues"]
    grid = fq.sweep(model, {"arrival_rate": [1.0, 3.6]}, measures=measures)
    assert grid["nodes.switch-3.blocking"][1] == pytest.approx(fq.solve(model).nodes.blocking[3])
    assert len(grid.measures) == 6
    assert grid.to_pandas().shape == (2, 3 + 2 + 40)


def test_a_sweep_over_size_keeps_the_system_measures():
    model = fq.Network(nodes=[fq.Node(buffer=1, service_rates=[1.0])], arrival_rate=1.0)
    grid = assert_matches_solve(model, {"nodes.count": [1, 3]})
    np.testing.assert_allclose(grid["loss_probability"], [1 / 2, 1 / 4])
    with pytest.raises(fq.InputError, match="change the network's size"):
        fq.sweep(model, {"nodes.count": [1, 3]}, measures=["nodes.blocking"])


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({}, "axes must map"),
        ({"arrival_rate": 2.0}, "needs a list"),
        ({"arrival_rate": []}, "no list of values"),
        ({"arrival_rate": [1.0, -1.0]}, "arrival_rate.1 must be"),
        ({"arrival_rate": [1.0, "x"]}, "arrival_rate must be a number"),
        ({"arival_rate": [1.0]}, 'did you mean "arrival_rate"'),
        ({"nodes.service_rates.2": [1.0]}, "there is no queue 2"),
        ({"routing.0.1": [0.1, 0.9]}, "at routing.0.1 = 0.9: routing from"),
        ({"nodes.buffer": [1], "nodes.switch.buffer": [2]}, "would have no effect"),
        ({"arrival_rate": np.ones(10**6), "orbit.rate": np.ones(10**5)}, "would need"),
    ],
)
def test_bad_axes_are_refused_before_any_work(symmetric, axes, message):
    with pytest.raises(fq.InputError, match=re.escape(message)):
        fq.sweep(symmetric, axes)
