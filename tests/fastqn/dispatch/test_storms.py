"""A network of one class whose true limit is below the decomposition's."""

import numpy as np
import pytest

import fastqn as fq
from tests.reference.expected import expected


@pytest.fixture
def bursty(cases):
    return fq.load(cases / "bursty-output.toml")


def kinds(result):
    return {warning.kind for warning in result.warnings}


def test_the_default_verdict_is_exact_and_keeps_the_decompositions_fields(bursty):
    found, rough = fq.stability(bursty), fq.stability(bursty, "decomposition")
    limit = expected("bursty-output.toml", "stability")["max_arrival_rate"]
    assert (found.stable, found.basis, found.warnings) == (False, "exact", ())
    assert [found.recovery_rate, found.max_throughput] == pytest.approx([limit] * 2)
    assert (found.bottlenecks, found.decomposition_limit) == (
        rough.bottlenecks,
        rough.max_arrival_rate,
    )
    np.testing.assert_array_equal(found.nodes.elasticity, rough.nodes.elasticity)
    assert (rough.stable, rough.basis, kinds(rough)) == (True, "approximate", {"approximation"})


@pytest.mark.parametrize(("rate", "storms"), [(0.449, False), (0.451, True)])
def test_solve_and_sweeps_warn_from_the_true_limit(bursty, rate, storms):
    assert ("metastable" in kinds(fq.solve(bursty.with_values({"arrival_rate": rate})))) == storms
    assert (fq.sweep(bursty, {"arrival_rate": [0.1, rate]}).status[1] == "metastable") == storms


@pytest.mark.needs_jit
def test_a_sweep_finds_the_true_limit_again_when_it_changes(bursty):
    axes = {
        "arrival_rate": np.linspace(0.2, 0.6, 5),
        "nodes.1.buffer": [2, 5, 9],
        "nodes.1.service_rates": [1.5, 4],
    }
    found = fq.sweep(bursty, axes)
    for index in np.ndindex(found.shape):
        model = bursty.with_values({path: found[path][index] for path in axes})
        assert (found.status[index] in ("metastable", "overloaded")) != fq.stability(model).stable


@pytest.mark.needs_jit
@pytest.mark.parametrize("values", [{}, {"nodes.1.service": {"dist": "erlang", "shape": 2}}])
def test_a_simulation_that_settles_still_warns(bursty, values):
    model = bursty.with_values({"orbit.rate": 0.01} | values)
    assert "metastable" in kinds(
        fq.simulate(model.with_values({"arrival_rate": 0.5}), customers=1e5, seed=1)
    )
    lighter = model.with_values({"arrival_rate": 0.4})
    assert "metastable" not in kinds(fq.simulate(lighter, customers=1e5, seed=1))


def test_auto_refuses_what_is_truly_overloaded(bursty):
    with pytest.raises(fq.OverloadError, match=r"exact limit of 0\.450"):
        fq.solve(bursty, "auto")


@pytest.mark.needs_jit
def test_a_chain_too_large_to_check_is_said_to_be_in_doubt(bursty):
    large = bursty.with_values({"nodes.0.buffer": 1500, "nodes.1.buffer": 1500})
    assert "a retry storm may not drain" in fq.solve(large).warnings[0]
    assert fq.sweep(large, {"arrival_rate": [0.01, 0.55]}).status.tolist() == ["ok", "congested"]
    assert kinds(fq.stability(large)) == {"approximation"}


def test_an_approximate_overload_says_so_and_names_a_method(cases):
    with pytest.raises(fq.OverloadError, match=r'"classical" retrial policy.*approximate.*"auto"'):
        fq.solve(fq.load(cases / "tandem-5.toml"))


def test_a_default_map_is_exact_with_the_decomposition_beside_it(bursty):
    axes = {"orbit.rate": [1.0], "arrival_rate": [0.1, 2.0]}
    found = fq.stability_map(bursty, axes)
    assert (list(found.boundaries), found.warnings) == (["exact", "decomposition"], ())
    assert found["exact"].value == pytest.approx([fq.stability(bursty).max_arrival_rate])
    assert kinds(fq.stability_map(bursty, axes, "decomposition")) == {"approximation"}
    assert list(fq.stability_map(bursty, axes, "auto").boundaries) == ["exact"]
