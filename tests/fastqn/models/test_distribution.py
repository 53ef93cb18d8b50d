import re

import pytest
from scipy import stats

import fastqn as fq


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("weibul", 'did you mean "weibull"'),
        ("weibull", 'service.dist "weibull" takes shape; found none'),
        ({"dist": "exponential", "shape": 2}, "takes no other field; found shape"),
        ({"dist": "gamma", "shape": 2, "cv": 1}, "takes shape, or cv"),
        ({"dist": "pareto", "shape": 1}, "service.shape must be between 1.01"),
        ({"dist": "erlang", "shape": 2.5}, "a whole number"),
        ({"dist": "weibull", "shape": 2, "scale": 3}, "scale cannot be given"),
        ({"dist": "empirical", "samples": [1, -1]}, "service.samples.1"),
        (stats.norm(5), "no negative values"),
        (stats.pareto(0.5), "finite mean"),
        (3.0, "service must be a table"),
    ],
)
def test_bad_distributions(law, message):
    with pytest.raises(fq.InputError, match=re.escape(message)):
        fq.RetrialQueue(arrival_rate=1, service_rate=2, retrial_rate=3, service=law)


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    ("service", "second_moment"),
    [
        ({"dist": "triangular", "low": 1, "mode": 2, "high": 6}, 1 + 21 / 18 / 9),
        (stats.Uniform(a=1, b=5), 1 + 16 / 12 / 9),
        (stats.make_distribution(stats.gamma)(a=4.0), 1.25),
    ],
)
def test_further_distributions_obey_pollaczek_and_khinchine(service, second_moment):
    node = fq.Node(buffer=200, service_rates=[1 / 3], service=service)
    found = fq.simulate(fq.Network(nodes=[node], arrival_rate=0.2), customers=400_000, seed=1)
    assert found.sojourn_time.mean == pytest.approx(3 + 0.2 * 9 * second_moment / 0.8, rel=0.02)


def test_one_service_rate_serves_for_all_the_queues_of_a_split():
    short = fq.Node(buffer=4, service_rates=[2.0], split=[0.5, 0.3, 0.2])
    assert short == fq.Node(buffer=4, service_rates=[2.0] * 3, split=[0.5, 0.3, 0.2])
