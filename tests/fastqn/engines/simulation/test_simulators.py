import tracemalloc

import numpy as np
import pytest

import fastqn as fq
from fastqn._dispatch import simulate as simulation
from tests.reference import chain
from tests.reference.brief_runs import SIMULATORS
from tests.reference.classes import random_classes
from tests.reference.coverage import classical_queue, long_tailed_pool
from tests.reference.networks import random_network
from tests.reference.statistics import assert_near

pytestmark = pytest.mark.needs_jit


@pytest.fixture(params=SIMULATORS)
def engine(request, monkeypatch):
    monkeypatch.setattr(simulation, "choose_simulator", SIMULATORS[request.param])


@pytest.mark.parametrize(
    ("values", "name"),
    [
        ({}, "lanes"),
        ({"orbit": None}, "lanes"),
        ({"nodes.service": {"dist": "erlang", "shape": 3}}, "phases"),
        ({"nodes.service": {"dist": "erlang", "shape": 99}}, "clocks"),
        ({"nodes.service": {"dist": "gamma", "shape": 2.5}}, "clocks"),
        ({"nodes.service": "deterministic"}, "events"),
        ({"nodes.count": 80, "routing": None, "arrival_rate": 100}, "uniformised"),
        ({"nodes.0.service_rates": 1e7}, "clocks"),
    ],
)
def test_the_engine_that_fits_is_chosen_and_named(symmetric, values, name):
    assert fq.simulate(symmetric.with_values(values), customers=1000, seed=1).engine == name


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"orbit.entry": [0.1, 0.9], "arrival_rate": 0.9},
        {"orbit.policy": "constant", "orbit.rate": 2.0, "arrival_rate": 0.9},
    ],
)
def test_every_measure_matches_the_exact_chain(cases, engine, values):
    model = fq.load(cases / "small.toml").with_values(values)
    found = fq.simulate(model, customers=2_000_000, seed=1)
    assert found.warnings == ()
    assert 2_000_000 <= found.customers < 2_100_000
    for path, truth in chain.solve(model).items():
        assert_near(found[path], truth, 0.03, path)


@pytest.mark.parametrize(
    "engine", ["lanes", "customer lanes", "following", "events"], indirect=True
)
def test_a_loss_network_matches_the_exact_chain(cases, engine):
    model = fq.load(cases / "small-loss.toml")
    found = fq.simulate(model, customers=2_000_000, seed=2)
    for path, truth in chain.solve(model).items():
        assert_near(found[path], truth, 0.02, path)


@pytest.mark.parametrize("engine", sorted(SIMULATORS.keys() - {"counting"}), indirect=True)
def test_the_delivered_time_leaves_out_the_lost(engine):
    # Two single places in a row. A customer leaving the first after a time s finds the second busy
    # with probability q e^(−νs), where q is the chance that it was busy when the customer arrived.
    rate, first, second = 1.5, 2.0, 0.7
    nodes = [fq.Node(buffer=1, service_rates=[mu]) for mu in (first, second)]
    model = fq.Network(nodes=nodes, arrival_rate=rate, entry=[1, 0], routing=[[0, 1], [0, 0]])
    busy = rate / (rate + second)
    passes = 1 - busy * first / (first + second)
    truth = (1 / first - busy * first / (first + second) ** 2) / passes + 1 / second
    assert_near(fq.simulate(model, seed=3).delivered_time, truth, 0.01)


def test_the_engines_agree_on_the_papers_network(symmetric, engine):
    # 7.24 is the value on which independent simulators agree, good to 0.3%.
    found = fq.simulate(symmetric, customers=4_000_000, seed=4).sojourn_time
    assert found.mean == pytest.approx(7.24, abs=0.02 + found.high - found.low)
    assert found.high - found.low < 0.15


def test_an_orbit_of_thousands(engine):
    # The classical M/M/1 retrial queue holds ρ (λ + μ0 ρ) / (μ0 (1 − ρ)) customers in orbit.
    node = fq.Node(buffer=1, service_rates=[1.0])
    model = fq.Network(nodes=[node], arrival_rate=0.5, orbit=fq.Orbit(rate=2.5e-4))
    assert_near(fq.simulate(model, seed=5).orbit_size, 0.5 * (0.5 + 1.25e-4) / 1.25e-4, 0.02)


