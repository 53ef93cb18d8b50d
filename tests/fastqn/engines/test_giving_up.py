"""Every engine that takes failures, against a slow simulator and against the others."""

import math

import numpy as np
import pytest
from scipy import linalg

import fastqn as fq
from fastqn._engines import catalog
from fastqn._engines.simulation.attempts import AttemptSimulator
from fastqn._engines.simulation.impatient import ImpatientLanes, ImpatientSimulator, Places
from fastqn._models.network import as_network
from fastqn.kernels.outcomes import BOUNDS, SYSTEM_NAMES
from fastqn.kernels.product_form.waiting import fill_waits
from tests.reference import clients
from tests.reference.failing_models import MODELS, PAIR, random_failing
from tests.reference.statistics import assert_near

pytestmark = pytest.mark.needs_jit
SIMULATORS = {
    "attempts": (catalog.ATTEMPT_SIMULATION, lambda model: AttemptSimulator(model, complete=True)),
    "lanes": (catalog.IMPATIENT_LANES, lambda model: ImpatientLanes(Places(model))),
    "uniformised": (catalog.IMPATIENT_UNIFORMISED, lambda model: ImpatientSimulator(Places(model))),
}


def taken_by(engine):
    return [name for name, model in MODELS.items() if engine.takes(model)]


def paths_of(found):
    levels = (("nodes", found.nodes), ("queues", found.queues))
    named = (f"{level}.{name}" for level, own in levels for name in own._measures())
    return [*SYSTEM_NAMES, *(path for path in named if path != "nodes.log_normalization")]


@pytest.mark.parametrize("name", MODELS)
def test_simulation_agrees_with_a_slow_simulator(monkeypatch, name):
    monkeypatch.setattr(
        "fastqn._dispatch.simulate.choose_simulator",
        lambda model, tails, _: AttemptSimulator(model, tails, complete=True),
    )
    found = fq.simulate(MODELS[name], customers=400_000, tails=True, seed=1)
    assert found.engine == "attempts"
    for path, (mean, error) in clients.simulated(MODELS[name]).items():
        allowed = 5 * error + (found[path].high - found[path].low)
        assert np.all(np.abs(found[path].mean - mean) <= allowed + 1e-12), path


@pytest.mark.parametrize(
    ("simulator", "name"),
    [
        (simulator, name)
        for simulator, (engine, _) in SIMULATORS.items()
        for name in taken_by(engine)
        if catalog.EXACT_CHAIN.takes(MODELS[name])
    ],
)
def test_each_simulator_agrees_with_the_exact_chain(monkeypatch, simulator, name):
    monkeypatch.setattr(
        "fastqn._dispatch.simulate.choose_simulator",
        lambda model, *_: SIMULATORS[simulator][1](model),
    )
    model = MODELS[name]
    if name in ("PERSISTENCE_LIST", "BACKOFF"):
        # Each stage is a dimension of the orbit, which is kept short for the sake of speed.
        model = model.with_values({"arrival_rate": 0.3, "nodes.buffer": 2})
        model = model.with_values({"orbit.max_delay": 2.5}) if name == "BACKOFF" else model
    exact, found = fq.solve(model, "exact"), fq.simulate(model, customers=2e6, seed=2)
    assert (found.engine, exact.warnings) == (simulator, ())
    for path in paths_of(exact):
        assert_near(found[path], exact[path], 0.05, path)


def test_the_fast_engines_are_chosen_where_they_apply():
    large = MODELS["impatient"].with_values(
        {"nodes.count": 60, "entry": None, "routing": None, "orbit.entry": None}
    )
    engines = [
        fq.simulate(model, customers=1e4, seed=1).engine
        for model in (MODELS["impatient"], large.with_values({"arrival_rate": 200}))
    ]
    assert engines == ["lanes", "uniformised"]


@pytest.mark.parametrize("patience", [0.0, 0.3, 40.0])
def test_a_waits_distribution(patience):
    waits, rates = np.empty((3, 13)), 2.5 + patience * np.arange(13)
    fill_waits(2.5, patience, 1.7, waits, 12)
    generator = np.diag(-np.append(0, rates[1:])) + np.diag(rates[1:] - patience, -1)
    np.testing.assert_allclose(waits[2], linalg.expm(1.7 * generator)[:, 0], atol=1e-13)
    inverse = np.linalg.inv(-generator[1:, 1:])
    np.testing.assert_allclose(waits[0, 1:], inverse @ generator[1:, 0])
    np.testing.assert_allclose(waits[1, 1:], inverse @ waits[0, 1:])


