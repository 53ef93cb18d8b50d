import pickle

import numpy as np
import pytest

import fastqn as fq
from tests.reference.failing_models import MODELS, PAIR


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_saved_and_pickled_whole(tmp_path, name):
    fq.save(MODELS[name], tmp_path / "model.toml")
    for model in fq.load(tmp_path / "model.toml"), pickle.loads(pickle.dumps(MODELS[name])):
        assert (
            model
            == MODELS[name]
            == model.with_values({"arrival_rate": model.arrival_rate, "cancel": model.cancel})
        )


def test_the_defaults_mean_and_write_nothing(tmp_path, symmetric):
    defaults = {
        "orbit.persistence": 1,
        "orbit.backoff": 1,
        "nodes.abandonment_rate": 0,
        "cancel": False,
    }
    assert symmetric.with_values(defaults)._features == symmetric._features
    fq.save(symmetric, tmp_path / "model.toml")
    assert not any(
        path.split(".")[-1] in (tmp_path / "model.toml").read_text() for path in defaults
    )
    assert (symmetric.orbit.persistence, symmetric.nodes[0].abandonment_rate) == (1, 0)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"orbit.persistence": [1, 1.2]}, r"orbit\.persistence\.1 must be a probability"),
        ({"orbit.persistence.2": 0.5}, "there is no entry 2"),
        ({"orbit.max_retrials": 1.5}, r"orbit\.max_retrials must be a whole number"),
        ({"orbit.backoff": 0.5}, r"orbit\.backoff must be between 1"),
        ({"orbit.backoff": 2, "orbit.policy": "constant"}, 'needs policy = "classical"'),
        ({"orbit.budget.tokens": 5}, "refill"),
        ({"nodes.1.abandonment_rate": -1}, r"nodes\.1\.abandonment_rate must be between 0"),
        ({"nodes.patience": "deterministic"}, "give abandonment_rate too"),
        ({"nodes.target_wait": np.nan}, "target_wait"),
        ({"timeout": 0}, "timeout must be a positive"),
        ({"cancel": 1}, "cancel must be true or false"),
    ],
)
def test_bad_values_are_named(values, message):
    with pytest.raises(fq.InputError, match=message):
        PAIR.with_values(values)


def test_an_array_of_nodes_takes_a_rate_for_each():
    own = {"abandonment_rate": [0, 2], "target_wait": 0.3}
    array = fq.NodeArray(buffer=4, service_rates=[[1.0], [1.0]], **own)
    model = fq.Network(nodes=array, arrival_rate=2).with_values({"nodes.0.abandonment_rate": 1})
    nodes = [
        fq.Node(buffer=4, service_rates=[1.0], abandonment_rate=rate, target_wait=0.3)
        for rate in (1, 2)
    ]
    assert fq.solve(model).to_dict() == fq.solve(fq.Network(nodes=nodes, arrival_rate=2)).to_dict()
    assert fq.stability(model).stable


def test_patience_takes_its_rate_from_samples():
    node = fq.Node(buffer=2, service_rates=[1.0], patience={"dist": "empirical", "samples": [1, 3]})
    assert node.abandonment_rate == 0.5


@pytest.mark.parametrize("method", ["decomposition", "exact", "auto"])
def test_erlang_c_needs_no_abandonment(method):
    plain = fq.Network(nodes=[fq.Node(buffer=400, servers=2, service_rates=[1.0])], arrival_rate=1)
    found = fq.solve(plain, method).nodes
    # A third of the customers wait, for a mean time of 1.
    assert (found.waiting_time, found.abandonment) == (pytest.approx([1 / 3]), [0])
    assert found.service_level is None
    level = fq.solve(plain.with_values({"nodes.target_wait": 0.7}), method).nodes.service_level
    assert level == pytest.approx([1 - np.exp(-0.7) / 3])
    with pytest.raises(fq.InputError, match="needs a model that sets target_wait"):
        fq.sweep(plain, {"arrival_rate": [1]}, measures=["nodes.service_level"])
    assert fq.sweep(plain, {"arrival_rate": [1]}, measures=["nodes.0.waiting_time"], method=method)[
        "nodes.0.waiting_time"
    ] == pytest.approx([1 / 3])


@pytest.mark.needs_jit
def test_a_class_inherits_cancel_unless_it_sets_it_even_to_false(tmp_path):
    def model(**own):
        classes = [fq.CustomerClass(arrival_rate=0.9, **own)]
        nodes = [fq.Node(buffer=20, service_rates=[1.0])]
        return fq.Network(nodes=nodes, classes=classes, timeout=3, cancel=True)

    for own, throughput in ({}, 0.701), ({"cancel": False}, 0.261):
        fq.save(model(**own), tmp_path / "model.toml")
        changed = fq.load(tmp_path / "model.toml").with_values({"classes.0.arrival_rate": 0.9})
        assert pickle.loads(pickle.dumps(changed)) == model(**own)
        found = fq.simulate(changed, customers=5e5, seed=1).throughput.mean
        assert found == pytest.approx(throughput, rel=0.04)
    assert model() != model(cancel=False)
    assert model(cancel=False).with_values({"classes.0.cancel": None}) == model()
