import errno
import json
import os

import duckdb
import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest

import fastqn as fq
from fastqn.kernels.cache import writable_root
from fastqn.sweeps import folder_files
from tests.reference.stored_runs import MODEL, parts

AXES, FLAGS = {"arrival_rate": [1.0, 2.0, 9.0]}, ("--vary", "arrival_rate=1,2,9")


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A new home folder, which does not move the kernel cache."""
    monkeypatch.setenv("FASTQN_CACHE_DIR", str(writable_root()))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    (tmp_path / "home").mkdir()
    return tmp_path / "home"


@pytest.mark.parametrize("name", ["run-21:30", "s3://a", "~/res", "a b [1] 100%", "~nobody-here"])
def test_any_name_will_do_for_a_folder(tmp_path, home, monkeypatch, cli, name):
    monkeypatch.chdir(tmp_path)
    assert cli("sweep", MODEL, *FLAGS, "--out", name).status == 0
    assert cli("status", name).status == 0
    assert fq.load_sweep(name).counts == fq.sweep(MODEL, AXES, out=name).counts
    assert not (tmp_path / "~").exists()


def test_every_file_may_be_under_the_home_folder(home, cli, symmetric):
    fq.save(symmetric, "~/model.toml")
    (home / "points.csv").write_text("arrival_rate\n1\n2\n")
    flags = "--points=~/points.csv", "--out=~/found.json", "--plot=~/a.png"
    assert cli("sweep", "~/model.toml", *flags).status == 0
    assert cli("plot", "~/found.json", "--out=~/b.png").status == 0
    assert len(list(home.glob("[!.]*"))) == 5


@pytest.mark.parametrize("name", ["index.parquet", "part-000000000.parquet"])
def test_a_file_that_cannot_be_read_is_neither_missing_nor_damaged(tmp_path, cli, name):
    fq.sweep(MODEL, AXES, out=tmp_path)
    (tmp_path / name).unlink()
    (tmp_path / name).symlink_to(name)
    for arguments in ("status", tmp_path), ("sweep", MODEL, *FLAGS, "--out", tmp_path):
        done = cli(*arguments)
        assert done.status == 1
        assert f"{name}: cannot be read: {os.strerror(errno.ELOOP)}" in done.err
    with pytest.raises(OSError, match="cannot be read"):
        fq.load_sweep(tmp_path)["sojourn_time"]


@pytest.mark.parametrize("out", ["folder", "file.csv"])
def test_a_full_disk_is_not_bad_input(tmp_path, cli, monkeypatch, out):
    def fill(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fill)
    done = cli("sweep", MODEL, *FLAGS, "--out", tmp_path / out)
    assert (done.status, "No space left" in done.err) == (1, True)
    assert not any(path.is_file() for path in tmp_path.rglob("*"))


@pytest.mark.parametrize("unnamed", [True, False])
def test_readers_never_meet_a_temporary_file(tmp_path, monkeypatch, unnamed):
    out, seen, sync = tmp_path / "out", [], os.fsync

    def look(descriptor):
        seen.append(sorted(path.name for path in out.iterdir()))
        sync(descriptor)

    if not unnamed:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    monkeypatch.setattr(os, "fsync", look)
    left = [tmp_path / f".out.part-000000000.{'0' * 16}.tmp", out / f".index.{'0' * 16}.tmp"]
    fq.sweep(MODEL, AXES, out=out)
    assert seen == [[], ["index.parquet"]]
    for draft in left:
        draft.write_text("half")
    fq.sweep(MODEL, AXES, out=out)
    assert [*tmp_path.iterdir(), len(list(out.iterdir()))] == [out, 2]
    folder_files.publish(out / "index.parquet", b"later", replace=False)
    assert pl.read_parquet(out).height == 3


def test_failed_points_are_null_to_other_readers(tmp_path):
    times = fq.sweep(MODEL, AXES, out=tmp_path)["sojourn_time"]
    assert np.isnan(times[2])
    assert pl.read_parquet(tmp_path)["sojourn_time"].mean() == pytest.approx(times[:2].mean())
    query = "select avg(sojourn_time), count_if(sojourn_time > 1000) from read_parquet(?)"
    found = duckdb.execute(query, [str(tmp_path / "*.parquet")]).fetchone()
    assert found == (pytest.approx(times[:2].mean()), 0)


def test_only_a_crossed_design_needs_the_second_format(tmp_path):
    listed = {"orbit.rate": [1, 2], "nodes.buffer": [5, 6]}
    found = fq.sweep(MODEL, AXES, points=listed, out=tmp_path / "out")
    found.save(tmp_path / "found.json")
    index = json.loads(pq.read_schema(tmp_path / "out" / "index.parquet").metadata[b"fastqn"])
    assert index["format"] == json.loads((tmp_path / "found.json").read_text())["format"] == 2
    assert fq.load_sweep(tmp_path / "found.json").shape == (2, 3)


@pytest.mark.parametrize(
    ("shard", "variables", "flags", "missing"),
    [
        ("1/3", {}, [], "0,2"),
        ("3/3", {}, [], "1-2"),
        ("1/3", {}, ["--shards", "1-3"], "2-3"),
        ("1/3", {}, ["--shards", "0-2"], "0,2"),
        ("1/3", {"SLURM_ARRAY_TASK_ID": "1", "SLURM_ARRAY_TASK_MAX": "3"}, ["--shards", 3], "2-3"),
        ("1/3", {"SLURM_ARRAY_TASK_ID": "1", "SLURM_ARRAY_TASK_MAX": "2"}, [], "0,2"),
        ("2/3", {"SGE_TASK_ID": "2"}, [], "1,3"),
    ],
)
def test_status_numbers_shards_as_the_user_did(
    tmp_path, cli, monkeypatch, shard, variables, flags, missing
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    options = {"task": "simulate", "customers": 2e6, "out": tmp_path, "shard": shard}
    fq.sweep(MODEL, {"arrival_rate": [1, 2, 3]}, **options)
    assert len(parts(tmp_path)) == 1
    assert f"missing_shards  {missing}\n" in cli("status", tmp_path, *flags).out


def test_status_lists_every_missing_shard(tmp_path, cli, monkeypatch):
    monkeypatch.setattr("fastqn.sweeps.study.Study._part_size", lambda *_: (1, True))
    axes = {"arrival_rate": np.linspace(1, 2, 1400)}
    fq.sweep(MODEL, axes, measures=["throughput"], out=tmp_path, shard="0/2")
    listed = ",".join(map(str, range(1, 1400, 2)))
    assert f"missing_shards  {listed}\n" in cli("status", tmp_path, "--shards", 1400).out
