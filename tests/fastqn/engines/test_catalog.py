"""What the catalog's engines do not declare, they refuse. `test_conformance.py` checks the rest."""

import dataclasses
import math
import re

import pytest

import fastqn as fq
from fastqn._engines import catalog
from fastqn._engines.declaration import first_that_takes
from fastqn._models.features import Feature
from fastqn._models.network import NetworkCase
from tests.reference import engine_table
from tests.reference.feature_models import NEEDS, POLICIES, Draw
from tests.reference.statistics import assert_near

# Each feature by itself, with each kind of model and each way of treating blocked customers.
MODELS = [
    Draw(kind, frozenset({policy, feature, *NEEDS.get(feature, ())}), 1).model
    for kind in (fq.Network, fq.Tandem, fq.RetrialQueue)
    for policy in POLICIES[kind is fq.RetrialQueue :]
    for feature in (policy, *(each for each in Feature if each not in POLICIES))
]
CALLS = {
    "solve": fq.solve,
    "stability": fq.stability,
    "trace": lambda model, method: fq.trace(model, 1.0, method=method),
    "simulate": lambda model, _: fq.simulate(model),
    "sensitivities": lambda model, _: fq.sensitivities(model),
}


@pytest.mark.parametrize("task", CALLS)
def test_a_method_refuses_each_feature_that_it_does_not_declare(task):
    refused = set()
    for model in MODELS:
        # Where the orbit cannot grow without end, `stability` needs no method to say so.
        if task == "stability" and first_that_takes([catalog.BOUNDED, catalog.GIVING_UP], model):
            continue
        for method in catalog.methods_of(task, model) or [None]:
            if not first_that_takes(catalog.engines_of(task, method), model):
                with pytest.raises(fq.InputError, match=r"; (use|remove)"):
                    CALLS[task](model, method)
                refused |= model._features.keys()
    assert (Feature.TIMEOUT if task == "trace" else Feature.SCHEDULE) in refused


@pytest.mark.parametrize("task", ["solve", "stability"])
def test_the_method_that_a_refusal_names_takes_the_model(task):
    named = 0
    for model in (each for each in MODELS if each.schedule is None):
        for method in catalog.methods_of(task, model):
            try:
                catalog.select(model, task, method)
            except fq.InputError as error:
                advice = str(error).rpartition(";")[2]
                assert "use simulate" in advice
                for other in re.findall(r'the method "(.*?)"', advice):
                    named += catalog.select(model, task, other).method == other
    assert named > 10


def test_a_special_case_of_a_network_has_its_networks_features():
    @dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
    class Clockwork(NetworkCase):
        arrival_rate: float

        def __post_init__(self):
            node = fq.Node(buffer=2, service_rates=[1.0], service="deterministic")
            self._keep("_network", fq.Network(nodes=[node], arrival_rate=self.arrival_rate))

    model = Clockwork(arrival_rate=0.5)
    with pytest.raises(fq.InputError, match=r"service is not exponential.*use simulate"):
        fq.solve(model, "decomposition")
    # M/D/1/2 loses 1 − 1 / (ρ + exp(−ρ)) of its arrivals.
    truth = 1 - 1 / (0.5 + math.exp(-0.5))
    assert fq.solve(model, "exact").loss_probability == pytest.approx(truth)
    assert_near(fq.simulate(model, seed=1).loss_probability, truth, 0.02)


def test_the_manuals_table_is_the_catalogs():
    """If this fails, `make engine-table` writes the table again."""
    assert engine_table.PAGE.read_text(encoding="utf-8") == engine_table.page()
