import math

import numpy as np
import pytest

import fastqn as fq
from fastqn._engines.exact import distributions, passage, steady_state
from tests.reference import chain, sharing
from tests.reference.coverage import classical_queue
from tests.reference.networks import chain_sized_network
from tests.reference.statistics import assert_near


@pytest.mark.needs_jit
@pytest.mark.parametrize("policy", [None, "constant", "classical"])
@pytest.mark.parametrize("seed", range(9))
def test_against_the_chain_written_out(seed, policy):
    model = chain_sized_network(seed, policy, 0.5)
    found = fq.solve(model, "exact")
    for path, truth in chain.solve(model, largest_orbit=70).items():
        np.testing.assert_allclose(found[path], truth, rtol=1e-8, err_msg=path)
    chances = found.node_distribution(0)
    assert chances @ np.arange(chances.size) == pytest.approx(found.nodes.mean_number[0])
    assert found.queue_distribution(0, 0) @ np.arange(chances.size) == pytest.approx(
        found.queues.mean_number[0]
    )


@pytest.mark.needs_jit
@pytest.mark.parametrize("seed", range(6))
def test_delivered_time_agrees_with_simulation(seed, monkeypatch):
    model = chain_sized_network(seed, None, 1.0)
    found = fq.solve(model, "exact")
    assert_near(fq.simulate(model, seed=1).delivered_time, found.delivered_time, 0.01)
    monkeypatch.setattr(passage.Passage, "_factor_work", math.inf)
    for cycles in 30, 1:
        monkeypatch.setattr(passage, "_FIRST_CYCLES", cycles)
        iterated = fq.solve(model, "exact").delivered_time
        assert iterated == pytest.approx(found.delivered_time, rel=1e-9)


@pytest.mark.needs_jit
@pytest.mark.parametrize(("load", "rate"), [(1e-9, 1.0), (0.3, 1e-3), (0.95, 0.5), (0.99, 1e4)])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-10])
def test_a_classical_orbit_is_cut_to_the_stated_error(load, rate, tolerance):
    model, truth, _ = classical_queue(load, rate)
    found = fq.solve(model, "exact", tolerance=tolerance)
    assert found.convergence.error <= tolerance
    assert found.orbit_size == pytest.approx(truth["orbit_size"], rel=tolerance, abs=0)


@pytest.mark.needs_jit
@pytest.mark.parametrize("share", [1e-3, 0.6, 0.95])
@pytest.mark.parametrize("seed", range(6))
def test_iteration_agrees_with_elimination(seed, share, monkeypatch):
    model = chain_sized_network(seed, "classical", share)
    if seed < 2:
        model = fq.Tandem(arrival_rate=share, service_rates=[7.0] * 7, orbit={"rate": 9.0**-seed})
    answers = []
    for fewest in (0, math.inf):
        monkeypatch.setattr(steady_state, "_RELAXED_FROM", fewest)
        answers.append(fq.solve(model, "exact"))
    for path in ("orbit_size", "nodes.blocking", "queues.mean_number"):
        np.testing.assert_allclose(answers[0][path], answers[1][path], rtol=3e-10, err_msg=path)


@pytest.mark.parametrize("share", [1e-6, 0.5, 0.99999])
def test_a_constant_orbit_against_fayolles_formula(share):
    limit = math.sqrt(3) - 1
    rate = share * limit
    model = fq.RetrialQueue(arrival_rate=rate, service_rate=1, retrial_rate=2)
    truth = rate**2 * (rate + 1 + 2) / (2 - rate * (rate + 2))
    assert fq.solve(model, "exact").orbit_size == pytest.approx(truth, rel=1e-9, abs=0)


@pytest.mark.needs_jit
@pytest.mark.parametrize("policy", ["constant", "classical"])
@pytest.mark.parametrize("seed", [1, 2, 4])
def test_the_orbit_grows_without_bound_at_the_exact_limit(seed, policy):
    near, nearer = (fq.solve(chain_sized_network(seed, policy, s), "exact") for s in (0.98, 0.99))
    assert nearer.orbit_size == pytest.approx(2 * near.orbit_size, rel=0.05)
    with pytest.raises(fq.OverloadError, match="exact limit") as raised:
        fq.solve(over := chain_sized_network(seed, policy, 1.001), "exact")
    assert raised.value.max_arrival_rate == pytest.approx(over.arrival_rate / 1.001)


