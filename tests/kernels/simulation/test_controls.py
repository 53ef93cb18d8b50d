"""The control variates' closed forms, against the generator written out move by move."""

import numpy as np
import pytest

from fastqn._engines.simulation.control_variates import function_count, new_controls
from fastqn._engines.simulation.lanes import LaneSimulator
from fastqn.kernels.simd import LANES, load
from fastqn.kernels.simulation import controls as kernels
from tests.reference import chain
from tests.reference.networks import random_network, written_out


def polynomials(numbers, orbit, owner):
    n, o = np.array(numbers, float), orbit
    total, x = np.bincount(owner, n)[owner], n.sum() + orbit
    basic = np.array([n, n * n, n * total])
    by_queue = np.vstack([basic, n**3, n * total**2, x * basic, o * basic])
    return np.append([o, x * x, o * o, x * o, x**3, o**3, x * x * o, x * o * o], by_queue.T)


@pytest.mark.needs_jit
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("policy", ["lost", "classical", "constant"])
def test_the_generator_is_applied_to_every_polynomial(policy, seed):
    model = random_network(seed, size=2, buffers=(2, 4), policy=policy, load=0.7)
    net, simulator = written_out(model), LaneSimulator(model._flat, controlled=True)
    owner, (states, moves, *_) = chain.by_queue(net)[0], chain.written_chain(net, 5)
    values = np.array([polynomials(*state, owner) for state in states])
    truth = np.zeros_like(values)
    for origin, target, rate in moves:
        truth[origin] += rate * (values[target] - values[origin])

    uncut = [at for at, (_, orbit) in enumerate(states) if orbit < 5]
    chosen = np.random.default_rng(seed).choice(uncut, LANES)
    lanes = simulator.start(np.random.SeedSequence(0)).lanes
    lanes.number[:] = np.transpose([states[at][0] for at in chosen])
    lanes.orbit[:] = [states[at][1] for at in chosen]
    controls = new_controls(
        model._flat, groups := np.arange(owner.size), function_count(groups), 1.0
    )
    kernels.one_class_rates(simulator.layout, lanes, controls, load(np.ones((1, LANES)), 0))
    kernels.add_controls(simulator.layout, lanes.orbit, controls)
    np.testing.assert_allclose(controls.functions.T, truth[chosen], rtol=1e-4, atol=2e-3)
