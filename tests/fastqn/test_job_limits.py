import psutil
import pytest

import fastqn as fq
from fastqn import _checks, _memory


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    def lay_out(own, limits):
        (tmp_path / "own").write_text(own)
        for name, text in limits.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(_memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(_memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(_memory, "_cgroup_limit", _memory._cgroup_limit.__wrapped__)
    return lay_out


def assert_limited_to_a_gigabyte():
    _memory.require_memory(7e8, "it", "")
    with pytest.raises(fq.InputError, match=r"this job is limited to 1\.[01] GB"):
        fq.sweep(fq.example("symmetric"), {"arrival_rate": {"start": 1, "stop": 2, "num": 2e6}})


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        ("0::/job/step\n", {"job/memory.max": 10**9, "job/step/memory.max": "max"}),
        ("0::/on/the/host\n", {"memory.max": 10**9}),
        ("5:cpu:/\n4:memory:/job\n0::/\n", {"memory/job/memory.limit_in_bytes": 10**9}),
    ],
)
def test_a_control_groups_limit(cgroups, own, limits):
    cgroups(own, limits)
    assert_limited_to_a_gigabyte()


@pytest.mark.parametrize(
    "variables",
    [{"SLURM_MEM_PER_NODE": "1024"}, {"SLURM_MEM_PER_CPU": "512", "SLURM_CPUS_ON_NODE": "2"}],
)
def test_slurms_limit(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert_limited_to_a_gigabyte()


@pytest.mark.parametrize("platform", ["linux", "darwin", "win32"])
def test_the_machines_memory(monkeypatch, platform):
    total = psutil.virtual_memory().total
    monkeypatch.setattr("sys.platform", platform)
    assert _memory._installed() == pytest.approx(total, rel=0.01)


def test_every_cpu_means_those_that_slurm_gave(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert _checks.jobs(-1) == 3
