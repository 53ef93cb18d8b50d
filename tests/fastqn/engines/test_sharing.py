"""Every engine that takes a sharing policy, against the chain and against each other."""

import numpy as np
import pytest

import fastqn as fq
from fastqn.kernels.outcomes import BOUNDS, UNIMPORTANT
from fastqn.sweeps.tasks import Task
from tests.reference.sharing import random_network, solve_chain
from tests.reference.statistics import assert_near

PORTS = fq.Node(
    buffer=6, service_rates=[1.0, 1.5], split=[0.6, 0.4], queue_limits=[4, 3], reserved=1
)
ONE = fq.Network(nodes=[PORTS], arrival_rate=1.2, orbit={"rate": 0.5})
PAIR = fq.Network(
    nodes=[PORTS, fq.Node(buffer=3, service_rates=[0.8, 1.0])],
    arrival_rate=0.7,
    entry=[1, 0],
    routing=[[0.1, 0.6], [0.2, 0]],
    orbit={"rate": 0.5},
)
CLASSES = [
    {"arrival_rate": 0.6, "name": "bulk", "split": [[0.9, 0.1]]},
    {"arrival_rate": 0.5, "name": "voice", "split": [[0.1, 0.9]]},
]
MIXED = fq.Network(nodes=[PORTS], classes=CLASSES)
PATHS = "mean_number", "nodes.blocking", "queues.blocking", "queues.mean_number"


@pytest.mark.needs_jit
@pytest.mark.parametrize("seed", range(14))
def test_the_exact_method_and_simulation_match_the_chain(seed):
    model = random_network(seed, dynamic=seed % 2)
    model = model.with_values({"arrival_rate": model.arrival_rate * (0.6 if model.orbit else 1)})
    if seed % 5 == 0:
        model = model.with_values({"nodes.abandonment_rate": 0.3})
    exact, truth = (
        fq.solve(model, "exact"),
        solve_chain(model, 30 + int(3 * fq.solve(model, "exact").orbit_size)),
    )
    simulated = fq.simulate(model, customers=200_000, seed=seed)
    for path in PATHS:
        np.testing.assert_allclose(exact[path], truth[path], 1e-4, 1e-12, err_msg=path)
        found = simulated[path]
        assert np.all(np.abs(found.mean - truth[path]) <= found.high - found.low + 1e-12), path
    np.testing.assert_allclose(exact.node_distribution(0), truth["totals"], 1e-4, 1e-9)


@pytest.mark.needs_jit
def test_a_silent_decomposition_is_within_its_bounds():
    silent = 0
    for model in map(random_network, range(100, 160)):
        try:
            found = fq.solve(model)
        except fq.OverloadError:
            continue
        if not found.warnings:
            silent, truth = silent + 1, fq.solve(model, "exact")
            for name, bound in BOUNDS.items():
                assert found[name] == pytest.approx(truth[name], rel=bound, abs=UNIMPORTANT)
    assert silent >= 5


def test_slow_retrials_are_poisson():
    model = ONE.with_values({"orbit.rate": 1e-3})
    found, truth = fq.solve(model), fq.solve(model, "exact")
    assert not found.warnings
    for path in PATHS:
        np.testing.assert_allclose(found[path], truth[path], 5e-3)


@pytest.mark.needs_jit
def test_classes_are_blocked_as_their_own_queues_are():
    found, simulated = fq.solve(MIXED), fq.simulate(MIXED, seed=1)
    shares = np.array([kind["split"][0] for kind in CLASSES])
    np.testing.assert_allclose(found.classes.loss_probability, shares @ found.queues.blocking)
    for path in (
        "classes.loss_probability",
        "classes.delivered_time",
        "class_nodes.mean_time",
        *PATHS,
    ):
        assert_near(simulated[path], found[path], 0.06, path)


@pytest.mark.parametrize("policy", [{}, {"nodes.reserved": 0}, {"nodes.servers": 2}])
def test_the_decomposed_limit_is_exact_where_every_node_is_flooded(policy):
    for model in ONE, PAIR.with_values({"orbit.entry": [0.5, 0.5]}):
        found = fq.stability(model := model.with_values(policy))
        assert (found.method, found.basis, found.warnings) == ("decomposition", "exact", ())
        assert found.max_arrival_rate == pytest.approx(
            fq.stability(model, "exact").max_arrival_rate, 1e-9
        )
        assert found.nodes.elasticity.sum() == pytest.approx(1, abs=1e-3)
        np.testing.assert_allclose(found.nodes.carried_rate, found.nodes.capacity, 1e-8)
        for run in fq.solve, fq.simulate:
            with pytest.raises(fq.OverloadError) as raised:
                run(model.with_values({"arrival_rate": 1.01 * found.max_arrival_rate}))
            assert raised.value.max_arrival_rate == pytest.approx(found.max_arrival_rate)


