"""What holds for every valid model, whatever its kind and engine."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st
from scipy import sparse, stats

import fastqn as fq
from fastqn._engines.catalog import methods_of
from fastqn._model_files.loading import example_paths, model_from
from fastqn._model_files.saving import model_table

RATES = st.floats(-2, 2).map(lambda power: 10.0**power)
ORBITS = st.fixed_dictionaries(
    {"rate": RATES, "policy": st.sampled_from(["classical", "constant"])}
)
ANY_ORBIT = st.none() | ORBITS


def shares(size, total=1.0):
    weights = st.lists(st.sampled_from([0, 0, 1, 2, 7]), min_size=size, max_size=size).filter(any)
    return weights.map(lambda listed: total * np.array(listed) / sum(listed))


@st.composite
def networks(draw, orbits=ANY_ORBIT):
    size = draw(st.integers(1, 3))
    nodes = []
    for queues in draw(st.lists(st.integers(1, 2), min_size=size, max_size=size)):
        rates = draw(st.lists(RATES, min_size=queues, max_size=queues))
        sizes = {"buffer": draw(st.integers(1, 3)), "servers": draw(st.integers(1, 2))}
        nodes.append(fq.Node(service_rates=rates, split=draw(shares(queues)), **sizes))
    orbit = draw(orbits)
    return fq.Network(
        nodes=nodes,
        arrival_rate=draw(RATES) / 10,
        entry=draw(shares(size)),
        routing=[draw(shares(size, draw(st.sampled_from([0, 0.5, 0.9])))) for _ in range(size)],
        orbit=orbit and orbit | {"entry": draw(shares(size))},
    )


TRIPLES = st.lists(RATES, min_size=3, max_size=3)
MODELS = st.one_of(
    networks(),
    networks(),
    st.builds(
        fq.Tandem,
        arrival_rate=RATES.map(lambda r: r / 30),
        service_rates=TRIPLES,
        orbit=ORBITS,
        servers=st.integers(1, 2),
    ),
    st.builds(
        fq.RetrialQueue,
        arrival_rate=RATES.map(lambda r: r / 10),
        service_rate=RATES,
        retrial_rate=RATES,
        waiting_room=st.integers(0, 3),
    ),
    st.builds(
        fq.FiniteSource,
        request_rates=TRIPLES,
        service_rates=TRIPLES,
        retrial_rates=TRIPLES,
        counts=st.integers(1, 3),
        servers=st.integers(1, 4),
    ),
)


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


def assert_saved_whole(model, folder):
    for name in ("model.toml", "model.json"):
        fq.save(model, folder / name)
        assert fq.load(folder / name) == model


@given(MODELS)
def test_saving_and_loading_changes_nothing(tmp_path_factory, model):
    assert_saved_whole(model, tmp_path_factory.getbasetemp())


def test_every_form_of_every_field_is_saved(tmp_path, cases):
    array = fq.NodeArray(
        buffer=[2, 3], service_rates=[[1, 2], [3, 4]], split=[0.5, 0.5], name='é "x"'
    )
    samples = fq.Distribution(dist="empirical", samples=[1, 2.5])
    models = [
        *map(fq.load, [*example_paths().values(), *cases.glob("*.toml")]),
        *(
            fq.Network(nodes=array, arrival_rate=1, routing=sparse.csr_array(np.eye(2, k=1) * p))
            for p in (0, 0.5)
        ),
        fq.Tandem(arrival_rate=1, service_rates=[3, 4], service=[None, samples]),
    ]
    for model in models:
        assert_saved_whole(model, tmp_path)
    with pytest.raises(fq.InputError, match="SciPy distribution cannot be saved"):
        fq.save(models[-1].with_values({"service": stats.gamma(2)}), tmp_path / "other.toml")


@pytest.mark.parametrize(("name", "page"), [("café", "cp1252"), ("узел", "cp1251")])
def test_a_windows_code_page_is_read_and_named(tmp_path, caplog, name, page):
    text = f'arrival_rate = 1\nnodes = [{{name = "{name}", buffer = 1, service_rates = [3]}}]\n'
    (tmp_path / "net.toml").write_text(text, page)
    found = fq.solve(fq.load(tmp_path / "net.toml"))
    assert found.loss_probability == pytest.approx(1 / 4)
    assert (found.nodes.name[0] == name, "Windows-1252" in caplog.text) == (page == "cp1252", True)


def test_deep_nesting_is_refused(tmp_path):
    (tmp_path / "net.toml").write_text(f"[sweep.axes{'.a' * 2000}]")
    with pytest.raises(fq.InputError, match="64 levels"):
        fq.load(tmp_path / "net.toml")