def test_the_seed_alone_decides_the_result(symmetric, engine):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    fresh = fq.simulate(symmetric, customers=50_000)
    again = fq.simulate(symmetric, customers=50_000, seed=fresh.seed, n_jobs=2)
    other = fq.simulate(symmetric, customers=50_000, seed=fresh.seed + 1)
    assert again.to_dict() == fresh.to_dict()
    assert other.sojourn_time.mean != fresh.sojourn_time.mean
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_a_short_run_near_the_limit_is_not_biased_by_its_empty_start():
    node = fq.Node(buffer=1, service_rates=[1.0])
    model = fq.Network(nodes=[node], arrival_rate=0.9, orbit=fq.Orbit(rate=0.2))
    means = [fq.simulate(model, customers=6400, seed=seed).orbit_size.mean for seed in range(20)]
    assert np.mean(means) == pytest.approx(0.9 * (0.9 + 0.18) / 0.02, rel=0.04)


def test_a_run_that_cannot_settle_gives_no_mean(symmetric):
    with pytest.raises(fq.ConvergenceError, match="did not settle"):
        fq.simulate(symmetric.with_values({"arrival_rate": 4.545}), customers=10_000, seed=1)


def test_blocking_that_was_never_seen_is_not_certainly_zero(symmetric, engine):
    found = fq.simulate(symmetric.with_values({"arrival_rate": 0.2}), customers=10_000, seed=1)
    assert found.orbit_size.mean == 0 < found.orbit_size.high
    assert np.all(found.nodes.blocking.high > 1e-4)
    assert not found.warnings


def test_nothing_is_kept_for_each_customer(symmetric, engine):
    peaks = []
    for customers in (100_000, 100_000, 3_000_000):
        tracemalloc.start()
        fq.simulate(symmetric, customers=customers, seed=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 300_000


@pytest.mark.parametrize("options", [{"customers": 0}, {"seed": -1}, {"seed": 1.5}, {"n_jobs": 0}])
def test_bad_options_are_named(symmetric, options):
    with pytest.raises(fq.InputError, match=next(iter(options))):
        fq.simulate(symmetric, **options)


def test_fast_retrials_are_given_time_to_settle():
    model = fq.RetrialQueue(arrival_rate=0.8, service_rate=1, retrial_rate=500, policy="classical")
    found = fq.simulate(model, customers=200_000, seed=1)
    assert_near(found.sojourn_time, 1 + 0.8 * (1 + 1 / 500) / 0.2, 0.1)


def test_retrials_that_must_fail_are_counted_without_being_drawn(engine):
    # Drawing these ten million retrials of each customer would take days.
    model, truth, _ = classical_queue(0.8, retrial_rate=2.5e6)
    found = fq.simulate(model, customers=2e6, seed=1)
    for path, value in truth.items():
        assert_near(found[path], value, 0.03, path)


@pytest.mark.parametrize("engine", ["events"], indirect=True)
def test_skipped_retrials_are_given_to_the_customers_who_made_them(engine, monkeypatch):
    model, _, _ = classical_queue(0.6, retrial_rate=8.0)
    skipped = fq.simulate(model, customers=400_000, tails=True, seed=1).retrials.exceeded
    for module in "attempts", "lane_batch":
        target = f"fastqn._engines.simulation.{module}.can_skip_retrials"
        monkeypatch.setattr(target, lambda *_: False)
    drawn = fq.simulate(model, customers=400_000, tails=True, seed=2).retrials.exceeded
    counts = [0, 1, 3, 10, 30, 100]
    np.testing.assert_allclose(skipped.mean[counts], drawn.mean[counts], rtol=0.07)


@pytest.mark.parametrize("engine", ["customer lanes", "following", "events"], indirect=True)
@pytest.mark.parametrize("policy", ["classical", "constant"])
def test_each_class_makes_its_own_share_of_skipped_retrials(engine, policy):
    # Classes that differ only in name are blocked as often each as the whole is.
    nodes, orbit = [fq.Node(buffer=1, service_rates=[1.0])], fq.Orbit(rate=5.0, policy=policy)
    truth = fq.solve(fq.Network(nodes=nodes, arrival_rate=0.5, orbit=orbit), "exact")
    kinds = [{"arrival_rate": 0.1}, {"arrival_rate": 0.4}]
    found = fq.simulate(fq.Network(nodes=nodes, classes=kinds, orbit=orbit), seed=1)
    assert_near(found.class_nodes.blocking, truth.nodes.blocking[0], 0.02)


@pytest.mark.parametrize("load", [0.95, 0.99])
def test_a_default_run_near_the_limit_lengthens_itself(load):
    model, truth, _ = classical_queue(load, retrial_rate=1.0)
    assert_near(fq.simulate(model, seed=1).sojourn_time, truth["sojourn_time"], 0.1)


def test_a_big_pool_with_long_tailed_service_forgets_its_empty_start():
    # Too short a warm-up leaves this loss about 12% low, which is four standard errors here.
    model, truth, options = long_tailed_pool()
    found = [fq.simulate(model, seed=seed, **options).loss_probability.mean for seed in range(6)]
    assert np.mean(found) == pytest.approx(truth["loss_probability"], rel=0.08)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["one class", "classes", "erlang", "hyperexponential", "gamma"])
