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
