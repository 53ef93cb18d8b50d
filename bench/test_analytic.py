"""The convolution, a sweep, and the time to a first answer."""

import math
import subprocess
import sys

import numpy as np
import pytest

import fastqn as fq
from bench.baselines import substitution
from fastqn._model_files.loading import example_path

SWEEP = "Sweep of 200,000 loads, 5% to 99% of the limit"
LOADS = np.linspace(0.05, 0.99, 200_000) * 50 / 11
CONVOLUTION = "log G(N), 64 queues, N = 1000"
QUEUE_LOADS = np.random.default_rng(1).uniform(0.1, 1.0, 64)
START = "A new process, kernels cached"


def test_sweep(timed):
    model = fq.example("symmetric")
    grid = timed(SWEEP, "fastqn", lambda: fq.sweep(model, {"arrival_rate": LOADS}), 2e5, "points")
    assert set(grid.status) == {"ok", "congested"}


def test_sweep_by_substitution(timed):
    model = fq.example("symmetric")
    arguments = substitution.arguments(model)

    def run():
        return substitution.sojourn_times(LOADS, *arguments)

    found = timed(SWEEP, "plain Numba substitution", run, 2e5, "points", 2, target=5)
    np.testing.assert_allclose(
        found, fq.sweep(model, {"arrival_rate": LOADS})["sojourn_time"], 1e-7
    )


def test_log_normalization(timed):
    found = timed(
        CONVOLUTION, "fastqn", lambda: fq.log_normalization(QUEUE_LOADS, 1000), rounds=500
    )
    assert math.isfinite(found)


@pytest.mark.filterwarnings("ignore")
def test_log_normalization_in_line_solver(timed):
    pfqn_ca = pytest.importorskip("line_solver.api.pfqn").pfqn_ca
    # One more station, of load 1, holds the free places and makes the network closed.
    demands = np.append(QUEUE_LOADS, 1.0)[:, None]
    _, found = timed(
        CONVOLUTION, "line-solver pfqn_ca", lambda: pfqn_ca(demands, [1000]), target=1000
    )
    assert found == pytest.approx(fq.log_normalization(QUEUE_LOADS, 1000), rel=1e-10)


@pytest.mark.parametrize(
    ("label", "arguments"),
    [
        ("fastqn", ["-m", "fastqn", "solve", example_path("symmetric")]),
        ("import numba, scipy.linalg", ["-c", "import numba, scipy.linalg"]),
    ],
)
def test_start(timed, label, arguments):
    done = timed(
        START,
        label,
        lambda: subprocess.run([sys.executable, *arguments], capture_output=True),
        rounds=20,
    )
    assert (done.returncode, done.stderr) == (0, b"")
