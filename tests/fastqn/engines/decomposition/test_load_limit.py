import math
import pickle

import numpy as np
import pytest

import fastqn as fq
from tests.reference import decomposition as reference
from tests.reference.networks import random_network, written_out


def test_the_true_limit_lies_below_the_papers_throughput():
    found = fq.stability(fq.example("overflow"))
    # The limit solves x³ = x² + x + 1.
    assert np.polyval([1, -1, -1, -1], found.max_arrival_rate) == pytest.approx(0, abs=1e-13)
    assert found.max_throughput == pytest.approx(2)
    assert list(found.nodes.saturated) == [False, True]
    assert (found.stable, found.basis) == (True, "exact")


@pytest.mark.needs_jit
@pytest.mark.parametrize("seed", range(12))
def test_the_papers_iteration_diverges_just_above_the_limit_and_not_below(seed):
    for load, bounded in ((0.97, True), (1.03, False)):
        net = written_out(
            random_network(seed, size=3, buffers=(1, 6), policy="classical", load=load)
        )
        offered = np.zeros(3)
        for _ in range(3000):
            before, offered = offered, reference.substitution_step(net, offered)
        # Each step adds what arrives less what leaves, which tends to 0 or to about 3%.
        assert ((offered - before).sum() < 0.015 * net.arrival_rate) == bounded


@pytest.mark.parametrize("seed", range(8))
def test_max_throughput_is_the_output_under_a_flood(seed):
    model = random_network(seed, policy="lost")
    flooded = fq.solve(model.with_values({"arrival_rate": 1e13})).throughput
    found = fq.stability(model)
    assert found.max_throughput == pytest.approx(flooded, rel=1e-9)
    assert (found.stable, found.max_arrival_rate) == (True, math.inf)


def test_a_constant_rate_orbit_sends_its_whole_rate_at_the_limit():
    node = fq.Node(buffer=1, service_rates=[2.0])
    model = fq.Network(nodes=[node], arrival_rate=0.1, orbit=fq.Orbit(rate=3.0, policy="constant"))
    limit = fq.stability(model).max_arrival_rate
    assert limit * (limit + 3.0) == pytest.approx(2.0 * 3.0, rel=1e-12)


@pytest.mark.parametrize("policy", ["classical", "constant"])
@pytest.mark.parametrize("seed", range(6))
def test_elasticities_match_finite_differences(seed, policy):
    model = random_network(seed, policy=policy)
    found = fq.stability(model, "decomposition")
    for position, node in enumerate(model.nodes):
        faster = {f"nodes.{position}.service_rates": np.multiply(node.service_rates, 1 + 1e-6)}
        limit = fq.stability(model.with_values(faster), "decomposition").max_arrival_rate
        gain = limit / found.max_arrival_rate - 1
        assert found.nodes.elasticity[position] == pytest.approx(gain / 1e-6, abs=1e-5)


@pytest.mark.parametrize("engine", [fq.solve, fq.simulate, fq.compare])
def test_an_overloaded_network_gives_its_limit_and_its_bottleneck(engine):
    model = fq.Network(
        nodes=[
            fq.Node(name="fast", buffer=5, service_rates=[9.0]),
            fq.Node(name="slow", buffer=5, service_rates=[1.0]),
        ],
        arrival_rate=1.3,
        entry=[1, 0],
        routing=[[0, 1], [0, 0]],
        orbit=fq.Orbit(rate=1.0),
    )
    # Saturated, the fast node offers 9 to an M/M/1/5 queue of rate 1.
    truth = 1 - 1 / sum(9**held for held in range(6))
    with pytest.raises(fq.OverloadError, match=rf"1\.3 is above .* {truth:.5f}") as raised:
        engine(model)
    assert engine is fq.simulate or '"slow"' in str(raised.value)
    found = fq.stability(model)
    assert (found.stable, found.bottlenecks) == (False, ("slow",))
    limit = pickle.loads(pickle.dumps(raised.value)).max_arrival_rate
    assert [limit, found.max_arrival_rate] == pytest.approx([truth] * 2, rel=1e-5)


def test_the_limit_itself_is_overloaded(symmetric):
    with pytest.raises(fq.OverloadError, match="is at this network's limit"):
        fq.solve(symmetric.with_values({"arrival_rate": 50 / 11}))
