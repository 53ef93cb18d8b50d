import mpmath
import numpy as np
import pytest

import fastqn as fq
from tests.reference import chain


def queue(policy, rate, servers=2, buffer=4, stays=0.0, load=0.6):
    node = fq.Node(buffer=buffer, servers=servers, service_rates=[1.0])
    model = fq.Network(
        nodes=[node], arrival_rate=1, routing=[[stays]], orbit={"rate": rate, "policy": policy}
    )
    return model.with_values({"arrival_rate": load * fq.stability(model).max_arrival_rate})


@pytest.mark.parametrize("policy", ["classical", "constant"])
@pytest.mark.parametrize(("rate", "stays"), [(0.3, 0.0), (40.0, 0.0), (1.0, 0.7)])
def test_it_matches_the_chain_written_out(policy, rate, stays):
    found = fq.solve(model := queue(policy, rate, stays=stays), "exact")
    for path, truth in chain.solve(model).items():
        np.testing.assert_allclose(found[path], truth, rtol=1e-7, atol=1e-12, err_msg=path)


@pytest.mark.needs_jit
@pytest.mark.parametrize("rate", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("load", [1e-6, 0.5, 0.99])
def test_one_server_has_its_closed_form_at_any_retrial_rate(rate, load):
    found = fq.solve(queue("classical", rate, 1, 1, load=load), "exact")
    assert found.orbit_size == pytest.approx(load**2 * (1 + 1 / rate) / (1 - load), rel=1e-8)


@pytest.mark.needs_jit
@pytest.mark.parametrize("policy", ["classical", "constant"])
@pytest.mark.parametrize("arrival_rate", [500, 900])
def test_instant_retrials_make_a_thousand_servers_an_erlang_delay_system(policy, arrival_rate):
    rates = {"arrival_rate": arrival_rate, "service_rate": 1, "retrial_rate": 1e12}
    found = fq.solve(fq.RetrialQueue(**rates, servers=1000, policy=policy), "exact")
    terms = [mpmath.mpf(arrival_rate) ** n / mpmath.factorial(n) for n in range(1001)]
    waiting = terms[-1] / (1 - (load := arrival_rate / 1000))
    truth = waiting / (sum(terms[:-1]) + waiting) * load / (1 - load)
    assert found.orbit_size == pytest.approx(float(truth), rel=1e-6)


@pytest.mark.needs_jit
def test_blocking_too_rare_for_floating_point_is_zero():
    found = fq.solve(queue("classical", 1.0, 2000, 2000, load=0.05), "exact")
    assert (found.orbit_size, found.sojourn_time) == (0, pytest.approx(1))
