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
