import json

import numpy as np
import pyarrow.parquet as pq
import pytest

import fastqn as fq
from fastqn._plots import style

MODEL = fq.Network(
    nodes=[fq.Node(buffer=3, service_rates=[1.0])], arrival_rate=0.5, orbit={"rate": 1}
)
AXES = {"arrival_rate": np.linspace(0.1, 1.2, 12), "orbit.rate": np.geomspace(1e-2, 10, 10)}


def test_the_errors_are_those_against_the_exact_chain():
    found = fq.sweep(MODEL, AXES, verify=6)
    checks = found.checks
    times = checks.measure == "sojourn_time"
    points = list(zip(*(values[times] for values in checks.axes.values()), strict=True))
    assert len(set(points)) == 6
    for point, error in zip(points, checks.error[times], strict=True):
        model = MODEL.with_values(dict(zip(AXES, point, strict=True)))
        assert error == pytest.approx(
            fq.solve(model).sojourn_time / fq.solve(model, "exact").sojourn_time - 1, abs=1e-6
        )
    # They reach every quarter of the region that has answers.
    assert len({(rate > 0.5, retrial > 0.3) for rate, retrial in points}) == 4
    assert checks.outside.any()
    assert set(checks.status[checks.outside]) == {"congested"}
    assert '0 of those have the status "ok"' in found.warnings[-1]
    assert "Errors at 6 points checked by auto" in str(found)


def test_a_point_that_is_truly_overloaded_is_reported(cases):
    found = fq.sweep(fq.load(cases / "bursty-output.toml"), {"arrival_rate": [0.6, 2]}, verify=5)
    assert (set(found.checks.route), found.checks.outside.all()) == ({"overloaded"}, True)


def test_checks_are_stored_beside_the_points_and_can_be_added_later(tmp_path):
    out = tmp_path / "study"
    assert fq.sweep(MODEL, AXES, out=out).checks is None
    checks = fq.sweep(MODEL, AXES, out=out, verify=3).checks
    fq.load_sweep(out).save(tmp_path / "study.json")
    for again in (
        fq.load_sweep(out),
        fq.load_sweep(tmp_path / "study.json"),
        fq.sweep(MODEL, AXES, out=out),
    ):
        assert again.checks.to_dict() == checks.to_dict()
    assert pq.read_table(out).num_rows == 120


@pytest.mark.parametrize("options", [{"design": "sobol", "samples": 32, "seed": 1}, {}])
def test_plots_show_the_checks(options):
    found, figure = fq.sweep(MODEL, AXES, verify=4, **options), style.new_figure(1, 3)
    assert len(found.plot(kind="map", ax=figure.axes[0]).texts) == 4
    assert found.checks.plot(ax=figure.axes[1]).lines[0].get_xdata().size == 4
    line = fq.sweep(MODEL, {"arrival_rate": [0.2, 0.4, 0.6]}, verify=2).plot(ax=figure.axes[2])
    assert "checked by auto" in line.get_legend_handles_labels()[1]


def test_the_command(cli, tmp_path):
    fq.save(MODEL, path := tmp_path / "model.toml")
    done = cli("sweep", path, "--vary", "arrival_rate=0.1:0.9:9", "--verify", "3", "--json")
    assert set(json.loads(done.out)["checks"]["table"]["arrival_rate"]) == {0.1, 0.5, 0.9}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exact"}, "approximate method"),
        ({"task": "stability"}, "approximate method"),
        ({"measures": ["max_arrival_rate"]}, "needs a measure"),
        ({"verify": 0}, "verify must be"),
        ({"shard": "1/2"}, "without shard"),
    ],
)
def test_what_cannot_be_verified_is_refused_before_any_work(options, message, tmp_path):
    with pytest.raises(fq.InputError, match=message):
        fq.sweep(MODEL, AXES, out=tmp_path / "study", **{"verify": 2} | options)
    assert not (tmp_path / "study").exists()
