"""Phases, classes and stages of retrials in the chain, against the customer core and formulas."""

import math
import os
import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import fastqn as fq
from tests.reference import truths
from tests.reference.phase_chain import PhaseChain

pytestmark = pytest.mark.needs_jit

E2, E3 = ({"dist": "erlang", "shape": shape} for shape in (2, 3))
H2 = {"dist": "hyperexponential", "cv": 2}
LEVELS = [0.3, 0.9, 0.99]
QUIETLY = {"seed": 1, "progress": False}


def node(buffer, servers=1, rates=(1.0,), **fields):
    return fq.Node(buffer=buffer, servers=servers, service_rates=rates, **fields)


def queue(load, orbit, *size, interarrival=None, **fields):
    nodes = [node(*size, **fields)]
    return fq.Network(nodes=nodes, arrival_rate=load, orbit=orbit, interarrival=interarrival)


def pair(orbit, **fields):
    traffic = (
        {"arrival_rate": 0.4, "routing": [[0.1, 0.5], [0.2, 0]]} if "classes" not in fields else {}
    )
    nodes = [node(2, service=fields.pop("service", None), target_wait=0.5), node(1, rates=[1.5])]
    return fq.Network(nodes=nodes, orbit=orbit, **traffic, **fields)


CROSSING = [
    {"arrival_rate": 0.2, "entry": [1, 0], "routing": [[0, 1], [0, 0]]},
    {"arrival_rate": 0.15, "entry": [0, 1], "routing": [[0, 0], [0.5, 0]], "interarrival": E2},
]
TWO = [{"arrival_rate": 0.3}, {"arrival_rate": 0.15, "interarrival": H2}]
MODELS = {
    "bursts into a pool": queue(2.4, None, 8, 3, interarrival=H2, service=E3, target_wait=1),
    "phases of patience": queue(
        2.2, {"rate": 1, "persistence": 0.5}, 5, 2, abandonment_rate=0.5, patience=E2, target_wait=1
    ),
    "all three with phases": queue(
        1.2, None, 4, interarrival=E2, service=H2, abandonment_rate=1, patience=H2, target_wait=0.5
    ),
    "a shared buffer": queue(0.9, {"rate": 0.5}, 3, 1, (1.0, 2.0), service=E2, queue_limits=2),
    "a constant rate": queue(
        0.8, {"rate": 2, "policy": "constant"}, 3, 2, service=H2, interarrival=E2
    ),
    "a line that gives up": queue(
        1.3, {"rate": 3, "policy": "constant", "persistence": [1, 0.6]}, 3, 2
    ),
    "a line of stages": queue(0.2, {"rate": 8, "policy": "constant", "max_retrials": 2}, 1),
    "a retry limit in overload": queue(3, {"rate": 2, "max_retrials": 2}, 2, 2, service=E2),
    "a list with abandonment": queue(
        1, {"rate": 1, "persistence": [0.9, 0.5, 0.2]}, 3, abandonment_rate=1
    ),
    "capped backoff": queue(0.9, {"rate": 2, "backoff": 2, "max_delay": 2}, 2, 2),
    "routes and phases": pair({"rate": 0.7}, service=E2, interarrival=H2),
    "routes and stages": pair({"rate": 1, "max_retrials": 2, "backoff": 3}),
    "crossing classes with losses": pair(None, classes=CROSSING, service=H2),
    "crossing classes that give up": pair({"rate": 1, "persistence": 0.6}, classes=CROSSING),
    "classes in one line": fq.Network(
        nodes=[node(3, target_wait=1)], classes=TWO, orbit={"rate": 1}
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_chain_agrees_with_the_customer_core(name):
    model, customers = MODELS[name], int(float(os.environ.get("FASTQN_CUSTOMERS", "3e5")))
    found = fq.solve(model, "exact", tolerance=1e-7, quantiles=LEVELS)
    with truths.without_engines(truths._accelerators("simulate", None)):
        simulated = fq.simulate(model, customers=customers, quantiles=LEVELS, **QUIETLY)
    ours, theirs = (
        truths.measures_of(each)
        | {f"{k} quantile": v for k, v in each.quantiles._measures().items()}
        for each in (found, simulated)
    )
    assert not truths.disagreements(ours, theirs)
    assert found.convergence.error <= 1e-7
    sizes = found.orbit_distribution()
    assert sizes @ np.arange(sizes.size) == pytest.approx(found.orbit_size, rel=1e-6)
    seen = {"orbit": simulated.orbit.probability[:2]}
    assert not truths.disagreements({"orbit": sizes[:2]}, seen) or not model.orbit
    np.testing.assert_allclose(
        found.joint_distribution(0).sum(axis=0), found.node_distribution(0), 1e-5
    )


@pytest.mark.parametrize("orbit", [None, {"rate": 0.8}, {"rate": 3, "policy": "constant"}])
def test_erlang_times_give_the_chain_that_names_each_server(orbit):
    model = queue(0.9, orbit, 3, 2, service=E2, interarrival=E3)
    found = fq.solve(model, "exact")
    assert found.throughput == pytest.approx(PhaseChain(model).throughput, rel=1e-6)
    if orbit:
        limit = fq.stability(model)
        at_limit = model.with_values({"arrival_rate": limit.max_arrival_rate})
        assert limit.basis == "exact"
        assert PhaseChain(at_limit, endless=True).throughput == pytest.approx(
            limit.max_arrival_rate, rel=1e-4
        )


def test_a_single_server_with_bursty_arrivals_has_geometric_waits():
    """In GI/M/1 an arrival waits with the chance σ, and then for an exponential time."""
    law = {"dist": "hyperexponential", "probabilities": [0.25, 0.75], "means": [4, 1]}
    root = optimize.brentq(lambda s: 0.25 / (5 - 4 * s) + 0.75 / (2 - s) - s, 0, 0.99)
    model = queue(1 / 1.75, None, 90, interarrival=law, target_wait=2)
    found = fq.solve(model, "exact", quantiles=[0.2, 0.9, 0.999])
    waits = np.log(root / (1 - found.quantiles.probability)).clip(0) / (1 - root)
    np.testing.assert_allclose(found.quantiles.waiting_time, waits, 1e-7)
    assert found.nodes.service_level == pytest.approx(
        1 - root * math.exp(-2 * (1 - root)), rel=1e-7
    )
    assert found.waiting_time == pytest.approx(root / (1 - root), rel=1e-7)


@pytest.mark.parametrize("rate", [1e3, 1e7])
def test_quantiles_of_times_that_lie_decades_apart(rate):
    nodes = [node(1, rates=[1.0], service=E3), node(1, rates=[rate])]
    model = fq.Network(nodes=nodes, arrival_rate=1e-9, entry=[1, 0], routing=[[0, 1], [0, 0]])
    found = fq.solve(model, "exact", quantiles=LEVELS).quantiles.delivered_time
    np.testing.assert_allclose(found, stats.gamma.ppf(LEVELS, 3, 1 / rate, 1 / 3), 1e-5)


def test_classes_that_are_alike_share_the_measures_of_one():
    classes = [{"arrival_rate": rate} for rate in (0.6, 0.3, 0)]
    one = queue(0.9, {"rate": 0.5}, 2, 2)
    found = fq.solve(fq.Network(nodes=one.nodes, classes=classes, orbit=one.orbit), "exact")
    np.testing.assert_allclose(
        found.classes.sojourn_time, fq.solve(one, "exact").sojourn_time, 1e-7
    )


def test_a_customer_is_followed_only_when_its_time_is_read(monkeypatch):
    model = MODELS["phases of patience"].with_values({"nodes.patience": None})
    with monkeypatch.context() as patched:
        patched.delattr("fastqn._engines.exact.tagged.ArrivingCustomer")
        found = pickle.loads(pickle.dumps(fq.solve(model, "exact")))
        assert found.sojourn_time > 0
    assert found.delivered_time == fq.solve(model, "exact").delivered_time > 0


@pytest.mark.parametrize(
    "name",
    [
        "a constant rate",
        "a line that gives up",
        "a retry limit in overload",
        "capped backoff",
        "routes and phases",
    ],
)
def test_a_sweep_gives_what_single_calls_do(name):
    model = MODELS[name].with_values({"nodes.target_wait": None})
    axes = {
        "arrival_rate": np.array([0.01, 0.5, 5]) * model.arrival_rate,
        "nodes.0.service_rates": [1, 2],
    }
    for _, row in fq.sweep(model, axes, method="exact").to_pandas().iterrows():
        point = model.with_values(dict(row[list(axes)]))
        if row["status"] == "overloaded":
            assert not fq.stability(point).stable
            continue
        single = fq.solve(point, "exact")
        for measure in (
            "sojourn_time",
            "delivered_time",
            "loss_probability",
            "retrials_per_customer",
        ):
            assert row[measure] == pytest.approx(single[measure], rel=1e-6)


@pytest.mark.parametrize("start", [{"occupancy": "full", "orbit_size": 2}, {"occupancy": "steady"}])
def test_an_exact_trace_follows_phases_through_a_schedule(start):
    changes = [
        {"at": 1, "set": {"arrival_rate": 3, "nodes.servers": 1}},
        {"at": 2, "set": {"nodes.servers": 3, "nodes.service_rates": 2}},
    ]
    fields = {"service": E2, "interarrival": H2, "abandonment_rate": 0.5, "patience": E2}
    model = queue(1, {"rate": 1, "persistence": [0.9, 0.5]}, 4, 2, **fields)
    model = model.with_values({"schedule": changes})
    exact = fq.trace(model, 3, points=7, method="exact", **start)
    simulated = fq.trace(model, 3, points=7, paths=20_000, **start, **QUIETLY)
    assert not truths.disagreements(truths.path_of(exact), truths.path_of(simulated))


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        (
            {"nodes.service": "deterministic"},
            fq.InputError,
            r"nodes.0.service is not of phase type.*simulate",
        ),
        (
            {
                "nodes.servers": 200,
                "nodes.buffer": 200,
                "nodes.service": {"dist": "erlang", "shape": 9},
            },
            fq.InputError,
            r"about 1e\d+ states.*simulate",
        ),
        ({"orbit.backoff": 2, "orbit.persistence": 0.9}, fq.InputError, "over 40 stages"),
        ({"arrival_rate": 2.1, "nodes.service": H2}, fq.OverloadError, "exact limit of 2 "),
        (
            {"arrival_rate": 4.5, "orbit.persistence": [0.5, 0.9, 1]},
            fq.OverloadError,
            "exact limit",
        ),
    ],
)
def test_refusals(values, error, message):
    with pytest.raises(error, match=message):
        fq.solve(queue(1, {"rate": 1}, 3, 2).with_values(values), "exact")


def test_classes_in_overload_are_refused():
    with pytest.raises(fq.OverloadError):
        fq.solve(MODELS["classes in one line"].with_values({"arrival_rate": 1.2}), "exact")
