import numpy as np
import pytest

import fastqn as fq
from fastqn.kernels.linear_algebra.flow_balance import DENSE_UP_TO
from tests.reference import classes as reference
from tests.reference.classes import random_classes
from tests.reference.expected import expected
from tests.reference.networks import random_network
from tests.reference.statistics import assert_near

POLICIES = ["lost", "classical", "constant"]


def crossing(rate, buffer=6):
    """Two classes through the same two nodes in opposite orders."""
    return fq.Network(
        nodes=[fq.Node(buffer=buffer, service_rates=[1.0], count=2)],
        orbit=fq.Orbit(rate=1.0),
        classes=[
            fq.CustomerClass(arrival_rate=rate / 2, entry=[1, 0], routing=[[0, 1], [0, 0]]),
            fq.CustomerClass(arrival_rate=rate / 2, entry=[0, 1], routing=[[0, 0], [1, 0]]),
        ],
    )


@pytest.mark.needs_jit
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(8))
def test_the_solution_matches_substitution_on_the_flows(seed, policy):
    model = random_classes(seed, policy=policy, load=0.6)
    found = fq.solve(model)
    for path, value in reference.solve(model).items():
        np.testing.assert_allclose(found[path], value, rtol=1e-9, atol=1e-300, err_msg=path)


@pytest.mark.needs_jit
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("size", [2, 5, 12, DENSE_UP_TO + 4])
def test_flows_balance_close_to_the_limit(size, policy):
    model = random_classes(size, size=size, buffers=(1, 30), policy=policy, load=0.9999)
    offered = fq.solve(model).class_nodes.offered_rate
    np.testing.assert_allclose(reference.step(model, offered)[0], offered, rtol=1e-9)


@pytest.mark.needs_jit
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(5))
def test_identical_classes_are_one_class(seed, policy):
    model = random_network(seed, policy=policy, load=0.99)
    alike = {"entry": model.entry, "routing": model.routing}
    classes = [{"arrival_rate": share * model.arrival_rate, **alike} for share in (0.3, 0.7)]
    parted = fq.Network(nodes=model.nodes, orbit=model.orbit, classes=classes)
    whole, found = (
        fq.solve(model),
        fq.solve(parted, check_uniqueness=True, history=True),
    )
    assert found.convergence.unique
    np.testing.assert_allclose(found.convergence.history[-1], whole.nodes.offered_rate, rtol=1e-8)
    np.testing.assert_allclose(found.classes.delivered_time, whole.delivered_time, rtol=1e-8)
    np.testing.assert_allclose(found.queues.mean_time, whole.queues.mean_time, rtol=1e-8)
    one, several = fq.stability(model, "decomposition"), fq.stability(parted)
    assert several.max_arrival_rate == pytest.approx(one.max_arrival_rate, rel=1e-9)
    assert several.recovery_rate == several.max_arrival_rate
    if model.orbit:
        np.testing.assert_allclose(several.nodes.elasticity, one.nodes.elasticity, atol=1e-4)


@pytest.mark.needs_jit
@pytest.mark.parametrize("tails", [False, True], ids=["uniformised", "events"])
def test_a_single_node_is_exact(cases, tails):
    # With one node the classes merge into one Poisson stream, so the product form holds.
    model = fq.load(cases / "classes-one-node.toml")
    found, simulated = (
        fq.solve(model),
        fq.simulate(model, customers=2_000_000, seed=1, tails=tails),
    )
    for path, truth in expected("classes-one-node.toml", "simulate").items():
        np.testing.assert_allclose(found[path], truth, rtol=1e-12, err_msg=path)
    for level in ("classes", "class_nodes"):
        for name, truth in getattr(found, level)._measures().items():
            assert_near(simulated[f"{level}.{name}"], truth, 0.03, name)


@pytest.mark.needs_jit
@pytest.mark.parametrize("orbit", [None, fq.Orbit(rate=1.0)])
def test_large_buffers_give_kellys_network(orbit):
    model = random_classes(4, size=4, buffers=(4000, 4001))
    model = model.with_values({"nodes.servers": 1, "orbit": orbit})
    visits = [np.linalg.solve(np.eye(4) - kind.routing.T, kind.entry) for kind in model.classes]
    work = np.array(
        [
            np.concatenate(
                [
                    own[at] * np.divide(kind.split[at], node.service_rates)
                    for at, node in enumerate(model.nodes)
                ]
            )
            for kind, own in zip(model.classes, visits, strict=True)
        ]
    )
    load = model._flat.traffic.arrival_rate @ work
    model = model.with_values({"arrival_rate": 0.8 * model._total_rate / load.max()})
    truth = work @ (1 / (1 - 0.8 * load / load.max()))
    np.testing.assert_allclose(fq.solve(model).classes.sojourn_time, truth, rtol=1e-11)
    assert_near(fq.simulate(model, seed=2).classes.delivered_time, truth, 0.05)


