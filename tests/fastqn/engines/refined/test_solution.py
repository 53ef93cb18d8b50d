import numpy as np
import pytest

import fastqn as fq
from tests.reference import builders
from tests.reference.networks import chain_sized_network


@pytest.fixture
def always_the_chain():
    with builders.always_the_chain():
        yield


@pytest.mark.needs_jit
@pytest.mark.parametrize("policy", ["classical", "constant"])
@pytest.mark.parametrize("share", [1e-3, 0.5, 0.95])
def test_one_queue_is_its_own_chain_of_two_numbers(always_the_chain, policy, share):
    node, orbit = fq.Node(buffer=5, service_rates=[1], servers=2), fq.Orbit(rate=0.7, policy=policy)
    model = fq.Network(nodes=[node], arrival_rate=1, routing=[[0.6]], orbit=orbit)
    model = model.with_values(
        {"arrival_rate": share * fq.stability(model, "exact").max_arrival_rate}
    )
    found, exact = fq.solve(model, "refined"), fq.solve(model, "exact")
    assert found.convergence.algorithm == "chain of two numbers"
    for path in ("sojourn_time", "orbit_size", "nodes.blocking", "services_per_customer"):
        np.testing.assert_allclose(found[path], exact[path], rtol=0.01, atol=1e-12, err_msg=path)


@pytest.mark.needs_jit
@pytest.mark.parametrize("seed", [2, 4, 8, 10, 14])
def test_the_chain_is_near_the_truth_and_its_flows_balance(always_the_chain, seed):
    model = chain_sized_network(seed, "classical", 0.8)
    found = fq.solve(model, "refined")
    assert found.sojourn_time == pytest.approx(fq.solve(model, "exact").sojourn_time, rel=0.05)
    assert found.throughput == pytest.approx(model.arrival_rate, rel=1e-9)


@pytest.mark.needs_jit
@pytest.mark.parametrize(("name", "rate"), [("symmetric", 4.3), ("ring", 5.1)])
def test_the_papers_networks_under_congestion(name, rate):
    model = fq.example(name).with_values({"arrival_rate": rate})
    truth = fq.simulate(model, customers=1e8, seed=1, n_jobs=2).sojourn_time.mean
    assert fq.solve(model).sojourn_time < 0.9 * truth
    assert fq.solve(model, "refined").sojourn_time == pytest.approx(truth, rel=0.04)


def test_a_small_network_is_solved_exactly():
    model = fq.example("tandem").with_values({"arrival_rate": 2.3})
    assert fq.solve(model, "refined").sojourn_time == pytest.approx(
        fq.solve(model, "exact").sojourn_time
    )


@pytest.mark.needs_jit
def test_a_large_network_falls_back_and_says_so(symmetric):
    model = symmetric.with_values(
        {"routing": {"topology": "ring", "exit": 0.5}, "nodes.count": 5000, "arrival_rate": 4300}
    )
    found = fq.solve(model, "refined")
    assert found.sojourn_time == pytest.approx(fq.solve(model).sojourn_time)
    assert found.convergence.algorithm == "decomposition without self-loops"
    assert "sojourn_time" in found.warnings[0].measures


def test_what_it_does_not_cover_is_refused(symmetric):
    with pytest.raises(fq.InputError, match="one class and an orbit"):
        fq.solve(symmetric.with_values({"orbit": None}), "refined")
    with pytest.raises(fq.OverloadError):
        fq.solve(symmetric.with_values({"arrival_rate": 4.6}), "refined")


@pytest.mark.needs_jit
@pytest.mark.parametrize(("rate", "second"), [(1e-3, 1000.0), (1000.0, 1.0)])
def test_a_node_that_never_blocks_behind_a_retrial_queue(rate, second):
    model = fq.Tandem(
        arrival_rate=0.4, service_rates=[1, second], servers=[1, 300], orbit={"rate": rate}
    )
    found, truth = fq.solve(model, "refined"), 1 + 0.4 * (1 + 1 / rate) / 0.6 + 1 / second
    assert found.sojourn_time == pytest.approx(truth, rel=0.08)


def test_nodes_that_nobody_visits_change_nothing(always_the_chain):
    node = fq.Node(buffer=8, service_rates=[1, 1.5, 2])
    alone = fq.Network(nodes=[node], arrival_rate=2.4, orbit={"rate": 1})
    crowd = alone.with_values({"nodes.count": 30, "entry": np.eye(30)[0]})
    times = [fq.solve(model, "refined").sojourn_time for model in (alone, crowd)]
    assert times[1] == pytest.approx(times[0], rel=5e-3)


@pytest.mark.needs_jit
@pytest.mark.parametrize("rate", [1e-3, 5.0, 1e3])
@pytest.mark.parametrize(("servers", "load"), [(100, 0.78), (600, 0.83), (600, 0.94)])
def test_a_large_pool_in_a_network_is_right_or_warns(servers, load, rate):
    # A second stage that never blocks adds only its own service time to the exact single queue.
    queue = fq.RetrialQueue(
        arrival_rate=load * servers,
        service_rate=1,
        servers=servers,
        retrial_rate=rate,
        policy="classical",
    )
    model = fq.Tandem(
        arrival_rate=queue.arrival_rate,
        service_rates=[1, 1e6],
        servers=[servers, 8],
        orbit={"rate": rate},
    )
    truth, found = fq.solve(queue, "exact"), fq.solve(model, "refined")
    assert fq.solve(queue, "refined").orbit_size == pytest.approx(truth.orbit_size, rel=2e-3)
    assert not (found.warnings and rate < 0.01)
    if not found.warnings:
        assert found.sojourn_time == pytest.approx(truth.sojourn_time, rel=0.05)
        errors = [abs(each.orbit_size / truth.orbit_size - 1) for each in (found, fq.solve(model))]
        assert errors[0] <= min(errors[1] + 1e-6, 0.25)
