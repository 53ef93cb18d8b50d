"""The exact solver, against a sparse direct solve of the truncated chain."""

import numpy as np
import pytest
from scipy import sparse

import fastqn as fq
from bench.memory import measured
from fastqn._engines.exact.chain import NodeChain


def loaded_tandem(stages, policy):
    orbit = fq.Orbit(rate=20 if policy == "constant" else 2, policy=policy)
    model = fq.Tandem(arrival_rate=1, service_rates=np.linspace(4, 6, stages), orbit=orbit)
    return model.with_values({"arrival_rate": 0.95 * fq.stability(model, "exact").max_arrival_rate})


def truncated_chain(model, levels):
    """The mean orbit, by SciPy's sparse direct solver."""
    level, up, down = NodeChain(model._network._flat, 2 ** len(model.service_rates)).blocks()[:3]
    retrying = np.arange(1, levels) if model.orbit.policy == "classical" else np.ones(levels - 1)
    rates = sparse.kron(sparse.eye_array(levels), level) + sparse.kron(
        sparse.eye_array(levels, k=1), up
    )
    rates += sparse.kron(sparse.diags_array(model.orbit.rate * retrying, offsets=-1), down)
    balance = (rates - sparse.diags_array(rates.sum(axis=1))).T.tocsc()
    chances = np.append(1.0, sparse.linalg.spsolve(balance[1:, 1:], -balance[1:, [0]].toarray()))
    return np.arange(levels) @ chances.reshape(levels, -1).sum(axis=1) / chances.sum()


@pytest.mark.parametrize("policy", ["constant", "classical"])
@pytest.mark.parametrize("contender", ["fastqn", "SciPy's spsolve"])
def test_exact(timed, policy, contender):
    model, group = loaded_tandem(8, policy), f"Exact, 8 queues at 95% of the limit, {policy} orbit"
    truth = fq.solve(model, "exact").orbit_size
    # The tail falls by about 0.95 a level, so 500 levels give the baseline about nine digits.
    run = (
        (lambda: fq.solve(model, "exact").orbit_size)
        if contender == "fastqn"
        else (lambda: truncated_chain(model, 500))
    )
    found = timed(group, contender, run, rounds=2, target=10, warm=False)
    assert found == pytest.approx(truth, rel=1e-8)


@pytest.mark.parametrize(("stages", "policy"), [(11, "constant"), (10, "classical")])
def test_largest_exact(figure, stages, policy):
    setup = f"import fastqn as fq, bench.test_exact as b; m = b.loaded_tandem({stages}, {policy!r})"
    taken, peak, error = measured(setup, "fq.solve(m, 'exact').convergence.error")
    label = f"{2**stages:,} states, {policy} orbit"
    figure("Exact at 95% of the limit (target 4 GB)", label, f"{taken:.3g} s, {peak:.2f} GB")
    assert error < 1e-9


def three_nodes():
    node, routing = fq.Node(buffer=6, service_rates=[1.0, 0.7]), 0.2 * (1 - np.eye(3))
    model = fq.Network(nodes=[node] * 3, arrival_rate=1, routing=routing, orbit={"rate": 1})
    return model.with_values({"arrival_rate": 0.7 * fq.stability(model, "exact").max_arrival_rate})


def test_three_nodes(figure):
    setup = "import fastqn as fq, bench.test_exact as b; m = b.three_nodes()"
    taken, peak, error = measured(setup, "fq.solve(m, 'exact').convergence.error")
    group = "Exact at 70% of the limit (target 20 s and 2 GB)"
    figure(group, "21,952 states, classical orbit", f"{taken:.3g} s, {peak:.2f} GB")
    assert error < 1e-9
