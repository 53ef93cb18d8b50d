import numpy as np
import pytest
from scipy import stats

import fastqn as fq
from fastqn._design.tandem_stages import lemma_blocking
from fastqn._engines.simulation.durations import sampler
from tests.reference import chain, decomposition
from tests.reference.builders import tandem


@pytest.mark.parametrize("seed", range(20))
def test_the_closed_form_for_two_queues_is_the_chains_answer(seed):
    rng = np.random.default_rng(seed)
    model = tandem(rng.uniform(3, 30, 2), retrial_rate=rng.uniform(4, 100))
    closed, general = fq.solve(model, "exact"), fq.solve(model._network, "exact")
    assert closed.convergence.algorithm == "closed form"
    for path in ("sojourn_time", "orbit_size", "nodes.blocking", "nodes.mean_number"):
        np.testing.assert_allclose(closed[path], general[path], rtol=1e-10, err_msg=path)


def test_the_second_queues_blocking_which_the_paper_misprints():
    # Avrachenkov and Yechiali 2010 drop a term of 1 from its inverse, in the line after (17).
    model = tandem([5, 5])
    truth = chain.solve(model._network)["nodes.blocking"]
    assert fq.solve(model, "exact").nodes.blocking == pytest.approx(truth, rel=1e-9)


def test_the_order_of_two_queues_changes_only_the_approximation():
    # Section 8.2 of the paper says that it does not change the approximation either.
    models = tandem([3, 7]), tandem([7, 3])
    approximate = [fq.solve(model).sojourn_time for model in models]
    truth = [decomposition.solve(model._network)["sojourn_time"] for model in models]
    assert approximate == pytest.approx(truth, rel=1e-9)
    assert approximate[0] < 0.99 * approximate[1]
    exact = chain.solve(models[0]._network)["sojourn_time"]
    assert [fq.solve(m, "exact").sojourn_time for m in models] == pytest.approx([exact] * 2)


def test_the_fixed_point_is_lemma_one_with_any_service():
    rates = np.array([4.0, 9.0, 5.0, 7.0])
    model = tandem(rates, "classical", service={"dist": "weibull", "shape": 3})
    assert fq.solve(model).nodes.blocking == pytest.approx(lemma_blocking(1 / rates))
    assert fq.stability(model).max_arrival_rate == pytest.approx(1 / (1 / rates).sum())


@pytest.mark.parametrize("policy", ["constant", "classical"])
def test_mean_values_at_the_fixed_point_are_the_decomposition(policy):
    model = tandem([1.0, 1.5, 0.9], policy, 2.0, servers=[3, 2, 4])
    found = fq.solve(model)
    again = fq.solve(model, "mean-value", blocking=found.nodes.blocking)
    assert again.sojourn_time == pytest.approx(found.sojourn_time)
    assert found.passage_times[-1] == pytest.approx(found.sojourn_time)
    assert found.orbit_visits[-1] == pytest.approx(found.retrials_per_customer)


def test_exact_fractions_improve_on_the_fixed_point():
    times = [
        fq.solve(tandem([4, 6]), m).sojourn_time for m in ("decomposition", "mean-value", "exact")
    ]
    assert times[0] < times[1] < times[2]


@pytest.mark.parametrize(
    "service",
    [None, "deterministic", {"dist": "weibull", "shape": 0.8}, ["deterministic", None, "uniform"]],
)
def test_the_journey_against_drawing_it(service):
    model = tandem([2.0, 3.0, 5.0], "classical", 1.5, service=service, servers=9)
    blocking, size = [0.2, 0.1, 0.3], 400_000
    found, random = fq.solve(model, "mean-value", blocking=blocking), np.random.default_rng(1)
    times, visits, present = np.zeros(size), np.zeros(size, int), np.arange(size)
    while present.size:
        moving = present
        for chance, rate, law in zip(blocking, model.service_rates, model._services, strict=True):
            moving = moving[random.random(moving.size) >= chance]
            times[moving] += sampler(law)(random, moving.size) / rate
        present = np.setdiff1d(present, moving, assume_unique=True)
        times[present] += random.exponential(1 / 1.5, present.size)
        visits[present] += 1
    # Each tolerance is at least four standard errors.
    assert found.sojourn_time_variance == pytest.approx(times.var(), rel=0.025)
    assert found.orbit_visits_pmf([0, 1, 2]) == pytest.approx(
        np.bincount(visits)[:3] / size, abs=4e-3
    )
    at = np.array([0.3, 1.1, 1.6, 2.5, 6.0])
    assert found.sojourn_time_cdf(at) == pytest.approx((times[:, None] <= at).mean(0), abs=4e-3)
    point = 0.7 + 0.4j
    assert found.sojourn_time_transform(point) == pytest.approx(
        np.exp(-point * times).mean(), abs=2e-3
    )


def test_the_inversion_against_an_erlang_distribution():
    found, at = fq.solve(tandem([2.0] * 4), "mean-value", blocking=0), np.array([0, 0.1, 2, 9])
    assert found.sojourn_time_cdf(at) == pytest.approx(stats.gamma(4, scale=0.5).cdf(at), abs=1e-7)
