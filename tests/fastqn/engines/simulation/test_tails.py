import numpy as np
import pytest
from scipy import stats

import fastqn as fq
from tests.reference.statistics import assert_near

pytestmark = pytest.mark.needs_jit


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_the_sojourn_time_of_an_mm1_queue_is_exponential(unit):
    model = fq.Network(nodes=[{"buffer": 999, "service_rates": [unit]}], arrival_rate=0.6 * unit)
    found = fq.simulate(model, tails=True, seed=1).quantiles
    assert_near(found.sojourn_time, -np.log1p(-found.probability) / (0.4 * unit), 0.06)


def test_the_lost_count_in_the_sojourn_time_but_not_in_the_delivered_time():
    node = {"buffer": 1, "service_rates": [0.5], "service": "deterministic"}
    found = fq.simulate(fq.Network(nodes=[node], arrival_rate=0.5), quantiles=[0.4, 0.6], seed=2)
    np.testing.assert_allclose(found.quantiles.sojourn_time.high, [0, 2], rtol=1e-3)
    assert np.all(found.quantiles.delivered_time.low <= 2)
    assert np.all(found.quantiles.delivered_time.high >= 2)
    assert list(found.retrials.probability.mean) == [1]


def test_the_orbit_and_the_retrials_of_the_classical_queue():
    load, rate = 0.6, 0.4
    model = fq.RetrialQueue(
        arrival_rate=load, service_rate=1, retrial_rate=rate, policy="classical"
    )
    found, sizes = fq.simulate(model, tails=True, seed=3), np.arange(12)
    # Given the server idle or busy, the orbit is negative binomial.
    idle, busy = (stats.nbinom(load / rate + extra, 1 - load).pmf(sizes) for extra in (0, 1))
    assert_near(found.orbit.probability[:12], (1 - load) * idle + load * busy, 0.07)
    assert_near(found.retrials.exceeded[0], load, 0.01)
    mean = found.retrials.count @ found.retrials.probability.mean
    assert mean == pytest.approx(found.retrials_per_customer.mean, rel=0.01)
    assert "Size of the orbit" in str(found)
    assert "quantiles.0.sojourn_time" in set(found.to_pandas()["measure"])


def test_a_quantile_beyond_the_data_is_not_given(symmetric):
    found = fq.simulate(symmetric, customers=10_000, quantiles=[0.5, 0.99999], seed=4)
    assert list(np.isnan(found.quantiles.sojourn_time.mean)) == [False, True]
    assert any("0.99999 quantile" in warning for warning in found.warnings)
    with pytest.raises(fq.InputError, match=r"quantiles\.0"):
        fq.simulate(symmetric, quantiles=[99])
