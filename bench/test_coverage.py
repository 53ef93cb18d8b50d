"""How often the 95% intervals hold the exact value."""

import numpy as np
import pytest

import fastqn as fq
from tests.reference.coverage import SETTINGS, coverage

SEEDS = 600


@pytest.mark.parametrize("name", SETTINGS)
def test_coverage(figure, name):
    model, truth, options = SETTINGS[name]()
    shares = coverage(model, truth, range(SEEDS), **options)
    engine = fq.simulate(model, seed=0, **options).engine
    every = np.concatenate(list(shares.values()))
    text = (
        f"{engine:12} sojourn_time {shares['sojourn_time'][0]:.1%}; "
        f"all {every.size} measures {every.min():.1%} to {every.max():.1%}"
    )
    figure(f"Coverage of 95% intervals in {SEEDS} seeds (target 92% to 98%)", name, text)
    assert 0.92 <= shares["sojourn_time"][0] <= 0.98
