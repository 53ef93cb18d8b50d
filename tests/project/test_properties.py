"""What holds for every valid model, whatever its kind and engine."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st

import fastqn as fq
from fastqn._engines.catalog import methods_of
from fastqn._model_files.loading import model_from
from fastqn._model_files.saving import model_table
from tests.reference.strategies import MODELS, ORBITS, networks


def answers(model):
    """Each method's solution, or the named error that it gave."""
    for method in methods_of("solve", model):
        try:
            yield fq.solve(model, method)
        except fq.FastqnError as error:
            yield type(error)


def in_other_units(model, factor):
    def scaled(value, rate):
        if isinstance(value, dict):
            return {key: scaled(item, "rate" in key) for key, item in value.items()}
        if isinstance(value, list):
            return [scaled(item, rate) for item in value]
        return value * factor if rate else value

    return model_from(scaled(model_table(model), False))


@given(MODELS)
def test_results_are_finite_and_conserve_flow(model):
    for found in answers(model):
        if isinstance(found, type):
            continue
        values = np.array([value for _, value in found._by_path()])
        assert np.all(np.isfinite(values) & (values >= 0)), found
        arrivals = getattr(model, "arrival_rate", found.throughput)
        assert found.throughput / arrivals + found.loss_probability == pytest.approx(1)
        assert found.mean_number == pytest.approx(arrivals * found.sojourn_time)
        if isinstance(model, fq.Network):
            traffic, retrials = model._flat.traffic, arrivals * found.retrials_per_customer
            inflow = arrivals * traffic.entry + retrials * traffic.retrial_entry
            inflow += found.nodes.carried_rate @ model.routing
            np.testing.assert_allclose(found.nodes.offered_rate, inflow, 2e-3, 1e-9 * arrivals)


@given(networks(ORBITS))
def test_the_refined_chain_is_finite_and_conserves_flow(model):
    with mock.patch("fastqn._engines.refined.solution._exactly", return_value=None):
        try:
            found = fq.solve(model, "refined")
        except fq.FastqnError:
            reject()
    assert np.isfinite([value for _, value in found._by_path()]).all()
    assert found.throughput == pytest.approx(model.arrival_rate)


@given(MODELS, st.sampled_from([1e-9, 1e9]))
def test_the_unit_of_time_only_rescales(model, factor):
    other = in_other_units(model, factor)
    for found, again in zip(answers(model), answers(other), strict=True):
        if isinstance(found, type):
            assert again is found
            continue
        assert again.sojourn_time * factor == pytest.approx(found.sojourn_time, rel=1e-6)
        assert again.orbit_size == pytest.approx(found.orbit_size, rel=1e-6, abs=1e-12)
    limits = fq.stability(model).max_arrival_rate, fq.stability(other).max_arrival_rate / factor
    assert limits[1] == pytest.approx(limits[0], rel=1e-7)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("name", ["ring", "call-centre", "weibull-queue", "unlike-terminals"])
def test_the_unit_of_time_only_rescales_other_engines(name, factor):
    model = fq.example(name)
    found, again = (
        fq.simulate(m, customers=1e5, seed=1).sojourn_time
        for m in (model, in_other_units(model, factor))
    )
    assert again.mean * factor == pytest.approx(found.mean, abs=2 * (found.high - found.low))
    if name == "ring":
        for measure in (
            lambda m: fq.solve(m, "refined").orbit_size,
            lambda m: fq.sensitivities(m).queues.elasticity,
        ):
            assert measure(in_other_units(model, factor)) == pytest.approx(measure(model), rel=1e-6)
