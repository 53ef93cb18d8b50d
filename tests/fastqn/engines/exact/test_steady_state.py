"""Each solver of a chain's blocks, against the chain written out."""

import math
import signal
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import pytest
from scipy import sparse

import fastqn as fq
from fastqn._engines.exact import elimination, gauss_seidel, steady_state
from fastqn._engines.exact.chain import Blocks
from fastqn._engines.exact.gauss_seidel import Relaxation
from fastqn._engines.exact.level_grid import LevelGrid
from fastqn._engines.exact.orbits import MOST_WORK
from fastqn._engines.exact.segments import constant_orbit
from fastqn._engines.exact.steady_state import solve_blocks
from tests.reference.blocks import (
    ERLANG,
    from_moves,
    modulated,
    phase_queue,
    random_blocks,
    staged_orbit,
    written_out,
)

pytestmark = pytest.mark.needs_jit
CONSTANT = {"most_retrying": 1, "retrial_rate": 8.0}
CHAINS = {
    **{f"random {seed}": lambda seed=seed: random_blocks(seed) for seed in range(3)},
    **{f"constant {seed}": lambda seed=seed: random_blocks(seed, **CONSTANT) for seed in range(3)},
    "rates five decades apart": lambda: random_blocks(4, 5.0),
    "three retry at once": lambda: random_blocks(5, most_retrying=3, retrial_rate=2.0),
    "modulated": lambda: phase_queue(2, 3, 0.4, modulated(0.1)),
    "Erlang": lambda: phase_queue(3, 3, 0.4, ERLANG, **CONSTANT),
    "overloaded, and giving up": lambda: phase_queue(2, 3, 3.0, persistence=0.8),
    "rare blocking": lambda: phase_queue(5, 6, 1e-4),
    "rare blocking, constant": lambda: phase_queue(5, 6, 1e-4, **CONSTANT),
    "stages": lambda: staged_orbit(2, 0.6, [2, 1], 1, retrial_rate=0.5),
    "jumps in the number held": lambda: (b := random_blocks(6))._replace(held=3 * b.held),
}


def each_state(blocks):
    return sparse.eye_array(blocks.held.size, format="csr")


def solved(blocks, tolerance=1e-10, budget=MOST_WORK):
    return solve_blocks(blocks, each_state(blocks), tolerance, budget)


def by_every_solver(blocks):
    yield solved(blocks)
    yield Relaxation(blocks, MOST_WORK).solve(1e-10)
    yield LevelGrid(blocks, range(9), range(blocks.held.size), 1e-10, MOST_WORK).solved()
    for smallest in 1, math.inf:
        with mock.patch.object(elimination, "_SMALLEST_LAYER", smallest):
            yield elimination.LevelElimination(blocks, 1e-10).means(each_state(blocks), MOST_WORK)
    if blocks.most_retrying == 1:
        yield constant_orbit(blocks, 1e-10, MOST_WORK)


def assert_matches(found, blocks, truth):
    sizes, joint = np.arange(len(truth)), found.joint()
    assert found.error <= 1e-10
    assert found.orbit_size == pytest.approx(sizes @ truth.sum(axis=1), rel=1e-10, abs=0)
    np.testing.assert_allclose(found.plain, truth.sum(axis=0), rtol=1e-9)
    np.testing.assert_allclose(found.retrying, blocks.retrials(sizes) @ truth, rtol=1e-8)
    np.testing.assert_allclose(joint[: len(truth)], truth[: len(joint)], rtol=1e-8, atol=1e-11)
    assert np.arange(len(joint)) @ joint.sum(axis=1) == pytest.approx(found.orbit_size, rel=1e-9)


@pytest.mark.parametrize("name", CHAINS)
def test_every_solver_matches_the_chain_written_out(name):
    truth = written_out(blocks := CHAINS[name](), 140)
    for found in by_every_solver(blocks):
        assert_matches(found, blocks, truth)


@pytest.mark.parametrize("orbit", [{}, CONSTANT])
@pytest.mark.parametrize(("admitted", "gives_up"), [(1, 0), (0.5, 0), (1, 0.3)])
@pytest.mark.parametrize("slowing", [0, 0.2])
def test_one_queue_is_recognised_only_by_its_rates(orbit, admitted, gives_up, slowing):
    def moves_of(held):
        yield min(held + 1, 3), 1 - slowing * held, int(held == 3)
        yield min(held + 1, 3), admitted if held < 3 else gives_up, -1
        yield held - 1, held, 0

    blocks = from_moves(moves_of, 0, int, **orbit)
    assert_matches(solved(blocks), blocks, written_out(blocks, 80))


@pytest.mark.parametrize("decades", [1, 4])
@pytest.mark.parametrize("seed", range(3))
def test_iteration_without_an_orbit(seed, decades):
    blocks = random_blocks(seed, decades, has_orbit=False)
    truth = written_out(blocks, 1)
    for found in solved(blocks), Relaxation(blocks, MOST_WORK).solve(1e-10):
        assert_matches(found, blocks, truth)


