import json
import shlex

import numpy as np
import pytest

import fastqn as fq
from tests.reference.statistics import assert_near


@pytest.mark.needs_jit
def test_an_orbit_drains_into_endless_servers_as_the_linear_equations_say():
    node = fq.Node(buffer=5000, service_rates=[2.0], servers=5000)
    model = fq.Network(nodes=[node], arrival_rate=30.0, orbit=fq.Orbit(rate=0.5))
    found = fq.trace(model, 4.0, points=5, paths=300, orbit_size=600, occupancy=40, seed=1)
    slow, fast = np.exp(-0.5 * found.time), np.exp(-2 * found.time)
    assert_near(found.orbit_size, 600 * slow, 0.02)
    assert_near(found.occupancy[:, 0], 15 + 25 * fast + 200 * (slow - fast), 0.03)
    assert found.paths.occupancy.shape == (10, 5, 1)


@pytest.mark.needs_jit
def test_an_overloaded_orbit_grows_at_the_excess_rate(symmetric):
    model = symmetric.with_values({"arrival_rate": 6.0, "orbit.rate": 1.0})
    found = fq.trace(model, 200, paths=40, orbit_size=1000, occupancy="full", seed=2)
    assert (found.orbit_size.mean[-1] - 1000) / 200 == pytest.approx(6 - 50 / 11, rel=0.05)


@pytest.mark.needs_jit
def test_a_storm_holds_a_metastable_network():
    model = fq.example("crossing")
    quiet, storm = (fq.trace(model, 500, orbit_size=size, seed=3) for size in (0, 300))
    assert quiet.paths.orbit_size[0, -1] < 10
    assert storm.paths.orbit_size[0, -1] > 400
    assert np.isnan(storm.orbit_size.high).all()


def test_a_path_depends_on_the_seed_and_its_number_alone(symmetric):
    few, many = (fq.trace(symmetric, 50, paths=n, seed=4, n_jobs=j) for n, j in ((2, 1), (12, 2)))
    np.testing.assert_array_equal(few.paths.occupancy, many.paths.occupancy[:2])
    np.testing.assert_array_equal(few.paths.orbit_size.mean(axis=0), few.orbit_size.mean)


def test_the_command(cli, cases, tmp_path):
    options = shlex.split("--duration 9 --points 4 --paths 3 --orbit-size 7 --occupancy 1,2 --json")
    found = json.loads(
        cli("trace", cases / "small.toml", *options, "--out", tmp_path / "a.csv").out
    )
    assert (found["time"], found["occupancy"]["mean"][0]) == ([0, 3, 6, 9], [1, 2])
    assert (tmp_path / "a.csv").read_text().splitlines()[1].startswith("0.0,7.0,")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"occupancy": 11}, "at most the node's buffer"),
        ({"occupancy": [1, 2]}, "occupancy has length 2"),
        ({"occupancy": "ful"}, 'did you mean "full"'),
        ({"occupancy": {"swich": 1}}, 'did you mean "switch"'),
        ({"points": 1}, "points must be"),
    ],
)
def test_bad_starts(symmetric, options, message):
    with pytest.raises(fq.InputError, match=message):
        fq.trace(symmetric, 1.0, **options)


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    "law", ["deterministic", {"dist": "weibull", "shape": 1.001}, {"dist": "gamma", "cv": 2}]
)
def test_arrivals_come_at_their_rate_from_the_start(law):
    node = fq.Node(buffer=3, service_rates=[1.0])
    model = fq.Network(nodes=[node], arrival_rate=1, interarrival=law)
    found = fq.trace(model, 1, points=3, paths=40_000, seed=1)
    np.testing.assert_allclose(found.arrival_rate.mean[1:], 1, rtol=0.06)
