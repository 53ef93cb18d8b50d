import numpy as np
import pytest
from scipy import stats

import fastqn as fq
from fastqn._engines import transforms
from fastqn._engines.simulation.durations import sampler
from fastqn._engines.transforms import quadrature, second_moment
from fastqn._models.distribution import clean_distribution
from tests.reference.distributions import LAWS


@pytest.mark.parametrize(("law", "second_moment"), LAWS)
def test_quadrature_has_each_distributions_moments(law, second_moment):
    values, weights = transforms.quadrature(law := clean_distribution(law, "service"), 32)
    assert [weights @ values**k for k in range(3)] == pytest.approx([1, 1, second_moment], 1e-9)
    assert transforms.second_moment(law) == pytest.approx(second_moment)


DISCRETE = [
    (
        stats.rv_discrete(values=([0.2, 0.9, 1.7], [0.5, 0.3, 0.2])),
        [0.2] * 5 + [0.9] * 3 + [1.7] * 2,
    ),
    (stats.rv_discrete(values=([0.2, 0.9], [0.5, 0.5]))(loc=0.1), [0.3, 1.0]),
    (stats.randint(0, 2, loc=0.5), [0.5, 1.5]),
    (stats.randint(1, 4, 0.1), [1.1, 2.1, 3.1]),
    (stats.binom(n=2, p=0.5, loc=0.3), [0.3, 1.3, 1.3, 2.3]),
]


@pytest.mark.parametrize(("law", "samples"), DISCRETE)
def test_a_discrete_scipy_distribution_keeps_its_values(law, samples):
    values, counts = np.unique(np.divide(samples, np.mean(samples)), return_counts=True)
    np.testing.assert_allclose(quadrature(law, 1), [values, counts / len(samples)])
    drawn, times = np.unique(sampler(law)(np.random.default_rng(1), 40_000), return_counts=True)
    np.testing.assert_allclose(drawn, values)
    # That is four standard errors.
    np.testing.assert_allclose(times / 40_000, counts / len(samples), atol=0.01)


def test_a_support_too_wide_to_sum_over_is_refused():
    with pytest.raises(fq.InputError, match="too wide"):
        quadrature(stats.randint(0, 10**8), 1)


def test_an_infinite_variance_stays_infinite():
    assert second_moment(stats.pareto(1.5)) == np.inf
