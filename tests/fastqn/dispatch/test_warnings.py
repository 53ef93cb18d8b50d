"""Models on which a method is wrong while looking right: each must warn or refuse."""

import numpy as np
import pytest

import fastqn as fq


def rarely_slow(share, buffer):
    """One customer in 1 / share takes 1 / share times as long."""
    node = fq.Node(buffer=buffer, service_rates=[1, share], split=[1 - share, share])
    return fq.Network(nodes=[node], arrival_rate=1)


@pytest.mark.needs_jit
def test_a_run_too_short_for_a_slow_queue_warns():
    def warned(share):
        found = fq.simulate(rarely_slow(share, 4), seed=1)
        return any("the empty start may still bias" in note for note in found.warnings)

    assert warned(1e-5)
    assert not warned(1e-2)


@pytest.mark.needs_jit
def test_a_slow_orbit_that_nobody_enters_needs_no_warm_up():
    node = fq.Node(buffer=100, service_rates=[1e4])
    found = fq.simulate(fq.Network(nodes=[node], arrival_rate=5000, orbit={"rate": 0.1}), seed=1)
    assert not any("warm-up" in note for note in found.warnings)


def test_stability_refuses_attempts_that_can_fall_in_step():
    rates = {"arrival_rate": 1, "service_rate": 1.5, "retrial_rate": 1}
    queue = fq.RetrialQueue(**rates, interarrival="deterministic", retrial="deterministic")
    with pytest.raises(fq.InputError, match="fall in step"):
        fq.stability(queue, seed=1)


@pytest.mark.needs_jit
def test_finely_measured_samples_do_not_fall_in_step():
    law = {"dist": "empirical", "samples": -np.log((np.arange(2000) + 0.5) / 2000)}
    rates = {"arrival_rate": 1, "service_rate": 3, "retrial_rate": 1}
    found = fq.stability(fq.RetrialQueue(**rates, interarrival=law, retrial=law), seed=1)
    exact = fq.stability(fq.RetrialQueue(**rates)).max_arrival_rate
    assert found.max_arrival_rate == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("share", [1e-4, 4e-12])
def test_the_exact_method_keeps_its_digits_beside_a_very_slow_queue(share):
    model = rarely_slow(share, 6)
    assert fq.solve(model, "exact").mean_number == pytest.approx(fq.solve(model).mean_number, 1e-9)
