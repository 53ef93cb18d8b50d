"""An arrival rate of 0 is an empty system, whose times are those of a lone customer."""

import numpy as np
import pytest

import fastqn as fq

pytestmark = pytest.mark.needs_jit
EMPTY = {"arrival_rate": 0}


@pytest.mark.parametrize(
    "name", ["symmetric", "tandem", "redials", "hot-port", "weibull-queue", "crossing"]
)
def test_an_empty_system_is_the_limit_of_a_light_one(name):
    model = fq.example(name)
    empty = fq.solve(model.with_values(EMPTY), "auto")
    light = fq.solve(model.with_values({"arrival_rate": 1e-7}), "auto")
    assert empty.sojourn_time == pytest.approx(light.sojourn_time, rel=0.02)
    assert (empty.throughput, empty.mean_number, empty.loss_probability) == (0, 0, 0)
    assert fq.simulate(model.with_values(EMPTY), seed=1).mean_number.high == 0


def test_an_empty_system_is_stable_and_keeps_its_limit(symmetric):
    found = fq.stability(symmetric.with_values(EMPTY))
    assert (found.stable, found.arrival_rate) == (True, 0)
    assert found.max_arrival_rate == pytest.approx(50 / 11)


@pytest.mark.parametrize(
    "options", [{}, {"method": "refined"}, {"task": "simulate", "customers": 1e4}]
)
def test_a_sweep_goes_through_zero(symmetric, options):
    found = fq.sweep(symmetric, {"arrival_rate": [0, 1]}, **options)
    assert found.status.tolist() == ["ok", "ok"]
    np.testing.assert_allclose(found["throughput"], [0, 1], rtol=0.1)


def test_a_days_table_keeps_its_labels_and_its_idle_hours(tmp_path):
    (points := tmp_path / "day.csv").write_text("start,arrival_rate\n03:00,0\n09:30,19\n")
    options = {"vary": "nodes.servers", "target": {"nodes.service_level": ">=0.8"}}
    found = fq.sweep(fq.example("redials"), points=points, task="optimize", **options)
    table = found.to_pandas()
    assert table["start"].tolist() == ["03:00", "09:30"]
    assert table["nodes.servers"].tolist() == [1, 97]
