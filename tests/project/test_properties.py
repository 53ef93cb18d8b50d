"""What holds for every valid model, whatever its kind and engine."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastqn as fq
from fastqn._engines.catalog import methods_of
from fastqn._model_files.loading import model_from
from fastqn._model_files.saving import model_table
from fastqn._models.network import as_network
from tests.reference import limits
from tests.reference.builders import always_the_chain
from tests.reference.strategies import MODELS, ORBITS, networks

pytestmark = pytest.mark.needs_jit

# The references for each method's load limit.
OUTPUTS = {
    "decomposition": [limits.decomposed_output],
    "exact": [limits.exact_output],
    "mean-value": [limits.exact_output],
    # It solves a small chain exactly, and otherwise starts from the decomposition.
    "refined": [limits.decomposed_output, limits.exact_output],
}


def answer(model, method):
    """The solution, or the class of an error that the reference justifies. Any other is raised."""
    try:
        return fq.solve(model, method)
    except fq.InputError:
        if method == "refined" and isinstance(model, fq.Network) and model.orbit is None:
            return fq.InputError
        raise
    except fq.OverloadError:
        if isinstance(model, fq.FiniteSource) or (network := as_network(model)).orbit is None:
            raise
        # The slack is for the reference's finite stand-in for an endless classical orbit.
        if any(output(network) < 1.001 * network.arrival_rate for output in OUTPUTS[method]):
            return fq.OverloadError
        raise


def answers(model, tally):
    """Each method's `answer`. Those that are solutions are counted."""
    # The method "auto" has no numerical method of its own, and may simulate at length.
    for method in methods_of("solve", model)[:-1]:
        found = answer(model, method)
        tally[method] += not isinstance(found, type)
        yield found


def assert_enough(tally, methods=("decomposition", "refined", "exact")):
    """A property shows nothing if most of its examples are refused, however rightly."""
    assert min(tally[method] for method in methods) >= settings().max_examples / 6, tally


def in_other_units(model, factor):
    def scaled(value, rate):
        if isinstance(value, dict):
            return {key: scaled(item, "rate" in key) for key, item in value.items()}
        if isinstance(value, list):
            return [scaled(item, rate) for item in value]
        return value * factor if rate else value

    return model_from(scaled(model_table(model), False))


def test_results_are_finite_and_conserve_flow():
    tally = Counter()

    @given(MODELS)
    def check(model):
        for found in answers(model, tally):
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

    check()
    assert_enough(tally)


def test_the_refined_chain_is_finite_and_conserves_flow():
    tally = Counter()

    @given(networks(ORBITS))
    def check(model):
        with always_the_chain():
            found = answer(model, "refined")
        if found is fq.OverloadError:
            return
        tally[found.convergence.algorithm] += 1
        assert np.isfinite([value for _, value in found._by_path()]).all()
        assert found.throughput == pytest.approx(model.arrival_rate)

    check()
    assert_enough(tally, ["chain of two numbers"])


def test_the_unit_of_time_only_rescales():
    tally = Counter()

    @given(MODELS, st.sampled_from([1e-9, 1e9]))
    def check(model, factor):
        other = in_other_units(model, factor)
        for found, again in zip(answers(model, tally), answers(other, Counter()), strict=True):
            if isinstance(found, type):
                assert again is found
                continue
            assert again.sojourn_time * factor == pytest.approx(found.sojourn_time, rel=1e-6)
            assert again.orbit_size == pytest.approx(found.orbit_size, rel=1e-6, abs=1e-12)
        limit = fq.stability(model).max_arrival_rate
        assert fq.stability(other).max_arrival_rate / factor == pytest.approx(limit, rel=1e-7)

    check()
    assert_enough(tally)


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
