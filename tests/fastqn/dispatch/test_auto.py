import json

import numpy as np
import pytest

import fastqn as fq


def clockwork(**fields):
    """M/D/1/2, which loses 1 − 1 / (ρ + exp(−ρ)) of its arrivals.

    A second node, which nobody enters, leaves it no exact route.
    """
    node = fq.Node(buffer=2, service_rates=[1.0], service="deterministic")
    return fq.Network(nodes=[node, node], entry=[1, 0], **{"arrival_rate": 0.5} | fields)


@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("busy-lines", "closed form"),
        ("any-talk-time", "closed form"),
        ("tandem-busy", "closed form"),
        ("tandem-3", "exact chain"),
        ("sources", "exact chain"),
    ],
)
def test_the_cheapest_route_is_taken(cases, name, route):
    found = fq.solve(model := fq.load(cases / f"{name}.toml"), "auto")
    assert (found.method, found.route, found.simulation, found.warnings) == (
        "auto",
        route,
        None,
        (),
    )
    assert found.sojourn_time == pytest.approx(
        fq.solve(model, "exact").sojourn_time, rel=found.error
    )
    assert route in str(found)


@pytest.mark.needs_jit
def test_a_simulated_answer_is_plain_numbers_and_repeats(symmetric, tmp_path):
    found = fq.solve(symmetric, "auto")
    assert isinstance(found, fq.AutoSolution)
    assert (found.route, type(found.sojourn_time), found.nodes.blocking.dtype) == (
        "simulation",
        float,
        float,
    )
    assert found.error <= 0.01
    truth = fq.simulate(symmetric, customers=2e7, seed=9).sojourn_time.mean
    assert found.sojourn_time == pytest.approx(truth, rel=2 * found.error)
    assert fq.solve(symmetric, "auto", n_jobs=2).sojourn_time == found.sojourn_time
    assert fq.solve(symmetric, "auto", seed=1).sojourn_time != found.sojourn_time
    found.save(tmp_path / "auto.json")
    saved = json.loads((tmp_path / "auto.json").read_text())
    assert (saved["route"], saved["error"]) == ("simulation", found.error)
    assert saved["simulation"]["sojourn_time"]["mean"] == saved["sojourn_time"]


@pytest.mark.needs_jit
def test_the_stated_error_holds():
    truth, held = 1 - 1 / (0.5 + np.exp(-0.5)), 0
    for seed in range(100):
        found = fq.solve(
            clockwork(), "auto", precision=0.02, precision_of="loss_probability", seed=seed
        )
        assert found.error <= 0.02
        held += abs(found.loss_probability / truth - 1) <= found.error
    # At a true rate of 97.5%, fewer than 92 has a chance of 0.1%.
    assert held >= 92


@pytest.mark.needs_jit
def test_a_precision_out_of_reach_is_reported():
    found = fq.solve(clockwork(), "auto", precision=1e-4, customers=100_000)
    assert found.error > 1e-4
    assert (found.warnings[0].kind, f"known to {found.error:.2g}" in found.warnings[0]) == (
        "imprecise",
        True,
    )


@pytest.mark.needs_jit
def test_sources_too_many_for_the_chain_are_simulated():
    # Rates that differ by so little make the chain huge, but not the answer different.
    rates = {"service_rates": 1.0, "retrial_rates": 0.5}
    found = fq.solve(fq.FiniteSource(request_rates=0.02 + 1e-12 * np.arange(30), **rates), "auto")
    truth = fq.solve(fq.FiniteSource(request_rates=0.02, counts=30, **rates))
    assert found.route == "simulation"
    assert found.sojourn_time == pytest.approx(truth.sojourn_time, rel=2 * found.error)
    with pytest.raises(fq.InputError, match="no distributions"):
        found.waiting_time_cdf(1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": 2}, "precision must be"),
        ({"precision_of": "los"}, "precision_of"),
        ({"precision_of": "nodes"}, "one measure"),
        ({"tolerance": 1e-3}, "no option"),
    ],
)
def test_bad_options_are_refused_even_where_a_formula_would_do(cases, options, message):
    with pytest.raises(fq.InputError, match=message):
        fq.solve(fq.load(cases / "busy-lines.toml"), "auto", **options)


@pytest.mark.needs_jit
def test_sweep_and_compare_give_what_solve_gives():
    options = {"precision": 0.02, "precision_of": "loss_probability"}
    alone = fq.solve(clockwork(), "auto", **options)
    swept = fq.sweep(clockwork(), {"arrival_rate": [0.2, 0.5]}, method="auto", **options)
    assert (swept["loss_probability"][1], swept["error"][1]) == (
        alone.loss_probability,
        alone.error,
    )
    assert (
        fq.compare(clockwork(), methods="auto", **options)["auto"].loss_probability
        == alone.loss_probability
    )


