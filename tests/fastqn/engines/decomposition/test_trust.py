"""An approximation is within its bounds or warns, and it does not warn about everything."""

import numpy as np
import pytest

import fastqn as fq
from fastqn._dispatch.auto import Routes
from fastqn.kernels.outcomes import BOUNDS
from tests.reference.random_models import kind_of, random_model


def outside(found, truth):
    return [
        name
        for name, bound in BOUNDS.items()
        if max(found[name], truth[name]) > 1e-9
        and abs(found[name] - truth[name]) > bound * truth[name]
    ]


def line(*nodes, **fields):
    size = len(nodes)
    return fq.Network(
        nodes=nodes, **{"entry": np.eye(size)[0], "routing": np.eye(size, k=1)} | fields
    )


def node(buffer, *rates, **fields):
    return fq.Node(buffer=buffer, service_rates=rates, **fields)


@pytest.mark.needs_jit
@pytest.mark.parametrize("method", ["decomposition", "refined"])
def test_random_models_are_within_the_bounds_or_name_the_measure(method):
    good = silent = bad = 0
    for seed in range(5000, 5200):
        if kind_of(seed) in ("larger", "classes"):
            continue
        if (model := random_model(seed)).orbit is None and method == "refined":
            continue
        try:
            found, truth = fq.solve(model, method), Routes(model).exactly(0)
        except fq.OverloadError as error:
            if "approximate" not in str(error):
                raise
            continue
        if truth is not None:
            wrong = outside(found, truth)
            assert set(wrong) <= {
                name for warning in found.warnings for name in warning.measures
            }, seed
            bad, good, silent = bad + bool(wrong), good + (not wrong), silent + (not found.warnings)
    assert silent > good / 2 > 20
    assert bad > 20 or method == "refined"


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (line(node(5, 1), arrival_rate=0.05, routing=[[0.9]]), "come back to nodes"),
        (
            line(node(5, 1), node(5, 1), arrival_rate=0.05, routing=[[0, 1], [0.9, 0]]),
            "come back to nodes",
        ),
        (line(node(9, 1), arrival_rate=0.2, orbit={"rate": 9}), "before a full node has recovered"),
        (
            line(node(30, 1.27), arrival_rate=1, orbit={"rate": 3e-4, "policy": "constant"}),
            "constant-rate",
        ),
        (line(node(1, 1), node(25, 0.55), arrival_rate=1), "busy nodes"),
        (
            line(
                node(6, 1),
                node(6, 1),
                arrival_rate=1.2,
                routing=None,
                entry=None,
                orbit={"rate": 1e4},
            ),
            "every node",
        ),
    ],
)
def test_a_warning_names_the_cause_and_the_measures_and_points_to_auto(model, cause):
    found = fq.solve(model)
    (warning,), wrong = found.warnings, outside(found, fq.solve(model, "exact"))
    assert wrong
    assert all(name in warning and name in warning.measures for name in wrong)
    assert cause in warning
    assert warning.advice == 'use the method "auto"'
    assert fq.sweep(model, {"arrival_rate": [model.arrival_rate]}).status.tolist() == ["congested"]


def test_a_measure_that_is_safe_is_not_named():
    (warning,) = fq.solve(line(node(9, 1), arrival_rate=0.2, orbit={"rate": 9})).warnings
    assert "sojourn_time" not in warning.measures


@pytest.mark.parametrize("load", [1e-3, 1.0, 1e6])
@pytest.mark.parametrize("classes", [False, True])
def test_an_exact_answer_is_silent_at_any_load(load, classes):
    traffic = {"classes": [{"arrival_rate": load}] * 2} if classes else {"arrival_rate": load}
    pool = node(7, 1, servers=7, service={"dist": "lognormal", "cv": 3})
    for nodes in ([node(6, 1, 0.01), node(3, 2)], [pool]):
        model = fq.Network(nodes=nodes, **traffic)
        assert fq.solve(model).warnings == ()
        assert fq.sweep(model, {"arrival_rate": [load]}).status.tolist() == ["ok"]


def test_erlangs_formula_is_swept_only_where_it_holds():
    model = line(node(3, 1, servers=3, service="deterministic"), arrival_rate=2, routing=None)
    found = fq.sweep(model, {"nodes.buffer": [1, 2], "nodes.servers": [1, 2]}, design="zip")
    np.testing.assert_allclose(found["loss_probability"], [2 / 3, 2 / 5])
    with pytest.raises(fq.InputError, match="not exponential"):
        fq.sweep(model, {"nodes.buffer": [3, 4]})


@pytest.mark.parametrize("name", ["symmetric", "ring"])
def test_the_papers_networks_are_trusted_until_they_congest(name):
    model = fq.example(name)
    assert fq.solve(model).warnings == ()
    assert fq.solve(model.with_values({"arrival_rate": 1.2 * model.arrival_rate})).warnings


@pytest.mark.needs_jit
@pytest.mark.parametrize("service", ["deterministic", {"dist": "hyperexponential", "cv": 4}])
@pytest.mark.parametrize(
    "orbit", [None, {"rate": 0.02}, {"rate": 0.02, "retrial": {"dist": "gamma", "cv": 4}}]
)
@pytest.mark.parametrize("servers", [[1, 1], [2, 5], [9, 2]])
def test_a_tandem_with_other_distributions_is_right_or_warns(service, orbit, servers):
    model = fq.Tandem(
        arrival_rate=0.3, service_rates=[1, 1], servers=servers, service=service, orbit=orbit
    )
    found = fq.solve(model)
    if not found.warnings:
        assert not outside(found, fq.solve(model, "auto", precision=0.002))
    # Behind a stage that hardly blocks, the flow is Poisson and Erlang's formula holds.
    assert not found.warnings or servers != [9, 2] or orbit


