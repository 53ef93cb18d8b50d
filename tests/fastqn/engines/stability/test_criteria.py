import json
import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import fastqn as fq
from fastqn._engines.stability import single_queue
from tests.reference.networks import chain_sized_network
from tests.reference.sources import stationary
from tests.reference.statistics import assert_near


def weibull_queue(shape, retrial_rate, service_rate, **fields):
    return fq.RetrialQueue(
        arrival_rate=1 / math.gamma(1 + 1 / shape),
        interarrival={"dist": "weibull", "shape": shape},
        service_rate=service_rate,
        retrial_rate=retrial_rate,
        **fields,
    )


def test_erlangs_formula_gives_condition_three():
    for service_rate, stable in [(3.001, True), (3.0, False)]:
        model = fq.RetrialQueue(
            arrival_rate=1, service_rate=service_rate, retrial_rate=0.5, service="deterministic"
        )
        found = fq.stability(model)
        assert (found.stable, found.basis, found.criterion) == (stable, "exact", "Erlang's formula")
        assert found.saturated_loss == pytest.approx(1.5 / (1.5 + service_rate))


@pytest.mark.parametrize("shape", [0.3, 0.8, 2, 4, 20])
def test_the_limit_is_where_criterion_four_is_one(shape):
    rate = fq.stability(weibull_queue(shape, 1.5, 2.5)).max_arrival_rate
    scale = 1 / (rate * math.gamma(1 + 1 / shape))
    transform = integrate.quad(
        lambda u: math.exp(-u - 4 * scale * u ** (1 / shape)), 0, 50, epsabs=1e-13, points=[1e-3, 1]
    )
    assert rate * 16 / (2.5 * (rate * 2.5 * (1 - transform[0]) + 1.5 * 4)) == pytest.approx(1, 1e-9)


def test_table_one_as_corrected():
    found = fq.stability(weibull_queue(4, 1, 5))
    # Avrachenkov and others 2016, the first row of Table 1, which was simulated.
    assert found.saturated_utilization == pytest.approx(0.317, abs=2e-3)
    # The row's 0.286 and 0.321 do not follow from formulas (12) and (16), so these are used.
    idle = integrate.quad(lambda time: math.exp(-(time**4) - time), 0, 10)[0]
    busy = 1 / (1 + 5 * idle)
    bound = 1 - 5 * busy / (1 / math.gamma(1.25) + 1)
    assert (found.renewed_utilization, found.nbu_bound) == pytest.approx((busy, bound), rel=1e-7)
    heavy = fq.stability(weibull_queue(0.8, 1, 2))
    assert heavy.nbu_bound is None
    assert heavy.renewed_loss < heavy.saturated_loss


@pytest.mark.parametrize("law", [{"dist": "pareto", "shape": 1.2}, stats.lognorm(1), "uniform"])
@pytest.mark.parametrize("retrial_rate", [1e-3, 1.0, 1e4])
def test_the_embedded_chain_of_one_server_is_the_closed_form(law, retrial_rate):
    model = weibull_queue(1, retrial_rate, 2.0).with_values({"interarrival": law})
    gaps = single_queue.InterarrivalTimes(model.interarrival)
    closed = single_queue.one_server(gaps, 1.0, 2.0, retrial_rate)
    assert single_queue.embedded(model, gaps, 1.0) == pytest.approx(closed, rel=1e-9)


@pytest.mark.parametrize(("servers", "room"), [(3, 2), (1, 30), (40, 0)])
def test_the_embedded_chain_against_the_matrix_exponential(servers, room):
    model = weibull_queue(1, 0.4, 1.3 / servers, servers=servers, waiting_room=room)
    poisson = single_queue.embedded(model, single_queue.InterarrivalTimes(None), 1.0)
    assert poisson == pytest.approx(
        single_queue.erlang(
            model, single_queue.QueueRates(1.0, model.service_rate, model.retrial_rate)
        ),
        rel=1e-9,
    )
    size = servers + room + 1
    rates = (
        0.4 * np.eye(size, k=1)
        + np.diag(np.minimum(np.arange(1, size), servers), -1) * 1.3 / servers
    )
    moves = linalg.expm(rates - np.diag(rates.sum(axis=1)))[
        np.minimum(np.arange(1, size + 1), size - 1)
    ]
    clockwork = single_queue.embedded(
        model, single_queue.InterarrivalTimes(fq.Distribution(dist="deterministic")), 1.0
    )
    assert clockwork.blocked == pytest.approx(stationary(moves)[-1], rel=1e-8)


