"""Tables of points, crossed designs, replications, and the task "optimize"."""

import numpy as np
import pandas as pd
import pytest

import fastqn as fq

POINTS = pd.DataFrame({"arrival_rate": [1.0, 2.0, 3.0], "nodes.buffer": [4, 6, 8]})
RATES = {"orbit.rate": [0.1, 1.0]}


def test_a_pandas_table_gives_a_point_for_each_row(symmetric):
    truth = fq.sweep(symmetric, POINTS.to_dict("list"), design="zip").to_dict()
    assert fq.sweep(symmetric, POINTS).to_dict() == truth
    assert fq.sweep(symmetric, points=POINTS.set_index("arrival_rate")).to_dict() == truth


def test_points_are_crossed_with_further_axes(symmetric, tmp_path):
    found = fq.sweep(symmetric, RATES, points=POINTS)
    assert (found.design, found.shape, found["nodes.blocking"].shape) == (
        "crossed",
        (3, 2),
        (3, 2, 5),
    )
    for at in np.ndindex(found.shape):
        model = symmetric.with_values({path: found[path][at] for path in found.axes})
        assert found["sojourn_time"][at] == pytest.approx(fq.solve(model).sojourn_time)
    np.testing.assert_array_equal(found["nodes.buffer"][:, 1], [4, 6, 8])
    assert found.to_xarray()["sojourn_time"].dims == ("point", "orbit.rate")
    assert len(found.plot().lines) == 2
    found.save(tmp_path / "saved.json")
    fq.sweep(symmetric, RATES, points=POINTS, out=tmp_path / "folder")
    for name in "saved.json", "folder":
        assert fq.load_sweep(tmp_path / name).to_pandas().equals(found.to_pandas())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"axes": {"arrival_rate": [1]}, "points": POINTS}, "arrival_rate is both a column"),
        ({"axes": RATES, "points": POINTS, "design": "sobol"}, "design"),
        ({"points": POINTS.assign(arrival_rate=[1, np.nan, 2])}, r"arrival_rate\.1 must be finite"),
        ({"points": POINTS.set_axis(["arrival_rate"] * 2, axis=1)}, "each column once"),
        ({"axes": RATES, "replications": 3}, "replications has no effect"),
        ({"axes": RATES, "replications": 0, "task": "simulate"}, "replications must be"),
        (
            {"axes": RATES, "task": "optimize", "target": {"sojourn_time": 9}},
            'needs the field "vary"',
        ),
        ({"axes": RATES, "task": "optimize", "vary": "arrival_rate"}, "target and total"),
        (
            {"axes": RATES, "task": "optimize", "vary": "orbit.rate", "target": {"orbit_size": 1}},
            "both chosen",
        ),
    ],
)
def test_bad_designs_are_named(symmetric, arguments, message):
    with pytest.raises(fq.InputError, match=message):
        fq.sweep(symmetric, **arguments)


@pytest.mark.needs_jit
def test_replications_are_independent_runs_that_simulate_can_repeat(symmetric, tmp_path):
    options = {"task": "simulate", "customers": 2000, "seed": 1}
    found, once = (fq.sweep(symmetric, POINTS, **options, replications=n) for n in (4, None))
    assert found.shape == (3, 4)
    assert np.unique(found["seed"]).size == np.unique(found["sojourn_time"]).size == 12
    np.testing.assert_array_equal(found["sojourn_time"][:, 0], once["sojourn_time"])
    model, row = (
        symmetric.with_values({"arrival_rate": 2, "nodes.buffer": 6}),
        found.to_pandas().iloc[7],
    )
    stored = fq.sweep(symmetric, POINTS, **options, replications=4, out=tmp_path)
    assert found["seed"].dtype == stored["seed"].dtype == np.int64
    for seed in found["seed"][1, 3], stored["seed"][1, 3], row["seed"], float(row["seed"]):
        assert (
            fq.simulate(model, customers=2000, seed=seed).sojourn_time.mean == row["sojourn_time"]
        )
    common = fq.sweep(symmetric, RATES, **options, replications=2, common_random_numbers=True)[
        "seed"
    ]
    assert common[0, 0] == common[1, 0] != common[0, 1] == common[1, 1]


def test_a_staffing_table_has_each_points_own_design():
    model = fq.RetrialQueue(arrival_rate=5, service_rate=1, retrial_rate=1, policy="classical")
    search = {"vary": "servers", "target": {"nodes.blocking": 0.05}, "method": "exact"}
    found = fq.sweep(model, {"arrival_rate": [2, 8, 20]}, task="optimize", **search)
    for at, rate in enumerate(found["arrival_rate"]):
        design = fq.optimize(model.with_values({"arrival_rate": rate}), **search)
        assert found["servers"][at] == design.values["servers"] > rate
        assert found["sojourn_time"][at] == design.solution.sojourn_time
    assert "servers" in str(found)


def test_a_design_for_each_node_and_a_target_that_cannot_be_met(symmetric, tmp_path):
    model = symmetric.with_values({"nodes.count": 2, "routing": None, "arrival_rate": 1.0})
    axes, search = {"nodes.0.service_rates": [1, 3]}, {"task": "optimize", "vary": "nodes.buffer"}
    shared = fq.sweep(model, axes, **search, total=10, out=tmp_path)["nodes.buffer"]
    assert list(shared.sum(axis=1)) == [10, 10]
    found = fq.sweep(model, axes, **search, target={"sojourn_time": 1.0}, uniform=True)
    assert list(found.status) == ["invalid", "ok"]
    assert "no value of nodes.buffer meets the target" in found["reason"][0]


def test_the_flags_for_crossed_points_designs_and_replications(cli, cases, tmp_path):
    (points := tmp_path / "points.csv").write_text("arrival_rate\n1\n2\n3\n")

    def swept(*flags):
        cli("sweep", cases / "symmetric.toml", "--points", points, *flags, "--out", saved)
        return fq.load_sweep(saved)

    saved, model = tmp_path / "found.json", fq.load(cases / "symmetric.toml")
    crossed = swept("--vary", "nodes.buffer=8,9")
    point = model.with_values({"arrival_rate": 3, "nodes.buffer": 8})
    assert crossed["sojourn_time"][2, 0] == pytest.approx(fq.solve(point).sojourn_time)
    search = "--task", "optimize", "--choose", "orbit.rate", "--target", "sojourn_time=7"
    assert swept(*search)["sojourn_time"][2] == pytest.approx(7, rel=1e-4)
    runs = swept("--task", "simulate", "--customers", "1e4", "--replications", 2)
    assert np.unique(runs["sojourn_time"]).shape == (6,)
