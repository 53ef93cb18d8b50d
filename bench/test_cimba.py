"""Cimba is an optional peer. CIMBA_PYTHON may name another interpreter that has it installed."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import fastqn as fq

SCRIPT = Path(__file__).parent / "baselines" / "cimba_network.py"
GROUP = "Simulator against Cimba, 5-node network"
OUR_CUSTOMERS, CIMBA_CUSTOMERS = 20_000_000, 3_000_000
TRUTH = 7.24
# This relative tolerance is the one that the C++ baseline meets with as many customers.
TOLERANCE = 0.02


@pytest.fixture
def cimba_python():
    """The interpreter that runs Cimba. The test is skipped if it cannot import the package."""
    python = os.environ.get("CIMBA_PYTHON") or sys.executable
    advice = "set CIMBA_PYTHON to an interpreter that has cimba installed"
    try:
        probe = subprocess.run([python, "-c", "import cimba"], capture_output=True, text=True)
    except OSError as error:
        pytest.skip(f"{python} cannot be run ({error.strerror}): {advice}")
    if probe.returncode:
        cause = probe.stderr.strip().rpartition("\n")[2]
        pytest.skip(f"{python} cannot import cimba ({cause}): {advice}")
    return python


def test_symmetric_in_cimba(cimba_python, seconds, figure):
    command = [cimba_python, SCRIPT, str(CIMBA_CUSTOMERS)]
    peer = json.loads(subprocess.check_output(command, text=True))
    assert peer["sojourn_time"] == pytest.approx(TRUTH, rel=TOLERANCE)

    def run():
        return fq.simulate(fq.example("symmetric"), customers=OUR_CUSTOMERS, seed=1, progress=False)

    ours, theirs = OUR_CUSTOMERS / seconds(run), CIMBA_CUSTOMERS / peer["seconds"]
    figure(GROUP, "fastqn", f"{ours:,.0f} customers/s")
    figure(GROUP, f"Cimba {peer['version']}", f"{theirs:,.0f} customers/s")
    figure(GROUP, "ratio", f"fastqn is {ours / theirs:,.1f}x")
