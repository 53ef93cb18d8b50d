"""Recovery and collapse where attempts time out."""

import math

import numpy as np
import pytest

import fastqn as fq

pytestmark = pytest.mark.needs_jit


def spiked(load, timeout=1.0):
    changes = [{"at": at, "set": {"arrival_rate": own}} for at, own in ((10, load), (10.9, 110))]
    return fq.Network(
        nodes=[fq.Node(buffer=500, servers=8, service_rates=[20.0])],
        arrival_rate=110,
        timeout=timeout,
        orbit={"rate": 10, "max_retrials": 3},
        schedule=changes,
    )


def test_a_storm_that_starts_after_the_last_change_is_no_recovery():
    found = fq.trace(spiked(600), 40, paths=20, seed=1)
    assert (found.recovered.mean, found.collapsed.mean) == (0, 1)
    assert 10 < found.collapse_time.mean < 12
    assert found.throughput.mean[-20:].max() == 0
    assert "unrecovered" in {warning.kind for warning in found.warnings}
    assert "collapse_time" in str(found)


def test_recovery_waits_for_the_attempts_present_at_the_last_change():
    found = fq.trace(spiked(220), 30, paths=20, seed=1)
    assert (found.recovered.mean, found.collapsed.mean) == (1, 0)
    assert math.isnan(found.collapse_time.mean)
    # About 60 are waiting then, and they are served at 160 a second.
    assert 0.3 < found.recovery_time.mean < 0.9


def test_a_timeout_that_outlasts_the_trace_changes_nothing():
    never, plain = (fq.trace(spiked(600, own), 30, paths=10, seed=1) for own in (1e6, None))
    assert never.recovery_time.mean == plain.recovery_time.mean
    np.testing.assert_array_equal(never.in_nodes.mean, plain.in_nodes.mean)


def test_a_load_near_the_tipping_rate_is_survived_for_a_while():
    model = spiked(600).with_values({"schedule": None, "arrival_rate": 156, "timeout": 0.5})
    options = {"task": "trace", "duration": 150, "paths": 20, "seed": 1}
    found = fq.sweep(
        model,
        {"arrival_rate": [110, 157]},
        measures=["collapsed", "collapse_time", "recovered"],
        **options,
    )
    assert found["collapsed"][0] == 0 < 0.8 < found["collapsed"][1]
    assert 3 < found["collapse_time"][1] < 100
    np.testing.assert_allclose(found["recovered"] + found["collapsed"], 1)


def test_an_ordinary_day_does_not_warn_that_it_never_recovered():
    centre = fq.example("redials")
    rate = centre.arrival_rate
    day = [{"at": at, "set": {"arrival_rate": own * rate}} for at, own in ((60, 1.1), (110, 1.05))]
    found = fq.trace(centre.with_values({"schedule": day}), 120, paths=20, seed=1)
    assert (found.recovered.mean < 1, found.collapsed.mean, found.warnings) == (True, 0, ())
