"""Every benchmark's job against an earlier commit, which PREVIOUS_PYTHON must have installed."""

import compileall
import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from bench import previous_jobs, release_sweeps

PREVIOUS = os.environ.get("PREVIOUS_PYTHON")
pytestmark = pytest.mark.skipif(
    not PREVIOUS, reason="set PREVIOUS_PYTHON to an interpreter with an earlier fastqn"
)
GROUP = "Time as a multiple of the earlier commit's"
EXAMPLES = release_sweeps.CASES.parents[1] / "fastqn" / "examples"


def verdict(then, now, most):
    met = "met" if now <= most * then else "MISSED"
    return f"{now / then:.2f}x, {now:.3g} s (target {most}x: {met})"


@pytest.fixture(scope="module")
def workers():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    with ExitStack() as stack:
        yield [
            stack.enter_context(subprocess.Popen([python, previous_jobs.__file__], **pipes))
            for python in (PREVIOUS, sys.executable)
        ]


def ask(worker, name):
    print(name, file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


@pytest.mark.parametrize("name", previous_jobs.JOBS)
def test_a_job(figure, workers, name):
    """The two take turns, so that a change in the machine's speed affects both."""
    rounds, began = [], time.perf_counter()
    while len(rounds) < 2 or (len(rounds) < 6 and time.perf_counter() - began < 8):
        rounds.append([ask(worker, name) for worker in workers])
    (then, expected), (now, found) = map(min, zip(*rounds, strict=True))
    figure(GROUP, name, verdict(then, now, 1.1))
    assert found == pytest.approx(expected, rel=previous_jobs.JOBS[name][2])


@pytest.mark.parametrize("example", ["symmetric", "crossing"])
@pytest.mark.parametrize("command", ["solve", "sweep"])
def test_a_start(figure, tmp_path, command, example):
    # An installed package has its bytecode, which a checkout may lack.
    for folder in "fastqn", "kernels", "sweeps":
        assert compileall.compile_dir(Path(__file__).parents[1] / folder, quiet=1)
    arguments = [command, EXAMPLES / f"{example}.toml", "--json"]
    arguments += ["--vary", "arrival_rate=0.1,0.2"] * (command == "sweep")

    def run(python, cache):
        env, began = os.environ | {"FASTQN_CACHE_DIR": str(tmp_path / cache)}, time.perf_counter()
        command = [python, "-m", "fastqn", *arguments]
        done = subprocess.run(command, capture_output=True, check=True, cwd=tmp_path, env=env)
        return time.perf_counter() - began, json.loads(done.stdout)["sojourn_time"]

    for label, caches, most in ("on an empty cache", "ab", 1), ("cached", "aaaa", 1.1):
        rounds = [[run(PREVIOUS, f"then-{c}"), run(sys.executable, f"now-{c}")] for c in caches]
        (then, expected), (now, found) = map(min, zip(*rounds, strict=True))
        figure(GROUP, f"{command} {example}, {label}", verdict(then, now, most))
        assert found == pytest.approx(expected, rel=1e-6)
