"""One server with general service times, against chains that are written out and simulation."""

import math
import pickle
from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import linalg, stats

import fastqn as fq
from fastqn._models.phase_type import matrix_form
from tests.reference.distributions import LAWS
from tests.reference.truths import disagreements, measures_of

LOOP = {"dist": "phase-type", "initial": [0.3, 0.7], "generator": [[-3, 2], [0.5, -1]]}
# The first is solved by its phases, and the second by quadrature.
OF_PHASE_TYPE = [LOOP, {"dist": "erlang", "shape": 10}]
POLICIES = ["classical", "constant"]


def buffered(service, load, places, target_wait=None):
    node = fq.Node(buffer=places, service_rates=[2], service=service, target_wait=target_wait)
    return fq.Network(nodes=[node], arrival_rate=2 * load)


def retrying(service, policy, load=0.4, retrial_rate=3.0):
    node = fq.Node(buffer=1, service_rates=[2], service=service)
    orbit = fq.Orbit(rate=retrial_rate, policy=policy)
    return fq.Network(nodes=[node], arrival_rate=2 * load, orbit=orbit)


def chain_of(model, levels, retrial_rate):
    """The probabilities by the number waiting or in orbit, when idle and then in each phase."""
    initial, generator = matrix_form(model.nodes[0].service)
    generator, width = 2 * generator, initial.size + 1
    rates = np.zeros((levels, width, levels, width))
    for level in range(levels):
        rates[level, 0, level, 1:] = model.arrival_rate * initial
        rates[level, 1:, level, 1:] = generator
        if level + 1 < levels:
            rates[level, 1:, level + 1, 1:] = model.arrival_rate * np.eye(width - 1)
        if level and retrial_rate is None:
            rates[level, 1:, level - 1, 1:] = np.outer(-generator.sum(axis=1), initial)
            continue
        rates[level, 1:, level, 0] = -generator.sum(axis=1)
        if level:
            rates[level, 0, level - 1, 1:] = retrial_rate(level) * initial
    rates = rates.reshape(levels * width, -1)
    balance = (rates - np.diag(rates.sum(axis=1))).T
    balance[0] = 1
    return np.linalg.solve(balance, np.eye(len(balance))[0]).reshape(levels, width)


@pytest.mark.parametrize("service", OF_PHASE_TYPE)
@pytest.mark.parametrize(("load", "places"), [(0.7, 2), (0.9, 8), (1.6, 12), (30, 3)])
def test_a_buffer_has_the_distribution_and_the_waits_of_its_chain(service, load, places):
    model = buffered(service, load, places, target_wait=1.3)
    found, chances = fq.solve(model, "exact"), chain_of(model, places, None)
    truth = np.append(chances[0, 0], chances[:, 1:].sum(axis=1))
    np.testing.assert_allclose(found.node_distribution(0), truth, rtol=1e-9, atol=1e-14)
    assert found.loss_probability == pytest.approx(truth[-1], rel=1e-9)
    assert found.mean_number == pytest.approx(truth @ np.arange(places + 1), rel=1e-9)
    initial, generator = matrix_form(model.nodes[0].service)
    ahead = np.kron(np.eye(places - 1), generator)
    ahead += np.kron(np.eye(places - 1, k=-1), np.outer(-generator.sum(axis=1), initial))
    late = (chances[:-1, 1:].ravel() @ linalg.expm(2 * 1.3 * ahead)).sum() / (1 - truth[-1])
    assert abs(found.nodes.service_level[0] - (1 - late)) < found.convergence.error < 1e-6


@pytest.mark.parametrize("service", OF_PHASE_TYPE)
@pytest.mark.parametrize("policy", POLICIES)
def test_an_orbit_has_the_distribution_and_the_means_of_its_chain(service, policy):
    def rate(size):
        return 3.0 * (size if policy == "classical" else size > 0)

    found = pickle.loads(pickle.dumps(fq.solve(model := retrying(service, policy), "exact")))
    chances, joint = chain_of(model, 70, rate), found.joint_distribution(0)
    truth = np.column_stack([chances[:, 0], chances[:, 1:].sum(axis=1)])
    np.testing.assert_allclose(joint, truth[: len(joint)], atol=1e-12)
    assert found.orbit_distribution().sum() == pytest.approx(1, abs=1e-10)
    np.testing.assert_allclose(found.node_distribution(0), truth.sum(axis=0))
    sizes, orbit = np.arange(70), truth.sum(axis=1)
    assert found.orbit_size == pytest.approx(sizes @ orbit, rel=1e-9)
    assert found.retrials_per_customer == pytest.approx(rate(sizes) @ orbit / 0.8, rel=1e-9)
    assert found.waiting_time == pytest.approx(found.sojourn_time - 0.5)


