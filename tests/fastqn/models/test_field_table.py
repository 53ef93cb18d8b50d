import dataclasses

import pytest

import fastqn as fq
from fastqn._model_files.loading import MODELS
from fastqn._models import field_table
from fastqn._models.component import Component
from fastqn._models.field_table import ValueType
from fastqn._models.network import NetworkCase
from fastqn._models.part import Part

ERLANG = fq.Distribution(dist="erlang", shape=2)
TANDEM = fq.Tandem(arrival_rate=0.3, service_rates=[2.0, 3.0])
QUEUE = fq.RetrialQueue(arrival_rate=0.3, service_rate=1.0, retrial_rate=0.8, policy="classical")

PUBLIC = [getattr(fq, name) for name in fq.__all__]
PARTS = [kind for kind in PUBLIC if isinstance(kind, type) and issubclass(kind, Part)]
NESTED = {fq.Distribution: field_table.DISTRIBUTION_ROWS, fq.Topology: field_table.TOPOLOGY_ROWS}


@pytest.mark.parametrize(
    "kind", dict.fromkeys([*PARTS, *MODELS.values()]), ids=lambda kind: kind.__name__
)
def test_every_field_is_classified(kind):
    rows = kind._rows if issubclass(kind, Component) else NESTED[kind]
    assert set(rows) == set(kind._field_names())


@dataclasses.dataclass(frozen=True, kw_only=True)
class FragileNode(fq.Node):
    breakdown_rate: float = 0.0


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class HurriedTandem(fq.Tandem):
    priority: float | None = None


@pytest.mark.parametrize(
    "call",
    [
        fq.solve,
        fq.simulate,
        fq.stability,
        fq.sensitivities,
        lambda model: fq.solve(model, "exact"),
        lambda model: fq.trace(model, 1.0),
        lambda model: fq.sweep(model, {"arrival_rate": [1.0]}),
        lambda model: fq.optimize(model, "arrival_rate", target={"loss_probability": 0.1}),
    ],
)
def test_a_field_with_no_row_is_refused_once_it_is_set(call):
    def network(rate):
        node = FragileNode(buffer=3, service_rates=[1.0], breakdown_rate=rate)
        return fq.Network(nodes=[node], arrival_rate=0.5)

    assert call(network(0.0)) is not None
    with pytest.raises(fq.InputError, match=r"nodes\.0\.breakdown_rate has no row"):
        call(network(2.0))
    with pytest.raises(fq.InputError, match="priority has no row"):
        call(HurriedTandem(arrival_rate=1, service_rates=[2, 3], priority=1.0))


@pytest.mark.parametrize("model", [TANDEM.with_values({"orbit": {"rate": 0.8}}), QUEUE])
def test_every_field_of_a_special_case_reaches_the_field_that_its_row_names(model):
    assert isinstance(model, NetworkCase)
    others = {"policy": "constant", "orbit": None, "cancel": True, "persistence": 0.5}
    others["budget"] = {"tokens": 1, "refill": 1}
    model = model.with_values({"abandonment_rate": 1} if "patience" in model._rows else {})
    for field, row in list(model._rows.items())[:-2]:
        changed = model.with_values({field: others.get(field, ERLANG if row.parts else 7)})
        head, _, rest = row.network_key.partition(".")
        before, after = (getattr(each._network, head) for each in (model, changed))
        if head == "nodes":
            before, after = before[0], after[0]
        assert getattr(before, rest, before) != getattr(after, rest, after), field


@pytest.mark.parametrize(
    "model",
    [
        fq.Network(nodes=[fq.Node(buffer=1, service_rates=[1])], arrival_rate=1, orbit={"rate": 1}),
        TANDEM,
        QUEUE,
        fq.FiniteSource(request_rates=[0.2, 0.4], service_rates=1, retrial_rates=0.5, counts=2),
    ],
)
def test_the_bounds_in_the_table_are_those_that_a_model_checks(model):
    paths = [*model._rows]
    if isinstance(model, fq.Network):
        paths += ["orbit.rate", *(f"nodes.{field}" for field in fq.Node._rows)]
    fields = {path: model._parameter(path).field for path in paths}
    numeric = {p: f for p, f in fields.items() if f.type in (ValueType.RATE, ValueType.COUNT)}
    assert len(numeric) >= 3
    for path, field in numeric.items():
        whole = field.type is ValueType.COUNT
        model.with_values({path: field.least})
        beyond = (
            [field.least - 1, field.most + 1, 1.5] if whole else [field.least / 2, field.most * 2]
        )
        for value in beyond:
            with pytest.raises(fq.InputError):
                model.with_values({path: value})
