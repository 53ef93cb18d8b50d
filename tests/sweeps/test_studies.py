import json
import re

import numpy as np
import pytest

import fastqn as fq

SHORT = {"task": "simulate", "customers": 20_000, "seed": 3}
STUDY = """
arrival_rate = 1
nodes = [{ buffer = 2, service_rates = [1] }]
sweep = { task = "simulate", customers = 5000, seed = 1, axes = { arrival_rate = [1, 2] } }
"""


def test_zipped_axes_with_a_rebuilt_one(symmetric):
    axes = {
        "arrival_rate": [1, 2, 3],
        "orbit.policy": ["classical"] * 2 + ["constant"],
        "orbit.rate": [1, 2, 3],
    }
    found = fq.sweep(symmetric, axes, design="zip")
    for point, time in enumerate(found["sojourn_time"]):
        model = symmetric.with_values({path: values[point] for path, values in axes.items()})
        assert time == pytest.approx(fq.solve(model).sojourn_time)


@pytest.mark.parametrize("design", ["sobol", "latin-hypercube"])
def test_a_sample_covers_each_range_evenly(symmetric, design):
    axes = {
        "arrival_rate": [1, 3],
        "orbit.rate": {"start": 0.01, "stop": 100, "scale": "log"},
        "nodes.buffer": {"start": 5, "stop": 8},
        "nodes.servers": [1, 2, 4, 8],
    }
    found = fq.sweep(symmetric, axes, design=design, samples=64, seed=1)
    quarters = [
        2 * (found["arrival_rate"] - 1),
        np.log10(found["orbit.rate"]) + 2,
        found["nodes.buffer"] - 5,
        np.log2(found["nodes.servers"]),
    ]
    for values in quarters:
        assert np.bincount(values.astype(int)).tolist() == [16] * 4
    last = symmetric.with_values({path: found[path][-1] for path in axes})
    assert found["sojourn_time"][-1] == pytest.approx(fq.solve(last).sojourn_time)


def test_ranges(symmetric):
    axes = {
        "nodes.buffer": {"start": 1, "stop": 8, "num": 7, "scale": "log"},
        "arrival_rate": {"start": 1, "stop": 2, "num": 3},
    }
    found = fq.sweep(symmetric, axes).axes
    assert [values.tolist() for values in found.values()] == [[1, 2, 3, 4, 6, 8], [1, 1.5, 2]]


@pytest.mark.needs_jit
def test_a_points_seed_depends_on_the_point_alone(symmetric):
    grid = fq.sweep(symmetric, {"arrival_rate": [1, 2, 5], "nodes.buffer": [4, 8]}, **SHORT)
    other = fq.sweep(
        symmetric,
        {"nodes.buffer": [8.0, 3], "arrival_rate": [2.0, 1]},
        design="zip",
        n_jobs=2,
        **SHORT,
    )
    assert other["sojourn_time_high"][0] == grid["sojourn_time_high"][1, 1]
    assert np.unique(grid["seed"]).size == 6
    model = symmetric.with_values({"arrival_rate": 2, "nodes.buffer": 8})
    again = fq.simulate(model, customers=20_000, seed=int(grid["seed"][1, 1]))
    np.testing.assert_array_equal(grid["nodes.blocking_low"][1, 1], again.nodes.blocking.low)
    assert (grid.status[2, 0], np.isnan(grid["sojourn_time"][2, 0])) == ("overloaded", True)
    assert "limit of 4" in grid["reason"][2, 0]


@pytest.mark.needs_jit
def test_common_random_numbers_steady_a_difference():
    model = fq.RetrialQueue(
        arrival_rate=0.5, service_rate=1, retrial_rate=1, servers=5, service="uniform"
    )
    axes = {"service_rate": 1 + 1e-9 * np.arange(6)}
    common, own = (
        fq.sweep(model, axes, common_random_numbers=c, **SHORT)["sojourn_time"]
        for c in (True, False)
    )
    assert common.std() < 1e-3 * own.std()


