"""Sweeps: streamed to disk, on two workers, and on Dask."""

import tempfile
import time

import numpy as np
import pytest

import fastqn as fq
from bench.memory import measured

MEASURES = ["sojourn_time", "throughput", "mean_number", "orbit_size", "max_arrival_rate"]


def grid(points, out=None, n_jobs=1):
    """The points solved of a grid over load, buffer and service rate."""
    axes = {
        "arrival_rate": np.linspace(0.2, 4.5, 10_000),
        "nodes.buffer": np.arange(10, 20),
        "nodes.service_rates": np.linspace(1, 2, points // 100_000),
    }
    options = {"measures": MEASURES, "out": out, "n_jobs": n_jobs, "progress": False}
    counts = fq.sweep(fq.example("symmetric"), axes, **options).counts
    return counts["ok"] + counts["congested"]


@pytest.fixture
def streamed():
    """Each sweep gets a new folder. They are deleted after the timing."""
    with tempfile.TemporaryDirectory() as root:
        yield lambda points, n_jobs=1: grid(points, tempfile.mkdtemp(dir=root), n_jobs)


@pytest.mark.parametrize("label", ["fastqn", "in memory"])
def test_streaming(timed, streamed, label):
    run, group = streamed if label == "fastqn" else grid, "10 million points streamed to disk"
    assert (
        timed(group, label, lambda: run(10**7), 10**7, "points", rounds=2, target=0.5, warm=False)
        == 10**7
    )


@pytest.mark.parametrize("points", [10**7, 10**8])
def test_streaming_memory(figure, points):
    with tempfile.TemporaryDirectory() as out:
        call = f"b.grid({points}, {out!r})"
        taken, peak, solved = measured("import bench.test_sweeps as b", call)
    figure(
        "Points streamed to disk (target 0.5 GB)", f"{points:,}", f"{taken:.3g} s, {peak:.2f} GB"
    )
    assert solved == points


@pytest.mark.parametrize(("label", "n_jobs"), [("fastqn", 2), ("one worker", 1)])
def test_two_workers(timed, streamed, label, n_jobs):
    group = "10 million points streamed by two workers"
    assert (
        timed(group, label, lambda: streamed(10**7, n_jobs), 10**7, "points", 4, 1.8, False)
        == 10**7
    )


def test_a_stability_region(seconds, figure):
    axes = {"nodes.service_rates": np.linspace(0.5, 2, 1000), "nodes.buffer": range(1, 1001)}
    queue = {"retrial_rate": np.linspace(0.1, 5, 1000), "service_rate": np.linspace(1, 8, 1000)}
    regions, found = {"symmetric": axes, "weibull-queue": queue}, {}

    def run():
        for name, region in regions.items():
            began = time.perf_counter()
            counts = fq.sweep(fq.example(name), region, task="stability", progress=False).counts
            found[name] = min(time.perf_counter() - began, found.get(name, np.inf))
            assert counts["ok"] == 10**6

    seconds(run, rounds=1)
    for name, taken in found.items():
        figure("A stability region of 1,000 × 1,000 points", name, f"{taken:.3g} s")


def simulations(**where):
    axes, options = {"arrival_rate": np.linspace(1, 4, 48)}, {"customers": 1e7, "seed": 1}
    found = fq.sweep(
        fq.example("symmetric"), axes, task="simulate", progress=False, **options, **where
    )
    return found.counts["ok"]


@pytest.mark.parametrize(("label", "n_jobs"), [("fastqn", 2), ("one worker", 1)])
def test_two_simulating(timed, label, n_jobs):
    group = "48 simulations on two local workers"
    assert timed(group, label, lambda: simulations(n_jobs=n_jobs), rounds=4, target=1.8) == 48


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("label", ["fastqn", "two local workers"])
def test_dask(timed, label):
    from distributed import Client, LocalCluster

    group = "48 simulations on two Dask workers"
    if label != "fastqn":
        assert timed(group, label, lambda: simulations(n_jobs=2), rounds=4, target=0.87) == 48
        return
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        assert timed(group, label, lambda: simulations(scheduler=client), rounds=4) == 48
