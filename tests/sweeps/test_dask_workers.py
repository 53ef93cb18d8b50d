"""Sweeps on real Dask clusters, on the loopback interface."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from fastqn.sweeps import store
from tests.reference.stored_runs import assert_as_unbroken, command, parts, simulations, wait_until

pytestmark = [pytest.mark.needs_jit, pytest.mark.filterwarnings("ignore")]


@contextmanager
def cluster(folder, **variables):
    """A scheduler with no workers, which gives up on a part as soon as one dies with it."""
    address, processes = folder / "scheduler.json", []

    def start(run, **options):
        processes.append(subprocess.Popen(run, cwd=folder, **options))
        return processes[-1]

    def start_dask(part, *flags):
        shared = ["--scheduler-file", str(address), "--host", "127.0.0.1", "--no-dashboard"]
        run = [sys.executable, "-m", f"distributed.cli.dask_{part}", *shared, *flags]
        run += ["--dashboard-address", "127.0.0.1:0"]
        return start(run, stderr=subprocess.DEVNULL, env=os.environ | variables)

    def sweep():
        run = command(folder / "out", "--scheduler", json.loads(address.read_text())["address"])
        return start(run, stderr=subprocess.PIPE, text=True)

    try:
        scheduler = start_dask("scheduler", "--port", "0")
        wait_until(lambda: address.exists() and address.read_text().endswith("}"))
        yield SimpleNamespace(
            scheduler=scheduler,
            sweep=sweep,
            add_worker=lambda: start_dask("worker", "--nthreads", "1", "--no-nanny"),
        )
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_a_cluster_that_starts_empty_and_whose_only_worker_is_replaced(tmp_path):
    with cluster(tmp_path) as dask:
        run = dask.sweep()
        assert "waiting for workers" in run.stderr.readline()
        first = dask.add_worker()
        wait_until(lambda: len(parts(tmp_path / "out")) >= 3)
        first.kill()
        # If the client computed anything itself, it would finish meanwhile.
        with pytest.raises(subprocess.TimeoutExpired):
            run.wait(2)
        dask.add_worker()
        assert run.wait(240) == 0
    assert_as_unbroken(tmp_path / "out")


@pytest.mark.parametrize(("lost", "message"), [("worker", "gave up"), ("scheduler", "was lost")])
def test_a_run_that_cannot_go_on_says_so(tmp_path, lost, message):
    patience = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    with cluster(tmp_path, **patience) as dask:
        worker, run = dask.add_worker(), dask.sweep()
        wait_until(lambda: parts(tmp_path / "out"))
        if lost == "worker":
            worker.kill()
        else:
            dask.scheduler.send_signal(signal.SIGINT)
        errors = run.communicate(timeout=120)[1]
    assert (run.returncode, message in errors) == (1, True), errors


def test_a_cluster_without_fastqn(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['fastqn'] = None\n")
    with cluster(tmp_path, PYTHONPATH=str(tmp_path)) as dask:
        dask.add_worker()
        errors = dask.sweep().communicate(timeout=120)[1]
    assert "error: a worker has no fastqn; install" in errors


def test_an_adaptive_cluster_grows_and_a_slow_writer_holds_it_back(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    held, workers, write = [], set(), store.write_part
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    monkeypatch.setattr("fastqn.sweeps.dask_workers._SPARE_PARTS", 4)
    with LocalCluster(n_workers=0, **options) as local, Client(local) as client:

        def write_slowly(*arguments):
            time.sleep(0.1)
            held.append(len(client.futures))
            workers.update(address for address, keys in client.has_what().items() if keys)
            write(*arguments)

        monkeypatch.setattr(store, "write_part", write_slowly)
        local.adapt(minimum=0, maximum=2, interval="100ms", target_duration="10ms")
        simulations(scheduler=client, out=tmp_path)
    assert len(held) == 24
    assert max(held) <= 4 + 3 * 2 + 2
    assert len(workers) >= 2
    assert_as_unbroken(tmp_path)
