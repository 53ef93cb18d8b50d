"""The simulators against release 0.1.0, which RELEASE_PYTHON must have installed."""

import json
import os
import subprocess
import sys

import pytest

from bench import release_jobs

RELEASE = os.environ.get("RELEASE_PYTHON")


def measured(python, name):
    command = [python, release_jobs.__file__, name]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


@pytest.mark.skipif(not RELEASE, reason="set RELEASE_PYTHON to an interpreter with fastqn 0.1.0")
@pytest.mark.parametrize("name", release_jobs.JOBS)
def test_against_the_release(figure, name):
    then, now = measured(RELEASE, name), measured(sys.executable, name)
    assert now["mean"] == pytest.approx(then["mean"], abs=now["width"] + then["width"])
    ratio, target = then["seconds"] / now["seconds"], release_jobs.JOBS[name][2]
    verdict = f"{ratio:.2f}x (target {target}x: {'met' if ratio >= target else 'MISSED'})"
    text = f"{now['seconds']:.3g} s against {then['seconds']:.3g} s, {verdict}"
    figure("Simulation against release 0.1.0", name, text)
