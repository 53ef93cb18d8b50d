"""`optimize` on sharing policies, against trying every policy."""

import itertools

import numpy as np
import pytest

import fastqn as fq
from tests.reference.rare_models import gamma_arrivals, single_server_loss

PORTS = fq.Node(buffer=12, service_rates=[1.0, 1.0, 1.5], split=[0.55, 0.25, 0.2])
HOT = fq.Network(nodes=[PORTS], arrival_rate=3.0)


def lowest(model, path, candidates, measure="loss_probability", method=None):
    solved = (fq.solve(model.with_values({path: list(each)}), method) for each in candidates)
    return min(np.max(each[measure]) for each in solved)


@pytest.mark.parametrize("measure", ["loss_probability", "queues.blocking"])
def test_the_best_limits_are_found(measure):
    found = fq.optimize(HOT, "nodes.queue_limits", minimize=measure)
    best = lowest(HOT, "nodes.queue_limits", itertools.product(range(1, 13), repeat=3), measure)
    assert np.max(found.solution[measure]) == pytest.approx(best, rel=1e-3)
    assert found.model.nodes[0].queue_limits == tuple(found.values["nodes.queue_limits"])


def test_reservations_are_chosen_freely_or_out_of_a_total():
    every = [each for each in itertools.product(range(13), repeat=3) if sum(each) <= 12]
    for total in None, 5:
        found = fq.optimize(HOT, "nodes.reserved", total=total)
        best = lowest(HOT, "nodes.reserved", [each for each in every if total in (None, sum(each))])
        assert found.solution.loss_probability == pytest.approx(best, rel=1e-6)


def test_alpha_is_chosen_by_a_method_that_models_it():
    found = fq.optimize(HOT, "nodes.alpha", uniform=True)
    best = lowest(HOT, "nodes.alpha", [[2.0**k] * 3 for k in range(-4, 5)], method="exact")
    assert found.solution.route == "exact chain"
    assert found.solution.loss_probability <= best * (1 + 1e-9) < fq.solve(HOT).loss_probability


@pytest.mark.parametrize("policy", [{"nodes.reserved": 4}, {"nodes.alpha": 2}])
def test_the_least_buffer_meets_a_rare_loss(policy):
    model, target = HOT.with_values({"arrival_rate": 0.6, **policy}), {"loss_probability": 1e-9}
    size = fq.optimize(model, "nodes.buffer", target=target).values["nodes.buffer"]
    less, enough = (
        fq.solve(model.with_values({"nodes.buffer": n}), "exact") for n in (size - 1, size)
    )
    assert enough.loss_probability <= 1e-9 < less.loss_probability


def test_the_buffer_and_its_policy_are_chosen_together():
    target = {"queues.2.blocking": 1e-3, "loss_probability": 0.24}
    found = fq.optimize(HOT, ["nodes.buffer", "nodes.queue_limits"], target=target)
    smaller = HOT.with_values({"nodes.buffer": found.values["nodes.buffer"] - 1})
    assert found.solution["queues.2.blocking"] <= 1e-3
    with pytest.raises(fq.TargetError):
        fq.optimize(smaller, "nodes.queue_limits", target=target)


def test_several_buffers_keep_room_for_their_reservations():
    model = HOT.with_values(
        {"nodes.count": 2, "nodes.reserved": 3, "entry": [0.3, 0.7], "arrival_rate": 1}
    )
    assert (
        min(fq.optimize(model, "nodes.buffer", target={"loss_probability": 0.5}).values.values())
        == 9
    )
    assert min(fq.optimize(model, "nodes.buffer", total=20).values.values()) >= 9


@pytest.mark.needs_jit
@pytest.mark.usefixtures("no_exact_route")
def test_a_simulated_design_for_a_rare_loss_uses_splitting():
    node = fq.Node(buffer=12, service_rates=[1.0], service={"dist": "erlang", "shape": 2})
    model = fq.Network(nodes=[node], arrival_rate=0.4)
    losses = [single_server_loss(0.4, places, gamma_arrivals(0.4, 2)) for places in (14, 15)]
    target = {"loss_probability": np.sqrt(np.prod(losses))}
    found = fq.optimize(model, "nodes.buffer", target=target, method="auto")
    assert (found.values, found.solution.simulation.rare) == (
        {"nodes.buffer": 15},
        "loss_probability",
    )


def test_a_sweep_keeps_each_points_limits():
    found = fq.sweep(HOT, {"arrival_rate": [2, 3]}, task="optimize", vary="nodes.queue_limits")
    assert (
        found["queues.limit"][1].tolist()
        == fq.optimize(HOT, "nodes.queue_limits").values["nodes.queue_limits"]
    )


def test_a_total_cannot_be_divided_among_one_queue():
    model = fq.Network(nodes=[fq.Node(buffer=9, service_rates=[1, 1, 1])], arrival_rate=2)
    with pytest.raises(fq.InputError, match="total is divided among queues"):
        fq.optimize(model, "nodes.0.reserved.1", total=3)
