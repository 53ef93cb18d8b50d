"""Simulations, sweeps and cold starts against release 0.1.0, which RELEASE_PYTHON must have."""

import json
import os
import subprocess
import sys
import time

import pytest

from bench import release_jobs, release_sweeps

RELEASE = os.environ.get("RELEASE_PYTHON")
pytestmark = pytest.mark.skipif(
    not RELEASE, reason="set RELEASE_PYTHON to an interpreter with fastqn 0.1.0"
)


def measured(jobs, name):
    """The job's figures in the release, and in this checkout."""
    for python in RELEASE, sys.executable:
        command = [python, jobs.__file__, name]
        yield json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def verdict(then, now, target):
    ratio = then / now
    met = "met" if ratio >= target else "MISSED"
    return f"{now:.3g} s against {then:.3g} s, {ratio:.2f}x (target {target}x: {met})"


@pytest.mark.parametrize("name", release_jobs.JOBS)
def test_simulation(figure, name):
    then, now = measured(release_jobs, name)
    assert now["mean"] == pytest.approx(then["mean"], abs=now["width"] + then["width"])
    text = verdict(then["seconds"], now["seconds"], release_jobs.JOBS[name][-1])
    figure("Simulation against release 0.1.0", name, text)


@pytest.mark.parametrize("name", release_sweeps.JOBS)
def test_a_point_of_a_sweep(figure, name):
    then, now = measured(release_sweeps, name)
    # The refined method now applies its chain at lighter loads than the release does.
    assert now["mean"] == pytest.approx(then["mean"], rel=1e-3 if "refined" in name else 1e-6)
    text = verdict(then["seconds"], now["seconds"], release_sweeps.JOBS[name][-1])
    figure("A point of a sweep, against release 0.1.0", name, text)


@pytest.mark.parametrize("example", ["symmetric", "crossing"])
@pytest.mark.parametrize("command", ["solve", "sweep"])
def test_a_cold_start(figure, tmp_path, command, example):
    model = release_sweeps.CASES.parents[1] / "fastqn" / "examples" / f"{example}.toml"
    arguments = [command, model, *["--vary", "arrival_rate=0.1,0.2"] * (command == "sweep")]
    times, answers = [], []
    for number, python in enumerate([RELEASE, sys.executable]):
        options = {"env": os.environ | {"FASTQN_CACHE_DIR": str(tmp_path / str(number))}}
        run, began = [python, "-m", "fastqn", *arguments, "--json"], time.perf_counter()
        done = subprocess.run(run, capture_output=True, check=True, cwd=tmp_path, **options)
        times.append(time.perf_counter() - began)
        answers.append(json.loads(done.stdout)["sojourn_time"])
    assert answers[1] == pytest.approx(answers[0], rel=1e-6)
    figure("A cold start, against release 0.1.0", f"{command} {example}", verdict(*times, 2.5))
