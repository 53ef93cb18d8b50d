import numpy as np
import pytest

import fastqn as fq

SAMPLES = {"dist": "empirical", "samples": [1.0, 3.0]}
PHASES = {"dist": "hyperexponential", "probabilities": [0.75, 0.25], "means": [1.0, 5.0]}


@pytest.mark.parametrize("law", [SAMPLES, PHASES])
def test_a_rate_that_is_left_out_comes_from_the_times(law, tmp_path):
    node = fq.Node(buffer=2, service=law, split=[0.5, 0.5])
    network = fq.Network(nodes=[node], interarrival=law, orbit={"retrial": law})
    queue = fq.RetrialQueue(interarrival=law, service=law, retrial=law)
    rates = [
        *node.service_rates,
        network.arrival_rate,
        network.orbit.rate,
        fq.CustomerClass(interarrival=law).arrival_rate,
        queue.arrival_rate,
        queue.service_rate,
        queue.retrial_rate,
        *fq.Tandem(arrival_rate=1, service=[law, law]).service_rates,
    ]
    np.testing.assert_allclose(rates, [0.5] * 10)
    fq.save(network, tmp_path / "model.toml")
    assert fq.trace(fq.load(tmp_path / "model.toml"), 1.0).warnings == ()


def test_a_rate_with_nothing_to_come_from_is_missing():
    with pytest.raises(fq.InputError, match="service_rate is missing"):
        fq.RetrialQueue(arrival_rate=1, retrial_rate=1, service="deterministic")


@pytest.mark.parametrize(
    "engine",
    [
        fq.solve,
        fq.stability,
        lambda m: fq.solve(m, "auto"),
        lambda m: fq.simulate(m, customers=1000, seed=1),
        lambda m: fq.trace(m, 1.0),
    ],
)
def test_every_engine_warns_once_with_both_means(engine):
    model = fq.Network(
        nodes=[{"buffer": 1, "service_rates": [4.0], "service": SAMPLES}], arrival_rate=1
    )
    (warning,) = (each for each in engine(model).warnings if each.kind == "rescaled")
    assert "nodes.0.service have the mean 2, but are rescaled to the mean 0.25" in warning


def test_a_sweep_of_the_rate_is_meant_to_rescale():
    model = fq.Network(nodes=[{"buffer": 1, "service": SAMPLES}], arrival_rate=1)
    axes = {"nodes.service_rates": [1.0, 2.0]}
    assert fq.sweep(model, axes, method="auto").warnings == ()
    wrong = model.with_values({"nodes.service_rates": 3.0})
    for method in ("auto", "decomposition"):
        assert "rescaled" in str(fq.sweep(wrong, {"arrival_rate": [1.0]}, method=method).warnings)


@pytest.mark.parametrize("policy", ["classical", "constant"])
def test_results_and_errors_name_the_retrial_policy(policy):
    model = fq.RetrialQueue(arrival_rate=0.3, service_rate=1, retrial_rate=1, policy=policy)
    results = [
        fq.solve(model),
        fq.solve(model, "auto"),
        fq.stability(model),
        fq.sensitivities(model),
    ]
    results += [fq.simulate(model, customers=1000, seed=1), fq.trace(model, 1.0)]
    for result in results:
        assert result.to_dict()["retrial_policy"] == policy
    for result in [*results, fq.sweep(model, {"arrival_rate": [0.1]})]:
        assert f"{policy} retrial policy" in " ".join(str(result).split())
    for engine in (fq.solve, fq.simulate, lambda m: fq.solve(m, "exact")):
        with pytest.raises(fq.OverloadError, match=f'"{policy}" retrial policy'):
            engine(model.with_values({"arrival_rate": 2}))


def test_more_servers_than_places_gets_a_warning_unless_they_are_unlimited():
    def pool(servers, **fields):
        node = fq.Node(buffer=4, servers=servers, service_rates=[1.0], name="agents")
        return fq.Network(nodes=[node], arrival_rate=2, **fields)

    raised = [{"at": 1, "set": {"nodes.servers": 9}}]
    for found in (
        fq.solve(pool(9)),
        fq.stability(pool(9)),
        fq.sweep(pool(2), {"nodes.servers": [2, 9], "arrival_rate": [1, 2]}),
        fq.trace(pool(2, schedule=raised), 2, method="exact"),
    ):
        (warning,) = found.warnings
        assert (warning.kind, '"agents" has 9 servers' in warning) == ("idle-servers", True)
    assert not fq.solve(pool(4)).warnings + fq.solve(pool(10**6)).warnings