def test_a_tiny_loss_keeps_its_digits():
    with localcontext(prec=150):
        load = Decimal("0.1")
        counts = [(-load).exp() * load**k / math.factorial(k) for k in range(40)]
        left = [Decimal(1)]
        for n in range(39):
            came = left[0] * counts[n] + sum(left[i] * counts[n + 1 - i] for i in range(1, n + 1))
            left.append((left[n] - came) / counts[0])
        truth = float(1 - 1 / (1 / sum(left) + load))
    found = fq.solve(buffered("deterministic", 0.1, 40), "exact").loss_probability
    assert truth < 1e-60
    assert found == pytest.approx(truth, rel=1e-12, abs=0)


@pytest.mark.parametrize(("service", "second_moment"), LAWS)
def test_a_large_buffer_gives_the_pollaczek_khinchine_wait(service, second_moment):
    found = fq.solve(buffered(service, 0.5, 1000), "exact")
    assert found.nodes.waiting_time[0] == pytest.approx(second_moment / 4, rel=1e-8)


@pytest.mark.needs_jit
@pytest.mark.parametrize("load", [1.5, 1e3, 1e20])
@pytest.mark.parametrize("service", ["deterministic", "uniform", LOOP])
def test_an_overload_does_not_overflow(service, load):
    found = fq.solve(buffered(service, load, 3000), "exact")
    assert found.throughput == pytest.approx(2, rel=1e-10)
    assert 2990 < found.mean_number <= 3000 + 1e-9


@pytest.mark.parametrize("target_wait", [0, 0.2, 0.5, 1.0, 1.3, 9])
@pytest.mark.needs_jit
def test_inversion_finds_the_service_level_of_regular_times_even_at_a_kink(target_wait):
    regular, inverted = (
        fq.solve(buffered(service, 0.9, 6, target_wait), "exact")
        for service in ("deterministic", {"samples": [0.5, 0.5 + 1e-13]})
    )
    gap = abs(regular.nodes.service_level[0] - inverted.nodes.service_level[0])
    assert gap <= inverted.convergence.error + 1e-12 < 1e-5


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    "model",
    [
        buffered({"dist": "pareto", "shape": 2.5}, 0.9, 5, 0.7),
        buffered({"samples": [0, 1, 1, 4]}, 1.2, 4, 1.0),
        retrying({"dist": "lognormal", "cv": 0.7}, "constant"),
        retrying("deterministic", "classical"),
    ],
)
def test_every_measure_agrees_with_simulation(model):
    simulated = fq.simulate(model, customers=300_000, seed=1, progress=False)
    assert not disagreements(measures_of(fq.solve(model, "exact")), measures_of(simulated))


def test_a_power_tail_keeps_the_share_of_its_mean_that_no_quadrature_reaches():
    found = fq.solve(buffered({"dist": "pareto", "shape": 1.01}, 0.5, 4), "exact")
    assert 1 - found.node_distribution(0)[0] == pytest.approx(found.throughput / 2, rel=1e-10)


def test_a_loss_that_depends_on_an_omitted_tail_is_doubted():
    def warnings(places):
        return fq.solve(buffered(stats.lognorm(0.5), 0.1, places), "exact").warnings

    assert not warnings(3)
    assert [warning.kind for warning in warnings(40)] == ["imprecise"]


@pytest.mark.parametrize("policy", POLICIES)
def test_an_infinite_variance_gives_an_infinite_orbit(policy):
    found = fq.solve(retrying({"dist": "pareto", "shape": 1.5}, policy), "exact")
    assert found.orbit_size == found.sojourn_time == found.waiting_time == math.inf
    assert (found.retrials_per_customer == math.inf) == (policy == "classical")
    assert not any(np.isnan(value).any() for value in measures_of(found).values())
    assert [warning.kind for warning in found.warnings] == ["heavy-tail"]
    assert "inf" in str(found)
    with pytest.raises(fq.InputError, match="too long a tail"):
        found.orbit_distribution()


