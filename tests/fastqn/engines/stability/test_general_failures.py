"""Limits where giving up or timeouts meet general times, and retrials that enter elsewhere."""

import math

import pytest

import fastqn as fq

pytestmark = pytest.mark.needs_jit

BURSTY = fq.RetrialQueue(
    arrival_rate=0.98,
    service_rate=1,
    retrial_rate=0.5,
    servers=2,
    interarrival={"dist": "hyperexponential", "cv": 3},
)
QUICK = {"precision": 0.015, "customers": 4e5, "seed": 1}


@pytest.mark.parametrize(
    ("field", "retrial"),
    [
        ({"timeout": 1e6}, None),
        ({"max_retrials": 10**6}, None),
        ({"persistence": 1 - 1e-9}, "uniform"),
    ],
)
def test_a_field_that_hardly_acts_keeps_the_distributions(field, retrial):
    plain = BURSTY.with_values({"retrial": retrial})
    found, true = (fq.stability(each, **QUICK) for each in (plain.with_values(field), plain))
    assert found.max_arrival_rate == pytest.approx(true.max_arrival_rate, rel=0.04)
    assert found.stable is true.stable is False


def two_nodes(**orbit):
    nodes = [fq.Node(buffer=1, service_rates=[1.0], count=2)]
    return fq.Network(nodes=nodes, arrival_rate=3, entry=[1, 0], orbit={"entry": [0, 1], **orbit})


@pytest.mark.parametrize("method", [None, "simulation"])
def test_first_attempts_and_retrials_fail_at_their_own_rates(method):
    found = fq.stability(two_nodes(rate=0.1, persistence=[0.5, 1]), method, **QUICK)
    assert found.max_arrival_rate == pytest.approx(1 + math.sqrt(3), rel=0.02)
    assert found.stable is False


def test_a_retry_limit_on_a_constant_rate_orbit():
    """Each node is an Erlang loss system, so a blocked customer makes 1 + 2/3 + 4/9 retrials."""
    joining = 2 / (1 + 2 / 3 + 4 / 9)
    true = (joining + math.sqrt(joining**2 + 4 * joining)) / 2
    found = fq.stability(two_nodes(rate=2, policy="constant", max_retrials=3), **QUICK)
    assert found.max_arrival_rate == pytest.approx(true, rel=0.02)


@pytest.mark.parametrize(
    ("node", "orbit"),
    [
        ({"abandonment_rate": 0.7, "reserved": [0, 2]}, {}),
        ({"queue_limits": [2, 3], "alpha": 0.7}, {}),
        ({"abandonment_rate": 0.7, "alpha": 0.7}, {"policy": "constant", "persistence": 0.7}),
    ],
)
def test_a_simulated_limit_agrees_with_the_chain(node, orbit):
    first = fq.Node(buffer=4, service_rates=[1.0, 3.0], **node)
    model = fq.Network(
        nodes=[first, fq.Node(buffer=2, service_rates=[2.0])],
        arrival_rate=1,
        entry=[1, 0],
        routing=[[0, 0.6], [0.2, 0]],
        orbit={"rate": 1.5, **orbit},
    )
    found, true = fq.stability(model, "simulation", **QUICK), fq.stability(model, "exact")
    assert found.max_arrival_rate == pytest.approx(true.max_arrival_rate, rel=0.02)


def test_wasted_work_collapses_the_goodput_with_no_orbit_too():
    service = fq.example("grpc-service")
    without, idle = (
        fq.stability(service.with_values(values), customers=1e6, seed=1)
        for values in ({"orbit": None}, {"orbit.max_retrials": 0})
    )
    assert without.recovery_rate == pytest.approx(idle.recovery_rate)
    assert without.recovery_rate == pytest.approx(987, rel=0.08)


def test_a_metastable_verdict_explains_why_the_model_counts_as_stable():
    shown = str(fq.stability(fq.example("grpc-service"), customers=1e6, seed=1))
    assert shown.startswith("Metastable")
    assert "yes, but a retry storm would not drain" in shown


def test_a_budget_that_cannot_keep_a_constant_rate_orbit_busy_leaves_no_limit():
    model = two_nodes(rate=2, policy="constant", budget={"tokens": 10, "refill": 0.1})
    found = fq.stability(model, **QUICK)
    assert (found.stable, found.max_arrival_rate) == (True, math.inf)