@pytest.mark.needs_jit
@pytest.mark.parametrize("orbit", [{"rate": 1}, {"rate": 2, "policy": "constant"}])
def test_the_limit_under_a_dynamic_threshold_agrees_with_simulation(orbit):
    model = PAIR.with_values({"nodes.0.alpha": [2, 0.5], "nodes.0.buffer": 9, "orbit": orbit})
    exact, simulated = fq.stability(model), fq.stability(model, "simulation", seed=1)
    assert exact.basis == "exact"
    assert simulated.max_arrival_rate == pytest.approx(exact.max_arrival_rate, rel=0.02)


def test_the_limit_of_classes_is_where_their_solution_ends():
    model = fq.example("crossing").with_values({"nodes.queue_limits": 1000})
    found, plain = (fq.stability(each, "decomposition") for each in (model, fq.example("crossing")))
    assert found.max_arrival_rate == pytest.approx(plain.max_arrival_rate, rel=1e-7)
    assert found.recovery_rate == pytest.approx(plain.recovery_rate, abs=1e-5)
    between = fq.solve(
        model.with_values({"arrival_rate": 0.9 * found.max_arrival_rate}), check_uniqueness=True
    )
    assert between.warnings[0].kind == "metastable"
    assert between.convergence.unique is False
    assert fq.solve(ONE, check_uniqueness=True).convergence.unique


def test_a_storm_that_the_decomposition_would_drain_is_still_reported(cases):
    plain = fq.load(cases / "bursty-output.toml")
    found, truth = fq.solve(plain.with_values({"nodes.queue_limits": 1000})), fq.solve(plain)
    assert found.warnings[0].kind == "metastable"
    assert found.warnings[0] == truth.warnings[0]


@pytest.mark.parametrize(
    "axes",
    [
        {"nodes.0.queue_limits": [2, 3, 6], "arrival_rate": [0.2, 0.7, 3]},
        {"nodes.0.reserved.1": [0, 1, 3], "nodes.0.buffer": [4, 7]},
        {"nodes.0.reserved": [1, 2, 3], "nodes.0.buffer": [5, 7]},
    ],
)
@pytest.mark.parametrize("orbit", [None, {"rate": 0.5, "entry": [0.5, 0.5]}])
def test_a_sweep_is_compiled_and_matches_single_solves(axes, orbit, monkeypatch):
    model = PAIR.with_values({"orbit": orbit, "nodes.0.queue_limits": 6})
    calls, run = [], Task.run
    monkeypatch.setattr(Task, "run", lambda *given: calls.append(1) or run(*given))
    found = fq.sweep(model, axes, measures=["sojourn_time", "queues.blocking", "max_arrival_rate"])
    limits = fq.sweep(model, axes, task="stability", method="decomposition")
    assert not calls
    for at in np.ndindex(found["status"].shape):
        values = {path: axis[index] for (path, axis), index in zip(axes.items(), at, strict=True)}
        if found["status"][at] in ("invalid", "overloaded"):
            with pytest.raises(fq.FastqnError, match=r"reserved|limit"):
                fq.solve(model.with_values(values))
            continue
        single = fq.solve(point := model.with_values(values))
        np.testing.assert_allclose(found["queues.blocking"][at], single.queues.blocking, 1e-7)
        for swept in found, limits:
            assert swept["max_arrival_rate"][at] == pytest.approx(
                fq.stability(point).max_arrival_rate
            )


def test_a_sweep_can_add_a_policy_or_change_alpha():
    plain = ONE.with_values({"nodes.queue_limits": None, "nodes.reserved": 0})
    for path, values, method in (
        ("nodes.queue_limits", [2, 4], None),
        ("nodes.alpha", [0.5, 2], "exact"),
    ):
        found = fq.sweep(plain, {path: values}, method=method)
        truths = [fq.solve(plain.with_values({path: each}), method).sojourn_time for each in values]
        np.testing.assert_allclose(found["sojourn_time"], truths, 1e-8)


