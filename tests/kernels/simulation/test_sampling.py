import numpy as np
import pytest
from scipy import stats

from fastqn._engines.simulation.lanes import LaneSimulator
from fastqn.kernels.jit import kernel
from fastqn.kernels.simulation import alias_tables, lanes, random_bits
from tests.reference.networks import random_network


@kernel
def fill_bits(state, out):
    for index in range(out.size):
        out[index] = random_bits.next_bits(state)


@kernel
def fill_choices(choices, row, state, out):
    for index in range(out.size):
        out[index] = alias_tables.choose(choices, row, random_bits.next_bits(state))


@kernel
def fill_poisson(state, mean, out):
    for index in range(out.size):
        out[index] = random_bits.next_poisson(state, mean)


@pytest.mark.parametrize("mean", [0.3, 9.9, 10.0, 47.5, 3e6])
def test_poisson_variates_have_their_distribution(mean):
    fill_poisson(
        random_bits.seed_words(np.random.SeedSequence(1)), mean, drawn := np.empty(200_000)
    )
    points = stats.poisson.ppf([0.001, 0.02, 0.2, 0.5, 0.8, 0.98, 0.999], mean)
    truth = stats.poisson.cdf(points, mean)
    error = (drawn[:, None] <= points).mean(axis=0) - truth
    assert np.all(np.abs(error) < 4.5 * np.sqrt(truth * (1 - truth) / drawn.size))


def test_the_generator_is_numpys_sfc64():
    seed = np.random.SeedSequence(5)
    expected = np.random.SFC64(seed).random_raw(1000)
    fill_bits(random_bits.seed_words(seed), drawn := np.empty_like(expected))
    np.testing.assert_array_equal(drawn, expected)


@pytest.mark.parametrize("seed", range(10))
def test_alias_tables_hold_the_weights(seed):
    rng = np.random.default_rng(seed)
    weights = 10 ** rng.uniform(-9, 0, 60) * (rng.random(60) < 0.7)
    weights[[0, 1, 20]] = 0.3
    start = np.array([0, 1, 20, 60])
    choices = alias_tables.new_alias_tables(start, weights, np.arange(60))
    keep = choices.slots["keep"] / 2.0**64
    outcomes = np.append(choices.slots["outcome"], choices.slots["alias"])
    held = np.bincount(outcomes, np.append(keep, 1 - keep)) / np.repeat([1, 19, 40], [1, 19, 40])
    wanted = weights / np.repeat(np.add.reduceat(weights, start[:-1]), np.diff(start))
    np.testing.assert_allclose(held, wanted, rtol=1e-6, atol=1e-14)
    assert not held[weights == 0].any()


@pytest.mark.needs_jit
def test_choices_follow_their_weights():
    weights = np.array([9.0, 0.5, 3.0, 0.01, 1.5])
    choices = alias_tables.new_alias_tables(np.array([0, 1, 5]), weights, np.arange(5))
    drawn = np.empty(400_000, np.int64)
    fill_choices(choices, 1, random_bits.seed_words(np.random.SeedSequence(1)), drawn)
    expected = 400_000 * weights[1:] / weights[1:].sum()
    assert stats.chisquare(np.bincount(drawn)[1:], expected).pvalue > 1e-4


@pytest.mark.needs_jit
@pytest.mark.parametrize("policy", ["classical", "constant"])
def test_compiled_lanes_take_the_same_steps_as_their_numpy_definitions(monkeypatch, policy):
    engine = LaneSimulator(random_network(2, size=3, buffers=(1, 4), policy=policy, load=0.9)._flat)
    kernels = lanes.advance_lanes, lanes.advance_lanes.__wrapped__
    batches = [engine.start(np.random.SeedSequence(3)) for _ in range(2)]
    for batch, advance in zip(batches, kernels, strict=True):
        monkeypatch.setattr(lanes, "advance_lanes", advance)
        batch.advance(30 * engine.stride)
    compiled, plain = batches
    assert compiled.levels()[-1].any()
    np.testing.assert_array_equal(compiled.levels(), plain.levels())
    for ours, theirs in zip(compiled.tally(), plain.tally(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
