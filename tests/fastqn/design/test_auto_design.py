import numpy as np
import pytest
from scipy.optimize import brentq

import fastqn as fq
from fastqn._design import local_search, search


def pool(servers=100, buffer=120, **fields):
    return fq.Network(
        nodes=[fq.Node(buffer=buffer, service_rates=[1.0], servers=servers, **fields)],
        arrival_rate=0.9 * servers,
    )


def clockwork_loss(rate):
    """The loss probability of M/D/1/2."""
    return 1 - 1 / (rate + np.exp(-rate))


@pytest.mark.needs_jit
@pytest.mark.parametrize(("servers", "bound"), [(100, 1.02), (1000, 1.003)])
def test_a_target_that_fails_only_in_a_narrow_range_of_loads_is_found(servers, bound):
    model = pool(servers, servers + servers // 5)
    found = fq.optimize(model, "arrival_rate", target={"sojourn_time": bound})
    times = fq.sweep(model, {"arrival_rate": np.linspace(0.5, 1.5, 2001) * servers})
    assert times["sojourn_time"][[0, -1]].max() < bound
    first = times["arrival_rate"][np.argmax(times["sojourn_time"] > bound)]
    assert found.values["arrival_rate"] == pytest.approx(first, rel=1e-3)


def test_a_target_that_holds_only_in_a_narrow_range_is_found():
    found = search.best_rate(lambda rate: 0.99 + abs(np.log(rate / 3)), 1.0, largest=True)
    assert found == pytest.approx(3 * np.exp(0.01))


def test_a_design_that_turns_customers_away_says_so():
    found = fq.optimize(pool(10, 12), "nodes.servers", target={"sojourn_time": 1.5})
    assert found.values == {"nodes.servers": 1}
    assert [(each.kind, "loses 88.9%" in each) for each in found.warnings] == [("high-loss", True)]
    target = {"sojourn_time": 1.5, "loss_probability": 0.2}
    assert fq.optimize(pool(10, 12), "nodes.servers", target=target).warnings == ()


@pytest.mark.needs_jit
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.usefixtures("no_exact_route")
def test_a_simulated_load_truly_meets_its_target_and_is_nearly_the_largest(seed):
    model = pool(1, 2, service="deterministic")
    found = fq.optimize(
        model,
        "arrival_rate",
        target={"loss_probability": 0.1},
        method="auto",
        precision=0.02,
        seed=seed,
    )
    best = brentq(lambda rate: clockwork_loss(rate) - 0.1, 0.1, 2)
    assert 0.96 * best < found.values["arrival_rate"] < 1.002 * best
    assert found.solution.route == "simulation"
    assert found.solution.loss_probability <= 0.1


@pytest.mark.needs_jit
def test_a_simulated_count_is_the_least_that_meets_its_target():
    model = pool(1, 1, service="deterministic").with_values({"arrival_rate": 0.5})
    bound = 1.1 * clockwork_loss(0.5)
    assert fq.optimize(
        model, "nodes.buffer", target={"loss_probability": bound}, method="auto"
    ).values == {"nodes.buffer": 2}


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    ("vary", "goal"),
    [
        ("arrival_rate", {"target": {"loss_probability": 0.1}}),
        ("nodes.buffer", {"target": {"loss_probability": 0.05}}),
        ("nodes.buffer", {"total": 8}),
        ("nodes.service_rates", {"total": 3}),
    ],
)
def test_by_an_exact_route_auto_finds_the_exact_design(vary, goal):
    nodes = [fq.Node(buffer=3, service_rates=[rate]) for rate in (1.0, 1.5)]
    model = fq.Network(nodes=nodes, arrival_rate=0.15, entry=[1, 0], routing=[[0, 1], [0.7, 0]])
    found, exact = (fq.optimize(model, vary, **goal, method=method) for method in ("auto", "exact"))
    totals = [np.sum(list(each.values.values())) for each in (found, exact)]
    assert totals[0] == pytest.approx(totals[1], rel=1e-5)
    if "total" in goal:
        assert found.solution.loss_probability == pytest.approx(
            exact.solution.loss_probability, rel=1e-4
        )


@pytest.mark.needs_jit
def test_capacity_is_shared_by_simulation():
    # With deterministic service, a second stage no slower than the first never blocks.
    model = fq.Tandem(arrival_rate=0.3, service_rates=[1, 1], service="deterministic")
    found = fq.optimize(model, "service_rates", total=2, method="auto")
    assert sum(found.values.values()) == pytest.approx(2)
    assert found.solution.loss_probability == pytest.approx(0.3 / 1.3, rel=0.05)


@pytest.mark.parametrize("largest", [False, True])
@pytest.mark.parametrize("start", [1, 17, 40])
def test_a_count_is_found_from_either_side(largest, start):
    cost = (lambda count: count / 17) if largest else (lambda count: 17 / count)
    assert local_search.nearby_count(cost, start, 1, largest) == 17


def test_autos_options_need_auto_or_confirm(symmetric):
    with pytest.raises(fq.InputError, match='precision_of is an option of the method "auto"'):
        fq.optimize(
            symmetric, "arrival_rate", target={"sojourn_time": 8}, precision_of="throughput"
        )