@pytest.mark.parametrize("policy", POLICIES)
def test_the_limit_of_a_network_is_that_of_the_retrial_queue(policy):
    rates = {"arrival_rate": 0.8, "service_rate": 2, "retrial_rate": 3}
    truth = fq.stability(fq.RetrialQueue(**rates, policy=policy, service="uniform"))
    found = fq.stability(retrying("uniform", policy))
    assert found.basis == "exact"
    assert found.max_arrival_rate == pytest.approx(truth.max_arrival_rate, rel=1e-12)
    assert found.drain_rate == pytest.approx(truth.drain_rate, rel=1e-12)
    for run in lambda model: fq.solve(model, "exact"), fq.simulate:
        with pytest.raises(fq.OverloadError) as raised:
            run(retrying("uniform", policy, 1.0))
        assert raised.value.max_arrival_rate == pytest.approx(truth.max_arrival_rate, rel=1e-12)


def test_every_kind_of_model_gives_the_same_answer():
    network = retrying("uniform", "constant")
    same = {"arrival_rate": 0.8, "service": "uniform"}
    others = (
        fq.RetrialQueue(**same, service_rate=2, retrial_rate=3),
        fq.Tandem(**same, service_rates=[2], orbit=network.orbit),
    )
    truth = fq.solve(network, "exact").sojourn_time
    for model in others:
        assert fq.solve(model, "exact").sojourn_time == truth
        assert (found := fq.solve(model, "auto")).route == "closed form"
        assert found.sojourn_time == pytest.approx(truth)


@pytest.mark.parametrize("service", ["deterministic", LOOP, {"dist": "weibull", "shape": 0.7}])
@pytest.mark.parametrize("policy", [*POLICIES, None])
def test_a_sweep_gives_the_values_and_reasons_of_single_calls(monkeypatch, service, policy):
    model = retrying(service, policy) if policy else buffered(service, 0.5, 6)
    axes = {"arrival_rate": [1e-6, 0.5, 1.3, 2.0, 900], "nodes.service_rates": [2, 5, 2, 2, 3]}
    paths = ["sojourn_time", "waiting_time", "loss_probability", "retrials_per_customer"]
    with monkeypatch.context() as patched:
        patched.setattr("fastqn._engines.one_server.solution.solve_within", None)
        found = fq.sweep(model, axes, measures=paths, design="zip", method="exact", progress=False)
    for row, values in enumerate(zip(*axes.values(), strict=True)):
        try:
            truth = fq.solve(model.with_values(dict(zip(axes, values, strict=True))), "exact")
        except fq.OverloadError as error:
            assert (found.status[row], found["reason"][row]) == ("overloaded", str(error))  # noqa: PT017
        else:
            ours = [found[path][row] for path in paths]
            np.testing.assert_allclose(ours, [truth[path] for path in paths], rtol=1e-9)


def test_a_long_sweep_interpolates_to_full_precision():
    model, rates = retrying({"samples": [0, 1, 1, 90]}, "constant"), np.geomspace(0.01, 1.3, 300)
    found = fq.sweep(model, {"arrival_rate": rates}, method="exact", progress=False)
    singly = (fq.solve(model.with_values({"arrival_rate": rate}), "exact") for rate in rates[::23])
    truth = [each.retrials_per_customer for each in singly]
    np.testing.assert_allclose(found["retrials_per_customer"][::23], truth, rtol=1e-11)


@pytest.mark.needs_jit
def test_quantiles_need_phases():
    with pytest.raises(fq.InputError, match='use the method "auto", or simulate'):
        fq.solve(buffered("uniform", 0.5, 3), "exact", quantiles=[0.5])
    found = fq.solve(buffered("uniform", 0.5, 3), "auto", quantiles=[0.5], precision=0.1)
    assert (found.route, found.quantiles.sojourn_time.size) == ("simulation", 1)


def test_a_long_tail_over_a_huge_buffer_is_refused():
    with pytest.raises(fq.InputError, match="too long a tail"):
        fq.solve(buffered({"dist": "pareto", "shape": 3}, 0.5, 10**6), "exact")