def test_a_state_that_is_left_for_good_has_no_probability():
    blocks = random_blocks(0)
    padded = [np.pad(block.toarray(), (1, 0)) for block in blocks[:3]]
    padded[0][0, 1] = 1.0
    longer = Blocks(*map(sparse.csr_array, padded), *blocks[3:5], np.append(0, blocks.held))
    for found in by_every_solver(longer):
        np.testing.assert_allclose(found.plain, [0, *solved(blocks).plain], rtol=1e-9, atol=1e-100)


@pytest.mark.parametrize("persistence", [0.0, 1.0])
@pytest.mark.parametrize("switching", [1e-3, 1e-6, 1e-9, 1e-12, 1e-16])
def test_a_slow_mode_is_not_taken_for_convergence(switching, persistence):
    arrivals = [[0, switching], [3 * switching, 0]], [[0.9, 0], [0, 1.1]]
    blocks = phase_queue(2, 2, 0.3, arrivals, persistence)
    truth = written_out(blocks, 60 if persistence else 1).sum(axis=0)
    if found := Relaxation(blocks, MOST_WORK).solve(1e-10):
        assert np.abs(found.plain / truth - 1).max() <= max(found.error, 1e-10)
    assert found or switching < 1e-6
    with mock.patch.object(steady_state, "_RELAXED_FROM", 0):
        np.testing.assert_allclose(solved(blocks).plain, truth, rtol=1e-9)


def test_sweeps_that_go_round_a_cycle_have_not_converged(monkeypatch):
    # On this chain the shares alternate between two values.
    monkeypatch.setattr(gauss_seidel, "_SWEEPS_PER_STEP", 2)
    assert Relaxation(random_blocks(43, 6, retrial_rate=0.0183), MOST_WORK).solve(1e-10) is None


def test_leaving_out_the_emptier_layers_stays_within_the_error(monkeypatch):
    monkeypatch.setattr(elimination, "_SMALLEST_LAYER", 1)
    blocks = phase_queue(10, 10, 0.7, modulated(0.02), retrial_rate=5.0)
    truth = LevelGrid(blocks, range(400), range(blocks.held.size), 1e-13, MOST_WORK).solved()
    for tolerance in 1e-4, 1e-10:
        found = elimination.LevelElimination(blocks, tolerance).means(each_state(blocks), MOST_WORK)
        assert abs(found.orbit_size / truth.orbit_size - 1) <= max(found.error, 1e-13) <= tolerance
        np.testing.assert_allclose(found.plain, truth.plain, rtol=10 * tolerance)
        assert not found.joint()[-2, blocks.held == 0].any()


def test_a_long_geometric_tail_needs_few_levels():
    blocks = phase_queue(1, 1, 0.4999, most_retrying=1, retrial_rate=0.4999)
    found, truth = Relaxation(blocks, MOST_WORK).solve(1e-10), solved(blocks)
    assert found.iterations < 300 < truth.orbit_size / 10
    assert found.orbit_size == pytest.approx(truth.orbit_size, rel=max(found.error, 1e-10))


@pytest.mark.parametrize("orbit", [{}, CONSTANT])
@pytest.mark.parametrize("fewest", [0, math.inf])
def test_an_overloaded_chain_has_no_answer(orbit, fewest, monkeypatch):
    monkeypatch.setattr(steady_state, "_RELAXED_FROM", fewest)
    with pytest.raises((fq.InputError, fq.ConvergenceError), match="the load"):
        solved(phase_queue(2, 2, 1.1, **orbit), budget=1e9)


@pytest.mark.parametrize("options", [{}, CONSTANT, {"persistence": 0.0}])
def test_a_chain_over_the_budget_is_refused_with_its_size(options):
    with pytest.raises(fq.InputError, match=r"496 states.*use simulate"):
        solved(phase_queue(30, 30, 0.5, **options), budget=1e5)


LONG_SOLVES = {
    "dense": "constant_orbit(staged_orbit(3, 0.5, [1, 1, 1], 9), 1e-10, 1e13)",
    "sparse": "stationary(staged_orbit(3, 0.5, [1] * 5, 6).level)",
    "iteration": "Relaxation(phase_queue(120, 120, 0.9), 1e13).solve(1e-10)",
}


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
@pytest.mark.parametrize("name", LONG_SOLVES)
def test_an_interrupt_stops_a_long_solve(name):
    call, chain = LONG_SOLVES[name].split("(", 1)
    script = f"""
import sys
from fastqn._engines.exact.gauss_seidel import Relaxation
from fastqn._engines.exact.markov import stationary
from fastqn._engines.exact.segments import constant_orbit
from tests.reference.blocks import phase_queue, staged_orbit
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
Relaxation(phase_queue(1, 1, 0.1), 1e9).solve(0.1)
def begin(*arguments):
    print(flush=True)
    return {call}(*arguments)
try:
    begin({chain}
except KeyboardInterrupt:
    sys.exit(130)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as run:
        try:
            run.stdout.readline()
            time.sleep(0.7)
            run.send_signal(signal.SIGINT)
            assert run.wait(5) == 130
        finally:
            run.kill()
