import errno
import json
import os
import shutil
import signal
import subprocess

import numpy as np
import pandas as pd
import polars as pl
import psutil
import pyarrow.parquet as pq
import pytest

import fastqn as fq
from fastqn._model_files.loading import example_path
from tests.reference.stored_runs import assert_as_unbroken, command, parts, wait_until

AXES = {
    "arrival_rate": np.linspace(0.5, 4.8, 15_000),
    "nodes.buffer": [4, 10],
    "orbit.policy": ["classical", "constant"],
}


@pytest.mark.needs_jit
def test_the_folder_opens_anywhere_and_loads_back(symmetric, tmp_path):
    stored, kept = fq.sweep(symmetric, AXES, out=tmp_path, n_jobs=2), fq.sweep(symmetric, AXES)
    table = kept.to_pandas()
    pd.testing.assert_frame_equal(stored.to_pandas(), table, check_exact=True)
    for frame in (
        pq.read_table(tmp_path).to_pandas(),
        pd.read_parquet(tmp_path),
        pl.read_parquet(tmp_path).to_pandas(),
    ):
        pd.testing.assert_frame_equal(frame.drop(columns="reason"), table.drop(columns="reason"))
        assert "load limit" in frame["reason"].iloc[-1]
    loaded = fq.load_sweep(tmp_path)
    assert (loaded.model, loaded.counts, loaded.version) == (symmetric, kept.counts, fq.__version__)
    np.testing.assert_array_equal(loaded["nodes.3.blocking"], kept["nodes.blocking"][..., 3])
    point = loaded.to_xarray().sel(
        {"arrival_rate": 0.5, "nodes.buffer": 10, "orbit.policy": "classical"}
    )
    assert point["sojourn_time"] == kept["sojourn_time"][0, 1, 0]
    assert json.loads(pq.read_schema(tmp_path / "index.parquet").metadata[b"fastqn"])["format"] == 1


@pytest.mark.parametrize("options", [{}, {"design": "sobol", "samples": 5, "seed": 1}])
def test_a_json_file_loads_back(tmp_path, options):
    axes = {"service_rate": [1, 3, 5], "servers": [1, 2]}
    found = fq.sweep(fq.example("weibull-queue"), axes, task="stability", **options)
    found.save(tmp_path / "sweep.json")
    assert fq.load_sweep(tmp_path / "sweep.json").to_dict() == found.to_dict()


def test_the_first_format_still_opens(cases):
    for path in (cases / "format-1", cases / "format-1.json"):
        found = fq.load_sweep(path)
        assert (found.shape, found.seed, found.status[1, 0]) == ((2, 2), 7, "overloaded")
        truth = fq.solve(found.model.with_values({"servers": 2}), "exact").sojourn_time
        assert found["sojourn_time"][0, 1] == pytest.approx(truth, rel=0.02)


@pytest.mark.needs_jit
def test_shards_and_status(symmetric, tmp_path, cli):
    fq.sweep(symmetric, AXES, out=tmp_path, shard="1/3")
    state = json.loads(cli("status", tmp_path, "--shards", 3, "--json").out)
    assert (state["complete"], state["missing_shards"], state["missing"] > 0) == (
        False,
        "0,2",
        True,
    )
    assert fq.load_sweep(tmp_path).status[0, 0, 0] == "missing"
    written = parts(tmp_path)[0].stat().st_mtime_ns, parts(tmp_path)[0]
    for shard in ("2/3", "3/3", None):
        found = fq.sweep(symmetric, AXES, out=tmp_path, shard=shard)
    np.testing.assert_array_equal(found["sojourn_time"], fq.sweep(symmetric, AXES)["sojourn_time"])
    assert written[1].stat().st_mtime_ns == written[0]
    assert cli("export", tmp_path, "--out", csv := tmp_path.parent / "all.csv").status == 0
    assert len(csv.read_text().splitlines()) == 60_001


def test_a_different_study_is_refused(symmetric, tmp_path):
    axes = {"arrival_rate": [1, 2]}
    fq.sweep(symmetric, axes, out=tmp_path / "a")
    for model, others, part in [
        (symmetric, {"arrival_rate": [1, 3]}, "axes"),
        (fq.example("ring"), axes, "model"),
    ]:
        with pytest.raises(fq.InputError, match=f"different study: its {part}"):
            fq.sweep(model, others, out=tmp_path / "a")
    with pytest.raises(fq.InputError, match="holds other files"):
        fq.sweep(symmetric, axes, out=tmp_path)


@pytest.mark.needs_jit
def test_a_full_disk_and_a_damaged_part(symmetric, tmp_path, monkeypatch):
    def fill(descriptor):
        if len(parts(tmp_path)) >= 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill)
        with pytest.raises(fq.InputError, match="No space left") as raised:
            fq.sweep(symmetric, AXES, out=tmp_path)
    assert raised.value.errno == errno.ENOSPC
    assert len(list(tmp_path.iterdir())) == 3
    parts(tmp_path)[0].write_bytes(parts(tmp_path)[0].read_bytes()[:999])
    assert any("1 stored parts are damaged" in each for each in fq.load_sweep(tmp_path).warnings)
    found = fq.sweep(symmetric, AXES, out=tmp_path)
    np.testing.assert_array_equal(found["orbit_size"], fq.sweep(symmetric, AXES)["orbit_size"])


@pytest.mark.needs_jit
@pytest.mark.parametrize(
    ("ending", "jobs", "status"),
    [("SIGINT", 1, 130), ("SIGTERM", 2, 143), ("SIGKILL", 2, -9), ("dead worker", 2, 1)],
)
def test_the_same_command_resumes(tmp_path, ending, jobs, status):
    run = command(tmp_path, "--jobs", str(jobs))
    with subprocess.Popen(
        run, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as first:
        wait_until(lambda: len(parts(tmp_path)) >= 2)
        children = psutil.Process(first.pid).children()
        if ending == "dead worker":
            max(children, key=lambda child: child.memory_info().rss).kill()
        else:
            first.send_signal(getattr(signal, ending))
        # This waits for every worker too, since they hold the same pipe.
        errors = first.communicate(timeout=60)[1]
    assert (first.returncode, len(children) >= 2) == (status, jobs == 2)
    assert ending == "SIGKILL" or "Traceback" not in errors
    assert pl.read_parquet(tmp_path).height == len(parts(tmp_path))
    assert len(parts(tmp_path)) < 24
    subprocess.run(run, check=True, capture_output=True)
    assert_as_unbroken(tmp_path)


@pytest.mark.needs_jit
def test_tasks_that_start_together_on_a_cold_cache_and_a_read_only_install(tmp_path):
    install = tmp_path / "install"
    for name in ("fastqn", "kernels", "sweeps"):
        source = example_path("ring").parents[2] / name
        shutil.copytree(source, install / name, ignore=shutil.ignore_patterns("__pycache__"))
    before = set(install.rglob("*"))
    variables = {"FASTQN_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    tasks = [
        subprocess.Popen(
            command(tmp_path / "out", "--shard", f"{shard}/3"),
            cwd=install,
            env=os.environ | variables,
        )
        for shard in range(3)
    ]
    assert [task.wait() for task in tasks] == [0] * 3
    assert set(install.rglob("*")) == before
    assert_as_unbroken(tmp_path / "out")