@pytest.mark.parametrize("seed", range(6))
def test_the_decomposition_is_exact_for_one_node_with_no_orbit(seed):
    random = np.random.default_rng(seed)
    node = fq.Node(
        buffer=[1, 5, 9, 12, 4000, 3][seed],
        service_rates=10 ** random.uniform(-1, 1, [2, 3, 2, 1, 1, 4][seed]),
        servers=[1, 2, 3, 4, 2000, 5][seed],
        abandonment_rate=10 ** random.uniform(-2, 1) * (seed != 2),
        target_wait=0.1,
    )
    rate = 1.05 * node.servers * sum(node.service_rates)
    model = fq.Network(nodes=[node], arrival_rate=rate)
    found, exact = fq.solve(model), fq.solve(model, "exact")
    assert [each.kind for each in found.warnings] == ["idle-servers"] * (node.servers > node.buffer)
    for path in paths_of(exact):
        np.testing.assert_allclose(found[path], exact[path], 1e-7, 1e-200, err_msg=path)
    np.testing.assert_allclose(found.node_distribution(0), exact.node_distribution(0), atol=1e-9)
    np.testing.assert_allclose(
        found.queue_distribution(0, 0), exact.queue_distribution(0, 0), atol=1e-9
    )
    assert fq.solve(model, "auto").route == "closed form"


@pytest.mark.parametrize(
    "values", [{}, {"orbit": None}, {"orbit.policy": "constant", "orbit.rate": 9}]
)
@pytest.mark.parametrize("example", ["symmetric", "ring", "crossing"])
def test_with_a_limit_that_never_acts_it_is_the_papers_decomposition(example, values):
    plain = fq.example(example).with_values(values)
    own, papers = fq.solve(plain.with_values({"nodes.queue_limits": 1000})), fq.solve(plain)
    assert own.warnings == papers.warnings
    for path in [*paths_of(papers), "nodes.log_normalization"]:
        np.testing.assert_allclose(own[path], papers[path], 1e-7, 1e-12, err_msg=path)
    if papers.classes:
        np.testing.assert_allclose(own.classes.delivered_time, papers.classes.delivered_time, 1e-7)
        np.testing.assert_allclose(own.class_nodes.mean_time, papers.class_nodes.mean_time, 1e-7)


@pytest.mark.parametrize(
    "rules",
    [
        {"persistence": [1, 0.2, 0.7]},
        {"max_retrials": 5, "backoff": 1.5},
        {"max_retrials": 37, "persistence": 0.9, "backoff": 2, "max_delay": 900},
        {"persistence": 0.5, "backoff": 1.2},
    ],
)
def test_the_decomposition_is_right_for_slow_retrials(rules):
    node = fq.Node(buffer=4, service_rates=[1.0], servers=2, abandonment_rate=0.5, target_wait=0.3)
    model = fq.Network(nodes=[node], arrival_rate=1.8, orbit=fq.Orbit(rate=0.003, **rules))
    found, simulated = fq.solve(model), fq.simulate(model, customers=2e6, seed=3)
    assert found.warnings == ()
    for path in paths_of(found):
        gap = np.abs(found[path] - simulated[path].mean) - 0.02 * found[path]
        assert np.all(gap <= simulated[path].high - simulated[path].low), path


@pytest.mark.parametrize(
    ("measure", "servers", "buffer", "abandonment", "load", "rate", "persistence"),
    [
        ("throughput", 1, 2, 0.0, 1.91, 17.7, 0.961),
        ("sojourn_time", 5, 7, 0.0, 1.57, 6.85, 0.922),
        ("sojourn_time", 2, 17, 0.01, 1.31, 2.24, 0.944),
    ],
)
def test_fast_retrials_in_overload_are_warned_of(
    measure, servers, buffer, abandonment, load, rate, persistence
):
    node = fq.Node(
        buffer=buffer, servers=servers, service_rates=[1 / servers], abandonment_rate=abandonment
    )
    orbit = fq.Orbit(rate=rate, persistence=persistence)
    found = fq.solve(model := fq.Network(nodes=[node], arrival_rate=load, orbit=orbit))
    assert found[measure] / fq.solve(model, "exact")[measure] > 1 + BOUNDS[measure]
    assert measure in found.warnings[0].measures


def test_the_decomposition_is_within_its_bounds_or_warns():
    silent = 0
    for seed in range(60):
        if not (found := fq.solve(model := random_failing(seed))).warnings:
            silent, truth = silent + 1, fq.simulate(model, customers=300_000, seed=seed)
            for name, bound in BOUNDS.items():
                assert (
                    truth[name].low * (1 - bound)
                    <= found[name]
                    <= truth[name].high * (1 + bound) + 1e-9
                ), seed
    assert silent >= 12


@pytest.mark.parametrize(("buffer", "load"), [(2000, 2000), (2060, 2040), (2500, 1500)])
def test_two_thousand_agents_with_redials(buffer, load):
    node = fq.Node(
        buffer=buffer, service_rates=[1.0], servers=2000, abandonment_rate=1, target_wait=0.01
    )
    model = fq.Network(nodes=[node], arrival_rate=load, orbit=fq.Orbit(rate=1, persistence=0.5))
    exact = fq.solve(model, "exact")
    assert math.isnan(exact.delivered_time) == bool(exact.warnings)
    if load < 2000:
        assert 0 < exact.loss_probability < 1e-30
        return
    found = fq.simulate(model, customers=4e6, seed=1)
    for path in "sojourn_time", "loss_probability", "orbit_size", "nodes.service_level":
        assert_near(found[path], exact[path], 0.15, path)


