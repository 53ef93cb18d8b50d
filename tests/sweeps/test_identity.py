import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import fastqn as fq
from fastqn.sweeps import identity, points
from tests.reference.stored_runs import MODEL, parts


@pytest.mark.needs_jit
def test_shards_on_unlike_processors(tmp_path):
    axis = (
        "arrival_rate=0.01:4:20000:log",
        "--vary",
        "nodes.buffer=5,6,7",
        "--measures",
        "throughput",
    )
    for shard, tunables in ("0/2", ""), ("1/2", "glibc.cpu.hwcaps=-FMA,-AVX2"):
        run = [sys.executable, "-m", "fastqn", "sweep", MODEL, "--vary", *axis, "--shard", shard]
        variables = os.environ | {"GLIBC_TUNABLES": tunables}
        subprocess.run([*run, "--out", tmp_path], env=variables, check=True)
    assert fq.load_sweep(tmp_path).counts["missing"] == 0


@pytest.mark.parametrize("listed", [False, True])
def test_later_shards_use_the_stored_values(symmetric, tmp_path, monkeypatch, listed):
    def run(**where):
        table = {"start": 0.5, "stop": 3, "num": 4, "scale": "log"}
        axes = {"arrival_rate": np.geomspace(0.5, 3, 4) if listed else table}
        return fq.sweep(symmetric, axes, task="simulate", customers=2e6, seed=1, **where)

    usual, whole = np.geomspace, run()
    assert run(out=tmp_path, shard="0/2").counts["missing"] == 2
    error = 4e-16 if listed else 1e-9
    monkeypatch.setattr(points.np, "geomspace", lambda *ends: usual(*ends) * (1 + error))
    assert run(out=tmp_path).to_pandas().equals(whole.to_pandas())


def test_listed_values_that_differ_by_more_than_rounding_are_another_study(symmetric, tmp_path):
    fq.sweep(symmetric, {"arrival_rate": [1.0, 2.0]}, out=tmp_path)
    with pytest.raises(fq.InputError, match="different study: its axes"):
        fq.sweep(symmetric, {"arrival_rate": [1.0, 2.0 + 1e-12]}, out=tmp_path)
    with pytest.raises(fq.InputError, match="different study: its measures"):
        fq.sweep(symmetric, {"arrival_rate": [1.0, 2.0]}, measures=["throughput"], out=tmp_path)


def two_points(longest):
    return stats.rv_discrete(values=([1, longest], [0.995, 0.005]))


@pytest.mark.parametrize("on_axis", [False, True])
def test_distributions_with_the_same_quantiles_are_told_apart(tmp_path, on_axis):
    def run(law):
        model = fq.RetrialQueue(
            arrival_rate=0.1, service_rate=1, retrial_rate=1, policy="classical"
        )
        axes = {"service": [law]} if on_axis else {"arrival_rate": [0.1]}
        model = model if on_axis else model.with_values({"service": law})
        return fq.sweep(model, axes, task="simulate", customers=1e4, out=tmp_path)

    assert run(two_points(5)).seed == run(two_points(5)).seed
    with pytest.raises(fq.InputError, match="different study: its distributions"):
        run(two_points(50))


def test_a_distributions_digest_follows_its_parameters_and_data():
    digest, edges = identity._distribution_digest, [0, 1, 2, 3, 4]
    assert digest(stats.gamma(2)) == digest(stats.gamma(a=2.0, scale=1))
    assert digest(stats.gamma(2)) != digest(stats.gamma(2 + 1e-12))
    alike = (stats.rv_histogram((counts, edges)) for counts in ([1, 2, 2, 1], [2, 1, 1, 2]))
    assert len(set(map(digest, alike))) == 2


@pytest.mark.parametrize("task", ["solve", "stability", "simulate"])
def test_an_unfinished_folder_of_the_first_release_is_finished(cases, tmp_path, cli, task):
    study, out = cases / "unfinished" / f"{task}.toml", tmp_path / "out"
    shutil.copytree(study.with_suffix(""), out)
    before, old = {path: path.read_bytes() for path in parts(out)}, fq.load_sweep(out).to_pandas()
    assert (old["status"] == "missing").sum() == 2
    found = fq.sweep(study, out=out)
    assert all(path.read_bytes() == data for path, data in before.items())
    assert found.versions == {"0.1.0": 2, fq.__version__: 2}
    assert any("several versions" in warning for warning in found.warnings)
    state = json.loads(cli("status", out, "--json").out)
    shares = ("0", "1") if task == "solve" else ("0,2", "1,3")
    assert state["parts_by_version"] == dict(zip(found.versions, shares, strict=True))
    assert list(found.to_pandas()) == list(old)
    measure = "max_arrival_rate" if task == "stability" else "sojourn_time"
    fresh = fq.sweep(study, **({"seed": found.seed} if task == "simulate" else {}))
    np.testing.assert_allclose(found[measure], fresh[measure], 0.1 if task == "simulate" else 1e-6)
    found.save(tmp_path / "all.json")
    assert fq.load_sweep(tmp_path / "all.json").versions == found.versions


@pytest.mark.needs_jit
def test_scipy_distributions_of_either_style_can_be_an_axis(tmp_path):
    model = fq.Network(nodes=[fq.Node(buffer=5, service_rates=[0.5])], arrival_rate=0.2)
    axes = {"nodes.service": [stats.Uniform(a=1, b=3), stats.uniform(1, scale=2)]}
    found = fq.sweep(model, axes, task="simulate", customers=1e5, seed=1)
    assert found["sojourn_time"][0] == pytest.approx(found["sojourn_time"][1], rel=0.03)
    assert "uniform(1, scale=2)" in str(found)
    stored = fq.sweep(model, axes, task="simulate", customers=1e5, seed=1, out=tmp_path / "runs")
    assert stored["sojourn_time"].tolist() == found["sojourn_time"].tolist()