@pytest.mark.needs_jit
def test_a_customer_keeps_its_class_in_orbit():
    # Each class has its own single place, so each is a classical M/M/1 retrial queue.
    classes = [{"arrival_rate": 0.3, "entry": [1, 0]}, {"arrival_rate": 0.6, "entry": [0, 1]}]
    nodes = [fq.Node(buffer=1, service_rates=[1.0], count=2)]
    model = fq.Network(nodes=nodes, classes=classes, orbit=fq.Orbit(rate=0.5))
    load = np.array([0.3, 0.6])
    truth = 1 + load / (1 - load) * (1 + 1 / 0.5)
    simulated, solved = fq.simulate(model, seed=3), fq.solve(model)
    assert_near(simulated.classes.sojourn_time, truth, 0.03)
    assert fq.stability(model).max_arrival_rate == pytest.approx(1.5, rel=1e-9)
    assert fq.stability(model).bottlenecks == ("1",)
    for name in solved.class_nodes._measures():
        assert (
            solved[f"class_nodes.{name}"][0, 1] == simulated[f"class_nodes.{name}"].high[0, 1] == 0
        )


@pytest.mark.needs_jit
def test_crossing_classes_peak_and_collapse():
    # By symmetry each node is an M/M/1/6 queue offered x; a class then sustains x π² / (1 + π).
    offered = np.linspace(0.5, 2.0, 300_000)
    admitted = (1 - offered**6) / (1 - offered**7)
    found = fq.stability(crossing(0.5))
    assert found.max_arrival_rate == pytest.approx(2 * max(offered * admitted**2 / (1 + admitted)))
    assert found.recovery_rate < 1e-9
    assert found.stable
    solved = fq.solve(crossing(0.5), check_uniqueness=True)
    assert solved.nodes.offered_rate[0] < 0.6
    assert solved.convergence.unique is False
    assert {"metastable", "not-unique"} <= {warning.kind for warning in solved.warnings}
    assert fq.simulate(crossing(0.2), customers=10_000, seed=1).warnings[0].startswith("metastable")
    with pytest.raises(fq.OverloadError, match="total arrival_rate"):
        fq.solve(crossing(found.max_arrival_rate * 1.000001))


def rivals(first, second, *buffers):
    """Each class passes quickly through one pair of nodes, and then clogs the other pair."""

    def kind(rate, own, other):
        routing, split = np.zeros((4, 4)), np.tile([0.0, 1.0], (4, 1))
        routing[own[0], own[1]], routing[own[1], other], split[own] = 1, 0.5, [1, 0]
        entry = np.eye(4)[own[0]]
        return {"arrival_rate": rate, "entry": entry, "routing": routing, "split": split.tolist()}

    classes = [kind(first, [0, 1], [2, 3]), kind(second, [2, 3], [0, 1])]
    nodes = [fq.Node(buffer=each, service_rates=[1e3, 5.0]) for each in np.repeat(buffers, 2)]
    return fq.Network(nodes=nodes, classes=classes)


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    "values",
    [
        (73.7, 71.4, 6, 5),
        (78.8, 73.5, 7, 10),
        (86.8, 86.3, 10, 5),
        (28.2, 25.4, 6, 11),
        (85.4, 73.0, 4, 11),
    ],
)
def test_of_two_answers_the_one_from_an_empty_network_is_given(values):
    model, offered = rivals(*values), np.zeros((2, 4))
    for _ in range(400):
        offered += 0.25 * (reference.step(model, offered)[0] - offered)
    np.testing.assert_allclose(fq.solve(model).class_nodes.offered_rate, offered, rtol=1e-3)


@pytest.mark.parametrize("second", [40.0, 36.0, 30.0])
def test_classes_that_shut_each_other_out_have_two_answers(second):
    found = fq.solve(rivals(40.0, second, 8, 8), check_uniqueness=True)
    assert found.convergence.unique is False
    assert found.warnings[0].startswith("not unique")
    if second < 40:
        # The heavier class wins; the balanced answer between the two is unstable.
        assert found.classes.loss_probability[1] > 0.9
        assert found.nodes.blocking[0] < 0.05


def test_substitution_is_for_one_class(cases, symmetric):
    with pytest.raises(fq.InputError, match="one class only"):
        fq.solve(fq.load(cases / "classes-loss.toml"), algorithm="substitution")
    only = fq.CustomerClass(name="all", arrival_rate=3.6, routing=symmetric.routing)
    model = fq.Network(nodes=symmetric.nodes, orbit=symmetric.orbit, classes=[only])
    found = fq.solve(model, algorithm="substitution", check_uniqueness=True)
    assert found.classes.sojourn_time == pytest.approx([expected("symmetric.toml")["sojourn_time"]])
    assert found.convergence.unique
