"""The manual's batch script on a real one-node Slurm, with a task cancelled and resubmitted.

`make slurm` runs this in a network namespace of its own, which has only the loopback interface.
"""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import fastqn as fq
from tests.reference.stored_runs import MODEL, parts, wait_until

MANUAL = Path(__file__).parents[2] / "docs" / "clusters.md"
CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=8192
PartitionName=all Nodes=localhost Default=YES
"""
SWEEP = """
[sweep]
task = "simulate"
customers = 3e7
measures = ["sojourn_time"]
axes = { arrival_rate = { start = 1, stop = 4, num = 32 } }
"""


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    if {name for _, name in socket.if_nameindex() if psutil.net_if_stats()[name].isup}:
        pytest.fail("run this with `make slurm`, so that the daemons are on no real network")
    output("ip", "link", "set", "lo", "up")
    # Slurm's lookups of 127.0.0.1 fail on a host that has no other address.
    output("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
    socket.sethostname("localhost")
    (tmp_path / "slurm.conf").write_text(CONFIGURATION.format(folder=tmp_path))
    (tmp_path / "munge.key").write_bytes(os.urandom(128))
    (tmp_path / "munge.key").chmod(0o600)
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:/usr/sbin:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    files = (f"--{kind}-file={tmp_path}/munge.{kind}" for kind in ("key", "pid", "seed"))
    munge = ["munged", "--foreground", "--force", f"--socket={tmp_path}/munge.socket", *files]
    daemons = [subprocess.Popen(munge)]
    try:
        wait_until((tmp_path / "munge.socket").exists)
        daemons += [subprocess.Popen([name, "-D"]) for name in ("slurmctld", "slurmd")]
        wait_until(lambda: "idle" in subprocess.getoutput("sinfo"))
        yield
    finally:
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait()


def test_a_cancelled_task_is_found_and_resubmitted(slurm, tmp_path):
    script = re.search(r"```bash\n(#!/bin/bash\n.*?)```", MANUAL.read_text(), re.DOTALL)[1]
    Path("sweep.sh").write_text(script.replace("100", "4"))
    Path("study.toml").write_text(Path(MODEL).read_text() + SWEEP)
    results = tmp_path / "results"

    def status():
        wait_until(lambda: not output("squeue", "--noheader"))
        return json.loads(output("fastqn", "status", "results", "--json"))

    job = output("sbatch", "--parsable", "sweep.sh")
    # The last task has every fourth part, from part 0.
    wait_until(lambda: any(int(path.stem[5:]) % 4 == 0 for path in parts(results)))
    output("scancel", f"{job}_4")
    missing = status()["missing_shards"]
    assert missing == "4"
    assert "CANCELLED" in Path(f"fastqn-{job}_4.out").read_text()
    others = (each for each in psutil.process_iter(["cwd"]) if each.pid != os.getpid())
    assert not [p for p in others if p.info["cwd"] == str(tmp_path) and "python" in p.name()]
    kept = {path: path.stat().st_mtime_ns for path in parts(results)}
    output("sbatch", f"--array={missing}", "sweep.sh")
    assert status()["complete"]
    assert all(path.stat().st_mtime_ns == written for path, written in kept.items())
    found = fq.load_sweep(results)
    assert found.to_pandas().equals(fq.sweep("study.toml", seed=found.seed, n_jobs=2).to_pandas())

    too_large = "fastqn sweep study.toml --task solve --vary arrival_rate=1:2:40000000"
    job = output("sbatch", "--parsable", "--mem=300M", "--wrap", too_large)
    status()
    assert "this job is limited to 0.3 GB" in Path(f"slurm-{job}.out").read_text()
