"""Customers simulated a second. The time of warm-up counts against fastqn; its customers do not."""

import os
import platform
import signal
import threading
import time

import pytest
from joblib import Parallel, delayed

import fastqn as fq
from bench.models import large_network

SYMMETRIC = "Simulator, 5-node network"
TRUTH = 7.24
SPARSE = "Simulator, 1,000-node sparse network at 80% of the limit"
WEIBULL = "Simulator, 5-node network with Weibull arrivals"
LOSSES = "Simulator, 5-node network with losses"


def ours(timed, group, model, customers, label="fastqn", n_jobs=1, rounds=5, **target):
    def run():
        return fq.simulate(model, customers=customers, seed=1, n_jobs=n_jobs, progress=False)

    return timed(group, label, run, customers, "customers", rounds, **target)


def test_symmetric(timed):
    found = ours(timed, SYMMETRIC, fq.example("symmetric"), 50_000_000)
    assert found.sojourn_time.mean == pytest.approx(TRUTH, rel=0.005)


def test_symmetric_without_control_variates(timed):
    def run():
        model = fq.example("symmetric")
        return fq.simulate(model, customers=5e7, control_variates=False, seed=1, progress=False)

    found = timed(SYMMETRIC, "without control variates", run, 5e7, "customers")
    assert found.sojourn_time.mean == pytest.approx(TRUTH, rel=0.005)


def test_symmetric_in_cpp(timed, event_list):
    run = event_list.runner(fq.example("symmetric"), 3_000_000)
    found = timed(SYMMETRIC, "C++ event list", run, 3_000_000, "customers", target=25)
    assert found == pytest.approx(TRUTH, rel=0.02)


@pytest.mark.filterwarnings("ignore")
def test_symmetric_in_ciw(timed):
    pytest.importorskip("ciw")
    from bench.baselines.ciw_network import sojourn_time

    found = timed(
        SYMMETRIC, "Ciw", lambda: sojourn_time(30_000), 30_000, "customers", 2, warm=False
    )
    assert found == pytest.approx(TRUTH, rel=0.12)


def sparse_network():
    return large_network(1000, load=0.8, queues=2, buffer=10)


def weibull_network():
    return fq.example("symmetric").with_values({"interarrival": {"dist": "weibull", "shape": 2}})


def clockwork_network():
    return fq.example("symmetric").with_values({"interarrival": "deterministic"})


def loss_network():
    return fq.example("symmetric").with_values({"orbit": None})


# The model, the engine expected, its sojourn time from long runs, and the lead wanted over C++.
OTHERS = {
    SPARSE: (sparse_network, "uniformised", 11.07, 4),
    WEIBULL: (weibull_network, "clocks", 6.95, 1.5),
    LOSSES: (loss_network, "lanes", 5.338, None),
}


@pytest.mark.parametrize("group", OTHERS)
def test_other_models(timed, group):
    build, engine, truth, _ = OTHERS[group]
    found = ours(timed, group, build(), 30_000_000 if group == SPARSE else 10_000_000, rounds=3)
    assert (found.engine, found.sojourn_time.mean) == (engine, pytest.approx(truth, rel=0.01))


@pytest.mark.parametrize("group", OTHERS)
def test_other_models_in_cpp(timed, event_list, group):
    build, _, truth, target = OTHERS[group]
    run = event_list.runner(build(), 5_000_000, 2 if group == WEIBULL else 1)
    found = timed(group, "C++ event list", run, 5_000_000, "customers", 3, target, warm=False)
    assert found == pytest.approx(truth, rel=0.02)


@pytest.mark.filterwarnings("ignore")
def test_losses_in_ldes(timed, tmp_path):
    ldes = pytest.importorskip("bench.baselines.ldes")
    if not (ldes.PROGRAM.exists() and platform.system() == "Linux"):
        pytest.skip("this line-solver wheel has no LDES program for this system")
    ldes.write_model(path := tmp_path / "model.json")
    # LDES counts services, of which a customer gets 1.894.
    found = timed(LOSSES, "LDES", lambda: ldes.run(path, 4_000_000), 4e6 / 1.894, "customers", 3)
    assert sum(row[0] for row in found["metrics"]["QN"]) / 3.6 == pytest.approx(5.338, rel=0.02)


TWO_CORES = {
    "lanes": (lambda: fq.example("symmetric"), 10**8),
    "events": (clockwork_network, 10**7),
}


@pytest.mark.parametrize("n_jobs", [2, 1])
@pytest.mark.parametrize("engine", ["lanes", "events"])
def test_two_cores(timed, engine, n_jobs):
    model, customers = TWO_CORES[engine]
    label, target = ("fastqn", None) if n_jobs == 2 else ("fastqn on one core", 1.8)
    group = f"Two cores, {engine} engine"
    assert ours(timed, group, model(), customers, label, n_jobs, 10, target=target).engine == engine


@pytest.mark.parametrize("engine", ["lanes", "events"])
def test_two_processes(timed, engine):
    """Half the customers each, with nothing shared: the most that the machine's two cores give."""
    model, customers = TWO_CORES[engine]
    half = delayed(fq.simulate)(model(), customers=customers // 2, seed=1, progress=False)
    group = f"Two cores, {engine} engine"
    found = timed(
        group, "two separate processes", lambda: Parallel(2)([half] * 2), customers, "customers", 10
    )
    assert sum(run.customers for run in found) >= customers


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_time_to_stop(figure, n_jobs):
    fq.simulate(weibull_network(), customers=1000)
    threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT)).start()
    began = time.perf_counter()
    with pytest.raises(KeyboardInterrupt):
        fq.simulate(weibull_network(), customers=10**12, n_jobs=n_jobs, progress=False)
    delay = f"{time.perf_counter() - began - 1:.3f} s"
    figure("From Ctrl-C to the end of a run (target: 1 s)", f"n_jobs = {n_jobs}", delay)
