import numpy as np
import pytest
from scipy import linalg, stats

import fastqn as fq
from fastqn._engines import transforms
from fastqn._engines.simulation.durations import sampler
from fastqn._models.distribution import is_exponential
from fastqn._models.phase_type import matrix_form

LOOP = {"dist": "phase-type", "initial": [0.3, 0.7], "generator": [[-3, 2], [0.5, -1]]}
# The two phases swap so fast that the time is exponential, with the mean of their ending rates.
STIFF = {"dist": "phase-type", "initial": [1, 0], "generator": [[-1e12, 1e12], [1e12, -1e12 - 1]]}


def law_of(initial, generator):
    return fq.Distribution(dist="phase-type", initial=initial, generator=generator)


def survival(law, times):
    initial, generator = matrix_form(law)
    return np.array([(initial @ linalg.expm(generator * time)).sum() for time in times])


@pytest.mark.parametrize(
    ("initial", "generator", "message"),
    [
        ([1], None, "takes initial and generator"),
        ([1], [[-1, 1]], r"service.generator has shape \(1, 2\)"),
        ([1], [[-1, 0], [0, -1]], "service.initial has length 1"),
        ([0.5, 0.2], [[-1, 0], [0, -1]], "service.initial sums to 0.7"),
        ([1, 0], [[-1, np.nan], [0, -1]], "service.generator.0.1 must be"),
        ([1, 0], [[-1, -1], [0, -1]], "service.generator.0.1 must be a rate"),
        ([1, 0], [[1, 0], [0, -1]], "service.generator.0.0 must be minus"),
        ([1, 0], [[-1, 2], [0, -1]], "service.generator.0 sums to 1"),
        ([1, 0], [[-2, 1], [0, 0]], "never ends the time from phase 1"),
        ([1, 0, 0], [[-0.3, 0.1, 0.2], [1, -1, 0], [1, 0, -1]], "never ends"),
    ],
)
def test_a_bad_chain_is_refused(initial, generator, message):
    service = {"dist": "phase-type", "initial": initial, "generator": generator}
    with pytest.raises(fq.InputError, match=message):
        fq.RetrialQueue(arrival_rate=1, service_rate=2, retrial_rate=1, service=service)


def test_phases_that_are_never_reached_are_dropped():
    assert is_exponential(law_of([1, 0], [[-2, 0], [0, 0]]))
    assert not is_exponential(fq.Distribution(**LOOP))


@pytest.mark.parametrize(
    "law",
    [
        *(None, stats.expon(scale=3), stats.erlang(3), stats.gamma(a=2, scale=5)),
        fq.Distribution(dist="gamma", cv=0.5),
        fq.Distribution(dist="hyperexponential", probabilities=[0.5, 0, 0.5], means=[1, 2, 1e6]),
        fq.Distribution(**LOOP),
    ],
)
def test_the_matrix_form_has_the_distributions_moments(law):
    initial, generator = matrix_form(law)
    times = np.linalg.inv(-generator)
    assert (initial @ times).sum() == pytest.approx(1)
    assert 2 * (initial @ times @ times).sum() == pytest.approx(transforms.second_moment(law))
    assert (initial @ times).all()


@pytest.mark.parametrize(
    "law", [stats.gamma(2, loc=1), stats.gamma(2.5), fq.Distribution(dist="erlang", shape=201)]
)
def test_other_distributions_have_no_matrix_form(law):
    assert matrix_form(law) is None


def test_its_own_mean_gives_the_rate_and_it_is_saved(tmp_path):
    model = fq.RetrialQueue(arrival_rate=0.2, retrial_rate=1, service=LOOP)
    mean = np.linalg.solve(LOOP["generator"], [-1, -1]) @ LOOP["initial"]
    assert model.service_rate == pytest.approx(1 / mean)
    fq.save(model, tmp_path / "model.toml")
    assert fq.load(tmp_path / "model.toml") == model
    faster = fq.solve(model.with_values({"service_rate": 5}), "exact")
    assert [warning.kind for warning in faster.warnings] == ["rescaled"]


def test_a_path_sets_one_entry():
    queue = fq.RetrialQueue(arrival_rate=1, retrial_rate=1, service=LOOP, interarrival=LOOP)
    changed = [
        queue.with_values({"service.generator.0.1": 1}).service,
        queue._network.with_values({"nodes.0.service.generator.0.1": 1}).nodes[0].service,
        queue._network.with_values({"interarrival.generator.0.1": 1}).interarrival,
    ]
    assert changed == [law_of(LOOP["initial"], [[-3, 1], [0.5, -1]])] * 3


def test_hazards_and_transforms_are_those_of_the_matrix_exponential():
    law = fq.Distribution(**LOOP)
    hazards, times = (each[1::400] for each in transforms.hazard_corners(law))
    np.testing.assert_allclose(survival(law, times), np.exp(-hazards), rtol=1e-10)
    values, weights = transforms.quadrature(law, 64)
    points = np.array([0.1, 3, 1 + 2j])
    found = transforms.transform(law, points, 1)
    np.testing.assert_allclose(found, np.exp(-np.outer(points, values)) @ weights, rtol=1e-10)


def test_a_fast_loop_loses_no_digits():
    above = np.array([0.999, 0.5, 1e-100])
    found = transforms.quantiles(fq.Distribution(**STIFF), 1 - above, above)
    np.testing.assert_allclose(found, -np.log(above), rtol=1e-8)


@pytest.mark.parametrize("fields", [LOOP, STIFF])
def test_draws_follow_the_distribution(fields):
    law, times = fq.Distribution(**fields), np.array([0.05, 0.3, 1, 3, 6])
    truth = survival(law, times) if fields is LOOP else np.exp(-times)
    found = (sampler(law)(np.random.default_rng(1), 100_000) > times[:, None]).mean(axis=1)
    assert (np.abs(found - truth) < 4 * np.sqrt(truth * (1 - truth) / 100_000)).all()


def test_a_rare_slow_phase_is_a_heavy_tail():
    def kinds(law):
        node = fq.Node(buffer=1, service=law)
        model = fq.Network(nodes=[node], arrival_rate=0.5)
        return {warning.kind for warning in fq.simulate(model, customers=10_000, seed=1).warnings}

    assert "heavy-tail" in kinds(law_of([1, 0], [[-1, 1e-4], [0, -1e-2]])) - kinds(LOOP)
