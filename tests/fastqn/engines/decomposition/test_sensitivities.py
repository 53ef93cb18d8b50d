import numpy as np
import pytest

import fastqn as fq
from fastqn.kernels.outcomes import SYSTEM_NAMES
from tests.reference.networks import chain_sized_network


def assert_matches_differences(model, measures):
    found = {measure: fq.sensitivities(model, measure) for measure in measures}
    flat, first = model._flat, found[measures[0]]
    checks = [("arrival_rate", model._total_rate, lambda s: s.arrival_rate)]
    if model.orbit:
        checks.append(("orbit.rate", model.orbit.rate, lambda s: s.orbit_rate))
    for at, kind in enumerate(model.classes or ()):
        checks.append(
            (
                f"classes.{at}.arrival_rate",
                kind.arrival_rate,
                lambda s, at=at: s.classes.derivative[at],
            )
        )
    for at, (node, queue) in list(
        enumerate(zip(first.queues.node, first.queues.queue, strict=True))
    )[:8]:
        path, rate = f"nodes.{node}.service_rates.{queue}", flat.nodes.service_rate[at]
        checks.append((path, rate, lambda s, at=at: s.queues.derivative[at]))
    for path, rate, derivative in checks:
        low, high = (
            fq.solve(model.with_values({path: rate * f}), tolerance=1e-13)
            for f in (1 - 1e-5, 1 + 1e-5)
        )
        for measure in measures:
            slope = (high[measure] - low[measure]) / (2e-5 * rate)
            assert derivative(found[measure]) == pytest.approx(slope, rel=1e-5, abs=1e-7), (
                path,
                measure,
            )


@pytest.mark.parametrize("policy", [None, "classical", "constant"])
@pytest.mark.parametrize("seed", range(6))
def test_against_finite_differences(seed, policy):
    assert_matches_differences(chain_sized_network(seed, policy, 0.5), SYSTEM_NAMES)


@pytest.mark.needs_jit
@pytest.mark.parametrize("name", ["classes-loss", "classes-retrial"])
def test_several_classes(cases, name):
    measures = [measure for measure in SYSTEM_NAMES if measure != "delivered_time"]
    assert_matches_differences(fq.load(cases / f"{name}.toml"), measures)


@pytest.mark.needs_jit
def test_a_large_sparse_network_with_pools():
    rates = np.random.default_rng(1).uniform(0.5, 2, (150, 2))
    nodes, routing = (
        fq.NodeArray(buffer=12, service_rates=rates, servers=[1, 3]),
        fq.Topology(topology="random", exit=0.5, degree=3),
    )
    model = fq.Network(nodes=nodes, arrival_rate=120, routing=routing, orbit=fq.Orbit(rate=1))
    assert_matches_differences(model, ["sojourn_time"])


def test_a_tiny_loss_keeps_its_digits():
    found = fq.sensitivities(
        fq.Network(nodes=[fq.Node(buffer=100, service_rates=[10])], arrival_rate=1),
        "loss_probability",
    )
    assert found.queues.elasticity[0] == pytest.approx(-100 + 1 / 9)
    assert found.arrival_rate / found.value == pytest.approx(100 - 1 / 9)


def test_the_command_ranks_the_slow_node_first(cli, tmp_path):
    fq.save(fq.example("ring").with_values({"nodes.3.service_rates": 0.7}), tmp_path / "ring.toml")
    lines = cli("sensitivities", tmp_path / "ring.toml").out.splitlines()
    assert lines[lines.index("Where added capacity helps most") + 3].split()[0] == "switch-3"
