import numpy as np
import pytest
from scipy import special

import fastqn as fq
from tests.reference.builders import sources, unlike
from tests.reference.sources import Reference, one_server_utilization
from tests.reference.statistics import assert_near


def random_model(seed):
    """Retrials from 1e-3 to 1e4 times the requests, each source its own."""
    rng = np.random.default_rng(seed)
    counts = [[1] * 6, [12], [5, 4], [3, 1, 2], [2, 1, 1, 1]][seed % 5]
    request = 10 ** rng.uniform(-2, 0.5, len(counts))
    retrial = request * 10 ** rng.uniform(-3, 4, len(counts))
    return sources(request, rng.uniform(0.5, 4, len(counts)), retrial, counts, 1 + seed % 3)


@pytest.mark.needs_jit
@pytest.mark.parametrize("seed", range(45))
def test_against_the_chain_written_out(seed):
    model = random_model(seed)
    found, reference = fq.solve(model), Reference(model)
    for path, truth in reference.measures.items():
        np.testing.assert_allclose(found[path], truth, rtol=1e-9, err_msg=path)
    variances = [reference.variance(kind) for kind in range(model.counts.size)]
    np.testing.assert_allclose(found.sources.waiting_time_variance, variances, rtol=1e-8)
    states = found.state_probabilities()
    keys = zip(map(tuple, states.in_service), map(tuple, states.in_orbit), strict=True)
    assert dict(zip(keys, states.probability, strict=True)) == pytest.approx(
        reference.chances, abs=1e-10
    )


@pytest.mark.needs_jit
@pytest.mark.parametrize("seed", range(15))
def test_the_distribution_of_the_wait(seed):
    model = random_model(seed)
    found, reference = fq.solve(model), Reference(model)
    waits = found.sources.waiting_time / found.sources.blocking
    times = [0.0, 0.01 * waits.min(), waits.min(), 5 * waits.max()]
    truth = [[reference.cdf(kind, time) for time in times] for kind in range(waits.size)]
    np.testing.assert_allclose(found.waiting_time_cdf(times), truth, atol=1e-8)
    for kind, quantile in enumerate(found.waiting_time_quantiles(0.999)):
        assert reference.cdf(kind, quantile) == pytest.approx(
            max(0.999, 1 - found.sources.blocking[kind]), abs=1e-8
        )


@pytest.mark.needs_jit
def test_sixteen_unlike_sources():
    found = fq.solve(model := unlike(16))
    assert found.utilization == pytest.approx(one_server_utilization(model), abs=1e-10)
    assert "waiting_time_variance" not in found.to_dict()["sources"]


@pytest.mark.needs_jit
@pytest.mark.parametrize(("retrial", "servers"), [(1e-5, 1), (0.3, 1), (100.0, 1), (0.3, 3)])
def test_groups_that_barely_differ_equal_one_group(retrial, servers):
    rates = 0.02 * (1 + 1e-13 * np.arange(3))
    three = fq.solve(sources(rates, 1.0, retrial, 14, servers))
    one = fq.solve(sources(0.02, 1.0, retrial, 42, servers))
    for name in ("response_time", "blocking", "waiting_time_variance"):
        np.testing.assert_allclose(three[f"sources.{name}"], one[f"sources.0.{name}"], rtol=1e-8)


@pytest.mark.needs_jit
@pytest.mark.parametrize(("count", "servers"), [(5, 1), (100_000, 1), (3000, 900)])
def test_fast_retrials_give_the_classical_queue(count, servers):
    request = 0.9 * servers / count
    present = np.arange(count)
    logs = np.log(request * (count - present) / np.minimum(present + 1, servers)).cumsum()
    chances = special.softmax(np.append(0, logs))
    found = fq.solve(sources(request, 1.0, 1e12, count, servers))
    assert found.mean_number == pytest.approx(chances @ np.arange(count + 1), rel=1e-9)
    wait = count / found.throughput - 1 / request - 1
    assert found.waiting_time == pytest.approx(wait, rel=1e-6, abs=1e-9)


@pytest.mark.needs_jit
def test_a_hundred_thousand_sources_wait_as_in_an_open_queue():
    found = fq.solve(sources(0.5e-5, 1.0, 2.0, 100_000))
    assert found.waiting_time == pytest.approx(0.5 * (1 + 1 / 2.0) / 0.5, rel=1e-3)
    quantile = found.waiting_time_quantiles(0.9)[0]
    assert found.waiting_time_cdf(quantile) == pytest.approx(0.9, abs=1e-7)


@pytest.mark.needs_jit
def test_identical_entries_are_lumped_unasked():
    listed = fq.solve(sources([0.01] * 200 + [0.02] * 3, 4.0, 0.5))
    counted = fq.solve(sources([0.01, 0.02], 4.0, 0.5, [200, 3]))
    assert listed.sources.response_time[[0, -1]] == pytest.approx(counted.sources.response_time)


def test_nobody_waits_with_a_server_each():
    found = fq.solve(unlike(40).with_values({"servers": 50}))
    assert found.sources.response_time == pytest.approx(1 / unlike(40).service_rates)
    assert not found.sources.waiting_time_variance.any()
    assert np.all(found.waiting_time_cdf(0.0) == 1)


@pytest.mark.parametrize(
    ("size", "states"), [(36, f"{2**36 + 36 * 2**35:,} states"), (3000, "over 1e903 states")]
)
def test_a_model_too_large_is_refused_with_its_size(size, states):
    with pytest.raises(fq.InputError, match=f"{states}.* GB.* simulate"):
        fq.solve(unlike(size))


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    "model", [unlike(5), unlike(4, 1e4), sources([0.3, 0.8], [1, 2.5], [0.6, 0.2], [4, 3], 2)]
)
def test_simulation_agrees(model):
    solved, simulated = fq.solve(model), fq.simulate(model, customers=2_000_000, seed=2)
    for path in [*Reference(model).measures, "sources.waiting_time_variance"]:
        assert_near(simulated[path], solved[path], 0.06, path)
    assert simulated.to_dict() == fq.simulate(model, customers=2e6, seed=2, n_jobs=2).to_dict()


@pytest.mark.needs_jit
def test_thousands_of_sources_are_simulated():
    spread = 1 + 1e-9 * np.arange(3000)
    simulated = fq.simulate(sources(1e-3 * spread, 1.0, 0.5, 1, 4), seed=1, tails=True)
    solved = fq.solve(sources(1e-3, 1.0, 0.5, 3000, 4))
    assert_near(simulated.sojourn_time, solved.sojourn_time, 0.03)
    orbit = solved.state_probabilities()
    assert_near(simulated.orbit.probability[0], orbit.probability @ (orbit.in_orbit == 0), 0.05)


def test_the_response_time_has_a_maximum_in_the_request_rate():
    rates = np.geomspace(0.01, 100, 25)
    times = fq.sweep(fq.example("terminals"), {"request_rates": rates})["sojourn_time"]
    assert times.max() > 1.2 * max(times[0], times[-1])


def test_the_distribution_of_a_starved_sources_wait():
    model, times = sources([1, 1e7], [1e3, 1], [0.1, 1]), [1e7, 1e8]
    truth = [Reference(model).precise_cdf(0, time) for time in times]
    assert fq.solve(model).waiting_time_cdf(times)[0] == pytest.approx(truth, abs=1e-6)