@pytest.mark.parametrize(
    ("law", "nbu"),
    [
        ("deterministic", True),
        ({"dist": "gamma", "cv": 0.5}, True),
        ({"dist": "empirical", "samples": [2, 3, 3.5]}, True),
        (stats.weibull_min(c=2), True),
        (stats.gamma(0.5), False),
        ({"dist": "empirical", "samples": [1, 1, 1, 9]}, False),
        ({"dist": "pareto", "shape": 4}, False),
        ({"dist": "lognormal", "cv": 0.2}, False),
    ],
)
def test_the_nbu_condition_is_applied_to_nbu_input_only(law, nbu):
    model = weibull_queue(1, 2.0, 3.0).with_values({"interarrival": law})
    if nbu:
        bound, exact = fq.stability(model, "nbu"), fq.stability(model)
        assert bound.max_arrival_rate < exact.max_arrival_rate
        assert bound.nbu_bound > exact.saturated_loss
    else:
        with pytest.raises(fq.InputError, match="new better than used"):
            fq.stability(model, "nbu")


def saturated_output(services=400_000):
    """Of a server that takes 0.5, with Weibull(3) arrivals and an endless orbit of rate 1.

    Drawn service by service. The standard error is under 0.001.
    """
    random = np.random.default_rng(1)
    arrivals = iter(random.weibull(3, 2 * services).cumsum().tolist())
    clock, arrival = 0.0, 0.0
    for retrial in random.exponential(1, services).tolist():
        while arrival <= clock:
            arrival = next(arrivals)
        clock = min(arrival, clock + retrial) + 0.5
    return services / clock


@pytest.mark.needs_jit
def test_a_failed_sufficient_condition_leaves_it_to_simulation():
    assert fq.stability(weibull_queue(3, 1, 4, service="deterministic")).basis == "sufficient"
    model = weibull_queue(3, 1, 2, service="deterministic")
    bound, found = fq.stability(model, "nbu"), fq.stability(model, seed=1, precision=0.02)
    assert (bound.verdict, json.dumps(bound.to_dict()["stable"])) == ("undecided", "null")
    assert (found.verdict, found.basis) == ("stable", "statistical")
    assert model.arrival_rate + found.drain_rate == pytest.approx(saturated_output(), abs=0.005)
    assert_near(found.intervals["renewed_utilization"], bound.renewed_utilization, 0.01)


@pytest.mark.needs_jit
def test_a_simulation_at_the_limit_is_undecided():
    model = weibull_queue(2, 2.0, 1.0, servers=2, waiting_room=1)
    model = model.with_values({"arrival_rate": fq.stability(model).max_arrival_rate})
    found = fq.stability(model, "simulation", customers=200_000, precision=0.02, seed=1)
    assert found.verdict == "undecided"
    assert_near(found.intervals["saturated_loss"], fq.stability(model).saturated_loss, 0.01)


@pytest.mark.needs_jit
@pytest.mark.parametrize("policy", ["constant", "classical"])
@pytest.mark.parametrize("seed", [1, 2, 5])
def test_the_simulated_limit_of_a_network_is_the_exact_one(seed, policy):
    model = chain_sized_network(seed, policy, 0.9)
    exact, found = (
        fq.stability(model, "exact"),
        fq.stability(model, "simulation", seed=1, precision=0.01),
    )
    limit = found.intervals["max_arrival_rate"]
    assert found.stable
    assert limit.low < exact.max_arrival_rate < limit.high < 1.021 * limit.low
    assert_near(found.intervals["drain_rate"], exact.drain_rate, 0.2)
    assert found.decomposition_limit == pytest.approx(
        fq.stability(model, "decomposition").max_arrival_rate
    )


@pytest.mark.needs_jit
def test_the_simulated_limit_of_two_classes():
    kinds = [fq.CustomerClass(arrival_rate=r, entry=e) for r, e in [(0.6, [1, 0]), (0.3, [0, 1])]]
    nodes = [fq.Node(buffer=2, service_rates=[1.0])] * 2
    shared = [
        fq.CustomerClass(arrival_rate=rate, routing=[[p]]) for rate, p in [(0.3, 0), (0.1, 0.75)]
    ]
    orbit = fq.Orbit(rate=1.0)
    for model, limit in [
        (fq.Network(nodes=nodes[:1], classes=shared, orbit=orbit), 0.4 / 0.7),
        (fq.Network(nodes=nodes, classes=kinds, orbit=orbit), 1.5),
    ]:
        found = fq.stability(model, "simulation", precision=0.02, seed=1)
        assert found.max_arrival_rate == pytest.approx(limit, rel=0.03)


def test_simulate_refuses_at_once_what_an_exact_criterion_does():
    for model in (
        weibull_queue(4, 1, 1.5),
        fq.example("tandem").with_values({"arrival_rate": 2.42}),
    ):
        with pytest.raises(fq.OverloadError, match="exact limit"):
            fq.simulate(model)


def test_options_of_simulation_are_refused_by_other_methods():
    with pytest.raises(fq.InputError, match="seed is an option"):
        fq.stability(weibull_queue(4, 1, 5), "exact", seed=1)


@pytest.mark.needs_jit
def test_a_heavy_tail_cannot_hide_an_overload():
    service = {"dist": "pareto", "shape": 1.05}
    model = weibull_queue(1, 10, 1 / 1.2, waiting_room=2, service=service)
    assert fq.stability(model, seed=1, customers=1e5, precision=0.2).verdict == "unstable"