@pytest.mark.parametrize("rate", [0.1, 1.0, 50.0])
def test_tiny_probabilities_keep_their_digits(rate):
    node = fq.Node(buffer=60, service_rates=[1.0, 0.5])
    model = fq.Network(nodes=[node], arrival_rate=rate)
    exact, product_form = fq.solve(model, "exact"), fq.solve(model)
    np.testing.assert_allclose(exact.node_distribution(0), product_form.node_distribution(0), 1e-9)


@pytest.mark.parametrize("policy", ["constant", "classical"])
@pytest.mark.parametrize("seed", [1, 2])
def test_an_orbit_that_nobody_joins_is_no_orbit(seed, policy):
    model = chain_sized_network(seed, policy, 0.9)
    found, lost = (
        fq.solve(model.with_values(values), "exact")
        for values in ({"orbit.persistence": 0}, {"orbit": None})
    )
    for path in "delivered_time", "loss_probability", "orbit_size", "queues.mean_number":
        np.testing.assert_allclose(found[path], lost[path], rtol=1e-12, err_msg=path)


@pytest.mark.needs_jit
@pytest.mark.parametrize("seed", range(6))
def test_giving_up_and_sharing_against_the_chain_written_out(seed):
    model = sharing.random_network(seed, dynamic=seed % 2)
    values = {"nodes.abandonment_rate": 0.7} | ({"orbit.persistence": 0.4} if model.orbit else {})
    found = fq.solve(model := model.with_values(values), "exact")
    for path, truth in list(sharing.solve_chain(model).items())[:4]:
        np.testing.assert_allclose(found[path], truth, rtol=1e-7, atol=1e-14, err_msg=path)


@pytest.mark.parametrize("policy", [None, "constant", "classical"])
def test_a_target_wait_only_adds_its_measure(policy):
    model = chain_sized_network(1, policy, 0.8)
    plain, found = (
        fq.solve(model.with_values({"nodes.target_wait": t}), "exact") for t in (None, 0)
    )
    assert found.convergence.algorithm == plain.convergence.algorithm
    assert found.warnings == plain.warnings
    for path in "delivered_time", "nodes.waiting_time", "nodes.blocking":
        np.testing.assert_allclose(found[path], plain[path], rtol=1e-12, err_msg=path)
    assert np.all((found.nodes.service_level > 1 - 1e-12) == (plain.nodes.waiting_time == 0))


def test_a_tagged_chain_that_is_too_large_is_left_out(monkeypatch):
    monkeypatch.setattr(distributions, "_MOST_STATES", 0)
    found = fq.solve(fq.example("tandem").with_values({"orbit": None}), "exact")
    assert math.isnan(found.delivered_time)
    assert [list(each.measures) for each in found.warnings] == [["delivered_time"]]


@pytest.mark.parametrize("fast", [30.0, 300.0])
def test_tiny_probabilities_keep_their_digits_beside_a_constant_orbit(fast):
    nodes = [fq.Node(buffer=8, service_rates=[fast]), fq.Node(buffer=1, service_rates=[1.0])]
    model = fq.Network(
        nodes=nodes,
        arrival_rate=0.3,
        entry=[1, 0],
        routing=[[0, 1], [0, 0]],
        orbit={"rate": 2, "policy": "constant"},
    )
    swept = fq.sweep(model, {"arrival_rate": [0.3]}, method="exact", measures=["nodes.blocking"])
    found = fq.solve(model, "exact").nodes.blocking
    assert 0 < found[0] < 1e-9
    np.testing.assert_allclose(found, np.ravel(swept["nodes.blocking"]), rtol=1e-9)


def test_nodes_that_nobody_visits_add_no_states():
    nodes = [fq.Node(buffer=2, service_rates=[1]), fq.Node(buffer=10**6, service_rates=[2, 2])]
    found = fq.solve(fq.Network(nodes=nodes, arrival_rate=1, entry=[1, 0]), "exact")
    assert found.loss_probability == pytest.approx(1 / 3)
    assert found.nodes.mean_time[1] == 0.5


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        # Each of five nodes holds up to N customers in two queues, in C(N + 2, 2) ways.
        (
            "symmetric",
            {},
            f"{math.comb(12, 2) ** 5:,} states, and the exact method takes 4,000,000",
        ),
        ("symmetric", {"orbit": None, "nodes.buffer": 5}, f"{math.comb(7, 2) ** 5:,} states"),
        ("crossing", {}, "states"),
        ("tandem", {"service": "deterministic"}, "service is not of phase type"),
    ],
)
def test_what_is_out_of_reach_is_refused(name, values, message):
    with pytest.raises(fq.InputError, match=f"{message}.*use simulate"):
        fq.solve(fq.example(name).with_values(values), "exact")