@pytest.mark.needs_jit
def test_stability_simulates_only_where_nothing_is_exact(symmetric, cases):
    assert fq.stability(symmetric, "auto", precision=0.02).warnings == ()
    assert fq.stability(fq.load(cases / "tandem-5.toml"), "auto").basis == "exact"
    # Two deterministic stages in step never block each other, so the limit is their rate.
    line = fq.Tandem(
        arrival_rate=0.7, service_rates=[1, 1.01], service="deterministic", orbit={"rate": 1}
    )
    found = fq.stability(line, "auto")
    assert (fq.stability(line).stable, found.stable, found.basis, found.seed) == (
        False,
        True,
        "statistical",
        0,
    )
    assert found.max_arrival_rate == pytest.approx(1, rel=0.01)


def one_node(rate, buffer, servers=1, service=None, **fields):
    node = fq.Node(buffer=buffer, servers=servers, service_rates=[1.0], service=service)
    return fq.Network(nodes=[node], arrival_rate=rate, **fields)


BURSTY = {"dist": "hyperexponential", "cv": 2}


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    "model",
    [
        one_node(9.5, 100_000, 10, BURSTY, interarrival=BURSTY),
        one_node(0.8, 20, service="deterministic"),
        one_node(0.95, 1, service="deterministic", orbit={"rate": 1}),
    ],
)
def test_standard_queues_are_solved_exactly_even_to_a_loose_precision(model):
    found = fq.solve(model, "auto", precision=0.1)
    assert found.simulation is None
    assert found.sojourn_time == pytest.approx(fq.solve(model, "exact").sojourn_time, rel=1e-6)


@pytest.mark.needs_jit
def test_the_chain_overtakes_a_simulation_only_if_that_would_be_long():
    node = fq.Node(buffer=6, service_rates=[1.0, 1.0])
    routing = [[0, 0.4], [0.4, 0]]
    model = fq.Network(nodes=[node, node], routing=routing, arrival_rate=1.2, orbit={"rate": 1})
    rough, fine = (fq.solve(model, "auto", precision=each) for each in (0.03, 1e-6))
    assert (rough.route, fine.route) == ("simulation", "exact chain")
    assert rough.sojourn_time == pytest.approx(fine.sojourn_time, rel=2 * rough.error)
    alone = fq.simulate(model, precision=0.03 / 1.2, seed=0)
    assert rough.sojourn_time == alone.sojourn_time.mean


@pytest.mark.needs_jit
@pytest.mark.parametrize("measure", ["delivered_time", "waiting_time"])
def test_the_cost_of_following_a_customer_counts_only_where_it_is_needed(measure):
    node = fq.Node(buffer=4, service_rates=[1.0, 1.0])
    orbit, routing = {"rate": 1, "persistence": 0.8}, [[0, 0.4], [0.4, 0]]
    model = fq.Network(nodes=[node, node], routing=routing, arrival_rate=0.8, orbit=orbit)
    means = fq.solve(model, "auto", precision=0.03)
    followed = fq.solve(model, "auto", precision=0.03, precision_of=measure)
    assert (means.route, followed.route) == ("exact chain", "simulation")
    assert followed[measure] == pytest.approx(means[measure], rel=2 * followed.error)


@pytest.mark.needs_jit
@pytest.mark.parametrize("method", ["exact", "auto"])
def test_quantiles_come_from_the_chain_in_solve_sweep_and_the_command(method, cli, tmp_path):
    """The sojourn time of M/M/1 is exponential, and so is a wait that is not 0."""
    model, tails, rates = one_node(0.5, 200), np.array([0.2, 0.01]), np.array([[0.3], [0.5]])
    sojourn, waiting = -np.log(tails) / (1 - rates), -np.log(tails / rates) / (1 - rates)
    options = {"method": method, "quantiles": 1 - tails}
    found = fq.solve(model, **options).quantiles
    assert found.waiting_time == pytest.approx(waiting[1], rel=1e-6)
    names = ["quantiles.sojourn_time", "quantiles.waiting_time"]
    swept = fq.sweep(model, {"arrival_rate": rates.ravel()}, measures=names, **options)
    np.testing.assert_allclose([swept[name] for name in names], [sojourn, waiting], rtol=1e-6)
    fq.save(model, path := tmp_path / "queue.toml")
    done = cli("solve", path, "--method", method, "--quantiles", "0.8,0.99", "--json")
    assert json.loads(done.out)["quantiles"]["sojourn_time"] == pytest.approx(sojourn[1], rel=1e-6)


def test_a_method_without_quantiles_names_one_that_has_them():
    with pytest.raises(fq.InputError, match=r'quantiles is no option .* use the method "auto"'):
        fq.solve(one_node(0.5, 3), quantiles=[0.9])
