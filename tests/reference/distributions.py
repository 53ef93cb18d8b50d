"""Distributions whose moments are known in closed form."""

import math

from scipy import stats

# Each distribution, with its second moment at mean 1.
LAWS = [
    ("deterministic", 1.0),
    ({"dist": "erlang", "shape": 3}, 4 / 3),
    ({"dist": "gamma", "shape": 0.5}, 3.0),
    ({"dist": "gamma", "cv": 0.5}, 1.25),
    ({"dist": "hyperexponential", "cv": 2}, 5.0),
    ({"dist": "hyperexponential", "probabilities": [0.9, 0.1], "means": [1, 11]}, 6.5),
    # A first phase of mean 1, and then half the time a second: the moments are 1.5 and 4.
    ({"dist": "phase-type", "initial": [1, 0], "generator": [[-1, 0.5], [0, -1]]}, 16 / 9),
    ({"dist": "weibull", "shape": 2}, 4 / math.pi),
    ({"dist": "pareto", "shape": 6}, 25 / 24),
    ({"dist": "lognormal", "shape": 0.6}, math.exp(0.36)),
    ({"dist": "lognormal", "cv": 1}, 2.0),
    ({"dist": "uniform"}, 4 / 3),
    ({"dist": "uniform", "cv": 0.2}, 1.04),
    ({"dist": "empirical", "samples": [0, 10, 10, 20]}, 1.5),
    (stats.chi2(4, scale=7), 1.5),
    (stats.poisson(2), 1.5),
]