def test_the_chosen_engine_agrees_with_the_event_list(monkeypatch, kind, seed):
    policy = ["lost", "classical", "constant"][seed % 3]
    build = random_classes if kind == "classes" else random_network
    model = build(seed, size=3, buffers=(2, 6), policy=policy, load=0.5)
    shapes = {"erlang": {"shape": 3}, "hyperexponential": {"cv": 1.5}, "gamma": {"shape": 2.5}}
    if kind in shapes:
        law = {"dist": kind, **shapes[kind]}
        model = model.with_values({"nodes.service": law, "interarrival": law})
    chosen = fq.simulate(model, customers=400_000, seed=seed)
    monkeypatch.setattr(simulation, "choose_simulator", SIMULATORS["events"])
    plain = fq.simulate(model, customers=400_000, seed=seed)
    paths = ["sojourn_time", "delivered_time", "orbit_size", "loss_probability"]
    paths += ["retrials_per_customer", "nodes.blocking", "queues.utilization"]
    for path in paths + ["classes.sojourn_time"] * (kind == "classes"):
        ours, theirs = chosen[path], plain[path]
        # About five standard errors of the difference.
        allowed = 1.25 * np.hypot(ours.high - ours.low, theirs.high - theirs.low)
        assert not np.any(np.abs(ours.mean - theirs.mean) > allowed), (path, ours, theirs)
        np.testing.assert_array_equal(np.isnan(ours.mean), np.isnan(theirs.mean))


@pytest.mark.parametrize(
    ("values", "engine"),
    [
        ({}, "lanes"),
        ({"service": {"dist": "erlang", "shape": 2}}, "phases"),
        ({"service": "uniform"}, "clocks"),
        ({"service": "deterministic"}, "events"),
    ],
)
def test_a_target_wait_adds_the_service_level_and_changes_nothing_else(values, engine):
    # With so many places it is an M/G/1 queue, in which a share 1 − ρ of customers never wait.
    queue = fq.RetrialQueue(arrival_rate=0.6, service_rate=1, waiting_room=100, retrial_rate=1)
    plain, timed = (
        fq.simulate(queue.with_values(values | more), customers=300_000, seed=1)
        for more in ({}, {"target_wait": 0})
    )
    assert (plain.engine, timed.engine) == (engine, engine)
    assert (timed.sojourn_time.high, timed.warnings) == (plain.sojourn_time.high, plain.warnings)
    assert_near(timed.nodes.service_level, 0.4, 0.03)


def test_a_service_level_is_simulated_to_its_own_precision():
    queue = fq.RetrialQueue(
        arrival_rate=0.6, service_rate=1, waiting_room=100, retrial_rate=1, target_wait=2
    )
    found = fq.simulate(queue, precision=0.001, precision_of="nodes.service_level", seed=1)
    assert_near(found.nodes.service_level, 1 - 0.6 * np.exp(-0.4 * 2), 0.001)