def test_mean_values_warn_of_the_constant_rate_orbit_alone(cases):
    busy = fq.load(cases / "tandem-busy.toml")
    assert "exact sojourn time is 8.476" in fq.solve(busy, "mean-value").warnings[0]
    assert "sojourn_time" in fq.solve(busy, "mean-value", blocking=[0.9, 0.3]).warnings[0].measures
    classical = busy.with_values({"orbit.policy": "classical"})
    found = fq.solve(classical, "mean-value")
    assert found.warnings == ()
    assert found.sojourn_time == pytest.approx(fq.solve(classical, "exact").sojourn_time)


@pytest.mark.needs_jit
@pytest.mark.parametrize("orbit", [None, {"rate": 0.1}, {"rate": 30.0}])
def test_a_sample_of_a_large_networks_nodes_decides_as_a_small_copy_does(orbit):
    def pairs(count, load):
        routes = {"from": list(range(0, 2 * count, 2)), "to": list(range(1, 2 * count, 2))}
        return fq.Network(
            nodes=fq.NodeArray(
                buffer=np.tile([12, 4], count), service_rates=np.ones((2 * count, 1))
            ),
            entry=np.tile([1 / count, 0], count),
            routing=routes | {"probability": [0.5] * count},
            arrival_rate=load * count,
            orbit=orbit,
        )

    small, large = (
        [bool(fq.solve(pairs(count, load)).warnings) for load in (0.01, 0.1, 0.3, 0.5, 0.8)]
        for count in (1000, 20_000)
    )
    assert large == small
    assert not large[0]


@pytest.mark.parametrize(
    ("node", "load", "orbit", "measure", "true"),
    [
        ({"buffer": 1}, 1.4, {"rate": 50, "persistence": [0.7, 1]}, "sojourn_time", 36.19),
        ({"buffer": 1}, 1.1, {"rate": 48, "persistence": 0.99}, "throughput", 0.725),
        (
            {"buffer": 13, "abandonment_rate": 0.33},
            1.1,
            {"rate": 42, "persistence": 0.98},
            "sojourn_time",
            7.206,
        ),
        (
            {"buffer": 20, "abandonment_rate": 0.16},
            1.1,
            {"rate": 17, "max_retrials": 9},
            "sojourn_time",
            11.6,
        ),
    ],
)
def test_fast_retrials_with_giving_up_are_doubted_and_slow_ones_are_not(
    node, load, orbit, measure, true
):
    model = fq.Network(nodes=[fq.Node(service_rates=[1.0], **node)], arrival_rate=load, orbit=orbit)
    assert measure in fq.solve(model).warnings[0].measures
    swept = fq.sweep(model, {"orbit.rate": [orbit["rate"], 1e-4]})
    assert swept["status"].tolist() == ["congested", "ok"]
    if load < 1.4:
        assert fq.solve(model, "auto")[measure] == pytest.approx(true, rel=0.015)


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    ("method", "measure", "model"),
    [
        # Near the critical load, fluctuations add to the orbit of slow retrials in full.
        (
            "decomposition",
            "sojourn_time",
            line(node(5, 1), arrival_rate=1.082, orbit={"rate": 0.1746, "persistence": 0.976}),
        ),
        (
            "decomposition",
            "sojourn_time",
            line(
                node(45, 0.42, servers=18, abandonment_rate=0.064),
                arrival_rate=7.7,
                orbit={"rate": 0.0425, "persistence": 0.957},
            ),
        ),
        # The few who never give up get in each other's way.
        (
            "decomposition",
            "retrials_per_customer",
            line(
                node(6, 0.42, servers=2, abandonment_rate=0.0039),
                arrival_rate=2.09,
                routing=[[0.227]],
                orbit={"rate": 0.678, "persistence": [0.083, 0.866, 1]},
            ),
        ),
        # A node that never fills hides from the chain's total whether the other is full.
        (
            "refined",
            "retrials_per_customer",
            line(
                node(39, 1.574, servers=3),
                node(57, 0.769, servers=57),
                arrival_rate=10.096,
                entry=[0.4525, 0.5475],
                routing=[[0, 0.584], [0, 0]],
                orbit={"rate": 0.109},
            ),
        ),
        (
            "refined",
            "retrials_per_customer",
            line(
                node(9, 0.631, 6.425, split=[0.654, 0.346], servers=4),
                node(33, 7.5),
                arrival_rate=4.017,
                entry=[0.577, 0.423],
                routing=[[0, 0.95], [0, 0]],
                orbit={"rate": 0.686},
            ),
        ),
    ],
)
def test_the_worst_errors_that_a_search_found_are_doubted(method, measure, model):
    found = fq.solve(model, method)
    truth = fq.simulate(model, customers=4_000_000, seed=1, progress=False)[measure].mean
    assert found[measure] < (1 - BOUNDS[measure]) * truth
    assert measure in found.warnings[0].measures
