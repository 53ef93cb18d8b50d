"""Splitting, against exact values. `bench/test_rare.py` measures its coverage on more seeds."""

import numpy as np
import pytest
from scipy import stats

import fastqn as fq
from fastqn._engines.rare_events.levels import LevelFit
from fastqn._engines.transforms import hazard_corners
from fastqn.kernels.rare_events.residual_times import Hazards, draw_beyond
from tests.reference.rare_models import LINE, MODELS, true_value

pytestmark = pytest.mark.needs_jit
SLOW = {"one queue, near its capacity", "after retrials", "Pareto service", "16 ports"}
QUEUE = MODELS["one queue"][0]


@pytest.mark.parametrize("name", [name for name in MODELS if name not in SLOW])
def test_splitting_finds_the_exact_value(name):
    model, path, _ = MODELS[name]
    found = fq.simulate(model, rare=path, precision=0.25, seed=3)
    assert (found.rare, found.warnings) == (path, ())
    assert abs(found[path].mean - true_value(name)) <= found[path].high - found[path].low
    assert found[path].high <= 1.27 * found[path].mean


def test_intervals_cover_the_truth():
    runs = [
        fq.simulate(QUEUE, rare="loss_probability", precision=0.3, seed=seed) for seed in range(50)
    ]
    found, truth = [run.loss_probability for run in runs], true_value("one queue")
    # At a true coverage of 93%, fewer than 42 of 50 has a chance of 0.7%.
    assert sum(each.low <= truth <= each.high for each in found) >= 42
    assert np.mean([each.mean for each in found]) == pytest.approx(truth, rel=0.04)


@pytest.mark.parametrize(
    "values",
    [
        {"interarrival": "deterministic", "arrival_rate": 0.8},
        {"nodes.service": {"dist": "lognormal", "cv": 1.5}, "arrival_rate": 0.3},
        {"nodes.service": {"dist": "hyperexponential", "cv": 2}, "arrival_rate": 0.2},
        {"nodes.service": stats.triang(0.3), "interarrival": "uniform", "arrival_rate": 0.9},
        {"orbit": {"rate": 2, "retrial": "uniform", "persistence": 0.5}, "arrival_rate": 0.6},
        {
            "orbit": {
                "rate": 2,
                "retrial": "deterministic",
                "policy": "constant",
                "persistence": 0.5,
            }
        },
    ],
)
def test_splitting_agrees_with_a_long_plain_run_for_any_distribution(values):
    model = QUEUE.with_values({"nodes.buffer": 11, **values})
    plain = fq.simulate(model, customers=4e6, seed=1).loss_probability
    split = fq.simulate(model, rare="loss_probability", precision=0.04, seed=2).loss_probability
    assert plain.high < 1.25 * plain.mean < 0.01
    assert abs(split.mean - plain.mean) < 2 * np.hypot(
        plain.high - plain.mean, split.high - split.mean
    )


@pytest.mark.parametrize(
    ("law", "same"),
    [
        (fq.Distribution(dist="erlang", shape=3), stats.gamma(3, scale=1 / 3)),
        (fq.Distribution(dist="pareto", shape=3), stats.pareto(3, scale=2 / 3)),
        (stats.lognorm(1), stats.lognorm(1, scale=np.exp(-0.5))),
    ],
)
def test_a_residual_time_has_the_conditional_distribution(law, same):
    hazard, value = hazard_corners(law)
    hazards = Hazards(np.array([0, 0, hazard.size]), hazard, value)
    for age in 0.0, 0.4, 3.0, 8.0:
        for chance in 0.9, 0.3, 1e-4:
            assert draw_beyond(hazards, 1, age, chance) == pytest.approx(
                same.isf(chance * same.sf(age)), 1e-4
            )


def test_a_residual_time_of_samples_is_one_of_the_longer_samples():
    hazard, value = hazard_corners(fq.Distribution(dist="empirical", samples=[0.5, 0.5, 1, 2]))
    hazards = Hazards(np.array([0, 0, hazard.size]), hazard, value)
    assert [draw_beyond(hazards, 1, 0.7, chance) for chance in (0.99, 0.51, 0.49, 1e-9)] == [
        1,
        1,
        2,
        2,
    ]