def test_a_pools_window_gives_what_the_whole_chain_does(monkeypatch):
    rates = {"arrival_rate": 330, "service_rate": 1, "retrial_rate": 0.5, "abandonment_rate": 2}
    model = fq.RetrialQueue(
        **rates, servers=300, waiting_room=60, persistence=0.6, policy="classical"
    )
    windowed = fq.solve(model, "exact")
    monkeypatch.setattr("fastqn._engines.exact.level_grid._FEW_STATES", math.inf)
    whole = fq.solve(model, "exact")
    # To follow one customer through a pool of this size takes half a minute.
    for path in set(paths_of(whole)) - {"delivered_time"}:
        np.testing.assert_allclose(windowed[path], whole[path], 1e-8, err_msg=path)


@pytest.mark.parametrize("name", taken_by(catalog.SENSITIVITIES))
def test_sensitivities(name):
    model = as_network(MODELS[name])
    found, rate = fq.sensitivities(model, "sojourn_time"), model.nodes[0].service_rates[0]

    def slope(path, value):
        ends = (fq.solve(model.with_values({path: value * (1 + step)})) for step in (1e-3, -1e-3))
        return np.subtract(*(end.sojourn_time for end in ends)) / (2e-3 * value)

    assert found.arrival_rate == pytest.approx(slope("arrival_rate", model.arrival_rate), rel=1e-3)
    assert found.queues.derivative[0] == pytest.approx(
        slope("nodes.0.service_rates.0", rate), rel=1e-3
    )
    assert found.orbit_rate == (
        model.orbit and pytest.approx(slope("orbit.rate", model.orbit.rate), rel=1e-3)
    )


@pytest.mark.parametrize("method", ["decomposition", "exact"])
def test_a_sweep_gives_what_single_calls_do(method):
    axes = {
        "orbit.persistence": [0, 0.5, 1],
        "nodes.0.abandonment_rate": [0, 0.7],
        "arrival_rate": [1, 9],
    }
    if method == "decomposition":
        axes |= {"orbit.backoff": [1, 1.1], "orbit.max_delay": [3, 9], "nodes.1.servers": [1, 2]}
    model = PAIR.with_values({"nodes.buffer": 2, "orbit.rate": 2})
    table = fq.sweep(model, axes, method=method).to_pandas()
    assert 0 < (table["status"] == "overloaded").mean() < 0.5
    for _, row in table.iterrows():
        point = model.with_values(dict(row[list(axes)]))
        if row["status"] == "overloaded":
            with pytest.raises(fq.OverloadError):
                fq.solve(point, method)
            continue
        single = fq.solve(point, method)
        assert "; ".join(single.warnings) == (
            row["reason"] if isinstance(row["reason"], str) else ""
        )
        for path in "delivered_time", "nodes.0.abandonment", "nodes.1.waiting_time":
            assert row[path] == pytest.approx(single[path], rel=1e-7, abs=1e-14)


def test_sweeps_over_the_new_fields_run_in_the_compiled_loop(monkeypatch):
    monkeypatch.setattr("fastqn.sweeps.study.evaluate_point", None)
    axes = {
        "orbit.max_retrials": [0, 3],
        "orbit.persistence.1": [0.3, 0.4],
        "nodes.target_wait": [0, 1],
    }
    found = fq.sweep(MODELS["PERSISTENCE_LIST"], axes)
    point = MODELS["PERSISTENCE_LIST"].with_values({path: own[1] for path, own in axes.items()})
    np.testing.assert_allclose(
        found["nodes.service_level"][1, 1, 1], fq.solve(point).nodes.service_level
    )


def test_classes_have_their_own_timeouts():
    node = fq.Node(buffer=50, service_rates=[1.0], servers=50, count=2)
    classes = [
        fq.CustomerClass(arrival_rate=1, entry=[1, 0], timeout=1, cancel=True),
        fq.CustomerClass(arrival_rate=1, entry=[0, 1]),
    ]
    found = fq.simulate(fq.Network(nodes=[node], classes=classes, timeout=2), seed=1)
    assert_near(found.classes.loss_probability, np.exp([-1, -2]), 0.02)
    assert_near(found.nodes.mean_number, [1 - math.exp(-1), 1], 0.02)
    assert_near(found.classes.sojourn_time, 1 - np.exp([-1, -2]), 0.02)


def test_a_service_that_ends_at_its_deadline_is_in_time():
    node = fq.Node(buffer=40, service_rates=[10.0], servers=40, service="deterministic", count=3)
    line = {"entry": [1, 0, 0], "routing": np.eye(3, k=1), "timeout": 0.3}
    found = fq.simulate(fq.Network(nodes=[node], arrival_rate=5, **line), customers=1e5, seed=1)
    assert found.timeouts_per_customer.mean == 0


def test_a_trace_settles_at_the_steady_state_and_auto_takes_everything():
    model = MODELS["everything"]
    found = fq.solve(model, "auto", precision=0.02)
    path = fq.trace(model, 60, points=3, paths=1500, orbit_size=5, occupancy="full", seed=1)
    assert (path.orbit_size.mean[0], path.in_nodes.mean[0]) == (5, 7)
    assert_near(path.orbit_size[-1], found.orbit_size, 0.15)
    assert 0 < found.wasted_work < 1