@pytest.mark.needs_jit
def test_any_task_on_any_model():
    queue, rates = fq.example("weibull-queue"), [1.0, 5.0]
    verdicts = fq.sweep(queue, {"service_rate": rates}, task="stability")
    assert verdicts["stable"].tolist() == [0, 1]
    assert verdicts["saturated_loss"][1] == fq.stability(queue).saturated_loss
    simulated = fq.sweep(
        queue, {"service_rate": rates}, task="stability", method="simulation", precision=0.1
    )
    assert np.all(simulated["max_arrival_rate_low"] < verdicts["max_arrival_rate"])
    tandem = fq.example("tandem")
    for method, measure in [("exact", "sojourn_time"), (None, "sojourn_time_variance")]:
        found = fq.sweep(tandem, {"service_rates.1": rates}, method=method, measures=[measure])
        assert found.status[0] == "overloaded"
        assert found[measure][1] == pytest.approx(fq.solve(tandem, method)[measure], rel=1e-12)
    terminals = fq.sweep(
        fq.example("unlike-terminals"), {"servers": [1, 2]}, quantiles=[0.5, 0.9], **SHORT
    )
    assert terminals["quantiles.sojourn_time"].shape == (2, 2)


@pytest.mark.needs_jit
def test_a_point_too_large_for_the_method_is_marked(symmetric):
    model = symmetric.with_values({"arrival_rate": 1})
    found = fq.sweep(model, {"nodes.buffer": [1, 9]}, method="exact")
    assert found.status.tolist() == ["ok", "invalid"]
    with pytest.raises(fq.InputError, match="out of reach"):
        fq.sweep(model, {"nodes.buffer": [8, 9]}, method="exact")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"customers": 10}, "customers is no option"),
        ({"task": "simulate", "custmers": 10}, 'did you mean "customers"'),
        ({"task": "simulate", "customers": -1}, "customers must be"),
        ({"task": "stability", "precision": 0.1}, "precision is an option"),
        ({"method": "exact", "seed": 1}, "seed has no effect"),
        ({"common_random_numbers": True}, "common_random_numbers has no effect"),
        ({"samples": 4}, "samples goes with"),
        ({"shard": "1/2"}, "shard needs out"),
        ({"shard": "3/2", "out": "unused"}, "shard must be"),
        ({"scheduler": "unused", "n_jobs": 2}, "n_jobs has no effect"),
    ],
)
def test_no_option_is_ignored(symmetric, options, message):
    with pytest.raises(fq.InputError, match=re.escape(message)):
        fq.sweep(symmetric, {"arrival_rate": [1.0]}, **options)


def test_a_study_file_and_flags_over_it(cli, tmp_path):
    study = tmp_path / "study.toml"
    fq.save(fq.example("tandem"), study)
    with study.open("a") as file:
        file.write(
            '[sweep]\nmethod = "exact"\nmeasures = ["orbit_size"]\naxes.orbit.rate = [10, 20]\n'
        )
    exact = fq.solve(fq.load(study), "exact").orbit_size
    assert fq.sweep(study)["orbit_size"][1] == pytest.approx(exact, rel=1e-12)
    found = json.loads(cli("sweep", study, "--method", "decomposition", "--json").out)
    assert found["orbit_size"][1] == pytest.approx(fq.solve(fq.load(study)).orbit_size)
    assert "overwritten" in cli("sweep", study, "--set", "orbit.rate=3").err


@pytest.mark.needs_jit
def test_flags_replace_a_studys_task_and_its_stopping_rule(cli, tmp_path):
    (study := tmp_path / "study.toml").write_text(STUDY)
    timed = json.loads(cli("sweep", study, "--duration", 4000, "--json").out)
    assert timed["study"]["options"] == {"duration": 4000}
    np.testing.assert_allclose(fq.sweep(study, task="solve")["loss_probability"], [1 / 3, 4 / 7])


def test_a_sweep_does_not_blame_the_load_for_its_options(symmetric):
    found = fq.sweep(symmetric, {"arrival_rate": [3.0]}, max_iterations=1)
    assert found.warnings == ('1 of 1 points are "unconverged"; see their reason',)


def test_too_many_points_are_refused_before_any_is_made(symmetric, monkeypatch):
    monkeypatch.setattr(np, "linspace", lambda *_: pytest.fail("a range was written out"))
    axes = {path: {"start": 1, "stop": 2, "num": 10**8} for path in ("arrival_rate", "orbit.rate")}
    with pytest.raises(fq.InputError, match="the number of points"):
        fq.sweep(symmetric, axes)