def test_levels_halve_the_chance_of_a_score_up_to_that_of_the_blocking():
    fit = LevelFit(30)
    for _ in range(4):
        fit.update(0.5 ** np.arange(30), np.full(30, 100.0), 2.0**-20)
    assert fit.levels.tolist() == np.clip(np.arange(30) - 2, 0, 18).tolist()


def test_the_result_is_the_same_on_any_number_of_threads_and_fills_in_blocking():
    one, two = (fq.simulate(QUEUE, rare="loss_probability", seed=5, n_jobs=jobs) for jobs in (1, 2))
    assert one.to_dict() == two.to_dict()
    assert one.nodes.blocking.mean == pytest.approx(one.loss_probability.mean, rel=0.01)
    assert "loss_probability by splitting" in " ".join(repr(one).split())


def test_a_list_of_blockings_is_estimated_entry_by_entry():
    model = MODELS["limits"][0].with_values({"nodes.queue_limits": [6, 9, 12]})
    found = fq.simulate(model, rare="queues.blocking", precision=0.2, seed=1).queues.blocking
    np.testing.assert_allclose(found.mean, fq.solve(model).queues.blocking, 0.3)


def test_too_little_effort_is_reported():
    model, path, _ = MODELS["Pareto service"]
    found = fq.simulate(model, rare=path, precision=0.1, customers=700_000, seed=1)
    assert {warning.kind for warning in found.warnings} >= {"concentrated", "imprecise"}


def test_a_blocking_that_cannot_happen_is_reported_as_not_seen():
    nodes = [fq.Node(buffer=n, service_rates=[1.0], service="deterministic") for n in (5, 1)]
    model = fq.Network(nodes=nodes, arrival_rate=0.5, **LINE)
    found = fq.simulate(model, rare="nodes.1.blocking", precision=0.1, customers=300_000, seed=1)
    assert found["nodes.1.blocking"].mean == 0 < found["nodes.1.blocking"].high
    assert "was not seen" in found.warnings[0]


@pytest.mark.usefixtures("no_exact_route")
def test_auto_splits_when_the_measure_is_rare():
    model, path, _ = MODELS["Erlang service"]
    found = fq.solve(model, "auto", precision=0.15, precision_of=path)
    assert (found.simulation.rare, found.warnings) == (path, ())
    assert found.loss_probability == pytest.approx(
        true_value("Erlang service"), rel=1.5 * found.error
    )


@pytest.mark.parametrize(
    ("values", "rare", "message"),
    [
        ({}, "sojourn_time", 'rare must be "loss_probability"'),
        ({}, "nodes.3.blocking", "rare: .*no node 3"),
        ({"orbit": {"rate": 1}}, "loss_probability", "loses no customers"),
        ({"timeout": 9}, "loss_probability", 'timeout is set.*"nodes.blocking"'),
    ],
)
def test_a_measure_that_splitting_cannot_estimate_is_refused(values, rare, message):
    with pytest.raises(fq.InputError, match=message):
        fq.simulate(QUEUE.with_values(values), rare=rare)


def test_a_slow_queue_that_fills_the_buffer_is_not_overlooked():
    ports = {"servers": [4, 1], "split": [0.99, 0.01], "queue_limits": [7, 13]}
    node = fq.Node(buffer=15, service_rates=[1, 0.01], **ports)
    model, path = fq.Network(nodes=[node], arrival_rate=0.55), "queues.0.blocking"
    truth = fq.solve(model)[path]
    # What the fast queue would block if the slow one never took its places: a fifth of the truth.
    overlooked = fq.solve(model.with_values({"nodes.buffer": 20}))[path]
    means = []
    for seed in range(2, 10):
        found = fq.simulate(model, rare=path, precision=0.1, customers=3e6, seed=seed)
        means.append(found[path].mean)
        if found[path].mean != pytest.approx(truth, rel=0.25):
            assert "concentrated" in [warning.kind for warning in found.warnings]
    # A few paths carry the slow queue's part, so one run is often far too low or high. Even a run
    # that warns must have the fast queue's own part, and the runs together must show the rest.
    assert 0.8 * overlooked < min(means) <= max(means) < 20 * truth
    assert 1.5 * overlooked < np.mean(means) < 3 * truth
