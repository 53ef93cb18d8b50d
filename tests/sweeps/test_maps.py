import numpy as np
import pytest

import fastqn as fq
from fastqn._model_files.loading import example_path
from fastqn.sweeps.boundary import SearchRange, _first_crossing

RETRIALS = np.geomspace(0.1, 10, 7)


@pytest.fixture(scope="module")
def model():
    return fq.example("weibull-queue")


@pytest.mark.parametrize("service", [None, "deterministic"])
def test_poisson_arrivals_give_condition_three(service):
    model = fq.RetrialQueue(arrival_rate=1, service_rate=1, retrial_rate=1, service=service)
    found = fq.stability_map(
        model, {"retrial_rate": RETRIALS, "service_rate": [1.2, 3, 8]}, ["exact", "nbu"]
    )
    truth = np.where((1 + 1 / RETRIALS > 1.2) & (1 + 1 / RETRIALS < 8), 1 + 1 / RETRIALS, np.nan)
    for curve in found.boundaries.values():
        np.testing.assert_allclose(curve.value, truth, rtol=1e-9)
        assert curve.stable_side.tolist() == ["none", *["above"] * 5, "all"]
    assert found.region()[2].tolist() == ["unstable", "unstable", "stable"]
    assert found.region("nbu")[2].tolist() == ["undecided", "undecided", "stable"]


def test_a_boundary_along_the_arrival_rate_is_the_load_limit(model):
    found = fq.stability_map(model, {"retrial_rate": RETRIALS, "arrival_rate": [0.01, 50]})["exact"]
    limits = [
        fq.stability(model.with_values({"retrial_rate": r})).max_arrival_rate for r in RETRIALS
    ]
    np.testing.assert_allclose(found.value, limits, rtol=1e-8)
    assert set(found.stable_side) == {"below"}


@pytest.mark.needs_jit
def test_the_simulated_band_holds_the_exact_curve_at_any_number_of_workers(model):
    axes, options = (
        {"retrial_rate": RETRIALS[2:5], "service_rate": [1, 10]},
        {"precision": 0.01, "seed": 1},
    )
    found = fq.stability_map(model, axes, ["exact", "nbu", "simulation"], **options)
    band, exact = found["simulation"], found["exact"].value
    assert np.all((band.low < exact) & (exact < band.high) & (band.high < 1.021 * band.low))
    assert np.all(found["nbu"].value > exact)
    again = fq.stability_map(model, axes, "simulation", **options, n_jobs=2)
    np.testing.assert_array_equal(again["simulation"].value, band.value)


def test_a_whole_number_gets_its_last_stable_value(symmetric):
    found = fq.stability_map(symmetric, {"arrival_rate": [3.9, 4.6, 5.5], "nodes.buffer": [1, 40]})
    # The limit is 5 N / (N + 1).
    np.testing.assert_array_equal(found["decomposition"].value, [4, 12, np.nan])
    assert "from 12 up" in repr(found)


def test_a_second_boundary_is_counted(symmetric):
    span = SearchRange(symmetric._parameter("routing.0.1"), 0.0, 1.0)
    found = _first_crossing(span, lambda x: 0.3 < x < 0.8, lambda *ends: ends)
    assert found == (0.5, 0.25, 2)


def test_the_command(cli, tmp_path):
    path, vary = tmp_path / "map.csv", ["--vary", "orbit.rate=2,20", "--vary", "arrival_rate=0.1,9"]
    done = cli(
        "stability", example_path("tandem"), *vary, "--method", "decomposition,exact", "--out", path
    )
    assert done.status == 0, done.err
    limit = fq.stability(fq.example("tandem"), "exact").max_arrival_rate
    assert float(path.read_text().splitlines()[2].split(",")[3]) == pytest.approx(limit)