def test_methods_refuse_the_policies_that_they_do_not_model():
    with pytest.raises(fq.InputError, match=r'nodes.0.alpha is set.*"exact"'):
        fq.solve(ONE.with_values({"nodes.alpha": 1}))
    with pytest.raises(fq.InputError, match=r"nodes\.0\.queue_limits"):
        fq.solve(ONE, "refined")
    with pytest.raises(fq.InputError, match=r"queue_limits.*simulation"):
        fq.trace(ONE, 1, method="exact")
    with pytest.raises(fq.InputError, match=r"occupancy.*sharing policy"):
        fq.trace(ONE, 1, occupancy="full")


@pytest.mark.needs_jit
def test_a_trace_and_the_derivatives_follow_the_policy():
    model = ONE.with_values({"nodes.alpha": 0.5, "orbit": None, "arrival_rate": 3})
    path = fq.trace(model, 2000, paths=20, seed=1)
    assert path.in_nodes.mean[1:].mean() == pytest.approx(
        fq.solve(model, "exact").mean_number, rel=0.03
    )
    low, high = (
        fq.solve(ONE.with_values({"arrival_rate": 1.2 + by})).sojourn_time for by in (-1e-4, 1e-4)
    )
    assert fq.sensitivities(ONE).arrival_rate == pytest.approx((high - low) / 2e-4, rel=1e-4)


@pytest.mark.needs_jit
@pytest.mark.parametrize("method", ["decomposition", "exact", "simulation"])
def test_under_complete_sharing_a_queue_blocks_as_its_node_does(method):
    node = fq.Node(buffer=4, service_rates=[1.0, 2.0, 1.0], split=[0.5, 0.5, 0])
    model = fq.Network(nodes=[node], arrival_rate=1.0, orbit={"rate": 1})
    found = (
        fq.simulate(model, customers=1e5, seed=1)
        if method == "simulation"
        else fq.solve(model, method)
    )
    by_queue, by_node = (
        getattr(each, "mean", None) if method == "simulation" else each
        for each in (found.queues.blocking, found.nodes.blocking)
    )
    np.testing.assert_allclose(by_queue, [by_node[0], by_node[0], 0])


def test_a_queue_that_is_left_no_place_blocks_everything():
    model = ONE.with_values({"nodes.queue_limits": None, "nodes.reserved": [6, 0], "orbit": None})
    for method in "decomposition", "exact":
        found = fq.solve(model, method)
        np.testing.assert_allclose(found.queues.blocking, [0.72**6 * 0.28 / (1 - 0.72**7), 1])


def _own_queues(rates, **policy):
    classes = [
        {"arrival_rate": rate, "split": [row]} for rate, row in zip(rates, np.eye(2), strict=True)
    ]
    return fq.Network(nodes=[fq.Node(buffer=6, service_rates=[1, 1], **policy)], classes=classes)


@pytest.mark.parametrize("policy", [{"queue_limits": [4, 3]}, {"queue_limits": 5}, {"reserved": 3}])
@pytest.mark.parametrize("second", [1e-4, 0.1, 0.2999, 0.3, 3])
def test_the_busier_class_sets_the_limit_where_each_has_its_own_queue(policy, second):
    model = _own_queues([0.3, second], **policy).with_values({"orbit": {"rate": 1}})
    limit = fq.stability(model, "decomposition").max_arrival_rate
    assert limit == pytest.approx((0.3 + second) / max(0.3, second), rel=1e-8)


def test_a_class_that_is_shut_out_is_all_lost():
    found = fq.solve(_own_queues([0.3, 0.1], reserved=[6, 0])).classes
    np.testing.assert_allclose(found.loss_probability, [0.7 * 0.3**6 / (1 - 0.3**7), 1])
    assert np.isnan(found.delivered_time[1])


@pytest.mark.parametrize(("rate", "retrial_rate"), [(1.8, 0.24), (1.9, 0.15)])
def test_a_limit_below_the_servers_is_doubted_near_the_load_limit(rate, retrial_rate):
    node = fq.Node(buffer=6, service_rates=[1], servers=5, queue_limits=2)
    model = fq.Network(nodes=[node], arrival_rate=rate, orbit={"rate": retrial_rate})
    found = fq.solve(model)
    assert found.sojourn_time < 0.9 * fq.solve(model, "exact").sojourn_time
    assert found.warnings
