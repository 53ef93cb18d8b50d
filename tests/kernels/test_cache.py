import inspect
import os
import subprocess
import sys
import tempfile

import pytest

from fastqn.kernels import cache, jit
from tests.reference.processes import python

SCRIPT = "import fastqn; print(fastqn.log_normalization([0.5], 1))"


@pytest.mark.needs_jit
def test_the_first_run_compiles_only_what_it_needs_and_the_second_nothing(tmp_path):
    first, second = (python(SCRIPT, FASTQN_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first.stderr.count("compiling the kernels for the product form") == 1
    assert second.stderr == ""
    assert first.stdout == second.stdout
    assert [path.name.split("-")[0] for path in tmp_path.rglob("*.pickle")] == [
        "node.log_normalization"
    ]


@pytest.mark.needs_jit
def test_a_damaged_cache_is_compiled_again(tmp_path):
    whole = python(SCRIPT, FASTQN_CACHE_DIR=str(tmp_path))
    for path in tmp_path.rglob("*.pickle"):
        path.write_bytes(path.read_bytes()[:100])
    again = python(SCRIPT, FASTQN_CACHE_DIR=str(tmp_path))
    assert (again.stdout, "compiling" in again.stderr) == (whole.stdout, True)
    assert python(SCRIPT, FASTQN_CACHE_DIR=str(tmp_path)).stderr == ""


@pytest.mark.needs_jit
def test_a_warm_cache_is_used_although_it_cannot_be_written_to(tmp_path):
    whole = python(SCRIPT, FASTQN_CACHE_DIR=str(tmp_path))
    # Permissions do not stop the superuser, whom tests often run as.
    refuse = """
import errno, tempfile
def refuse(*_, **__):
    raise OSError(errno.EROFS, "Read-only file system")
tempfile.TemporaryFile = refuse
"""
    again = python(refuse + SCRIPT, FASTQN_CACHE_DIR=str(tmp_path))
    assert (again.stdout, again.stderr) == (whole.stdout, "")


@pytest.mark.needs_jit
@pytest.mark.skipif(sys.platform != "linux", reason="helpers are forked only on Linux")
def test_helpers_compile_their_shares_into_the_cache(tmp_path):
    script = """
import os, numpy as np
from fastqn.kernels import forked_compilation
from fastqn.kernels.arrays import Routing
from fastqn.kernels.product_form.node import fill_distribution
from fastqn.kernels.product_form.derivatives import transpose_routing as transpose
os.sched_getaffinity = lambda _: {0, 1}
one, two = np.ones(1), np.ones(2)
routing = Routing(np.arange(2), np.arange(1), one, one)
shares = [(fill_distribution, (one, two))], [(transpose, (routing, 0, routing))]
forked_compilation.compile_together(lambda: shares)
print(*(len(each.dispatcher().signatures) for each in (fill_distribution, transpose)))
"""
    assert python(script, FASTQN_CACHE_DIR=str(tmp_path)).stdout.split() == ["1", "0"]
    assert len(list(tmp_path.rglob("*.pickle"))) == 2


def test_kernels_run_where_nothing_is_writable(tmp_path, monkeypatch):
    blocked = tmp_path / "a-file"
    blocked.touch()
    for name in ("FASTQN_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked))
    monkeypatch.setattr(tempfile, "tempdir", str(blocked))
    monkeypatch.setattr(cache, "writable_root", cache.writable_root.__wrapped__)
    assert cache.writable_root() is None
    assert jit.kernel(lambda value: value + 1)(1) == 2


@pytest.fixture
def kernel_tree(tmp_path, monkeypatch):
    """Write some modules of kernels, and return the digest of the first."""

    def digest(sources):
        for name, text in sources.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        for name in ("_read_module", "_source_digest"):
            monkeypatch.setattr(cache, name, inspect.unwrap(getattr(cache, name)))
        return cache._source_digest("fastqn.kernels.first.caller")

    monkeypatch.setattr(cache, "__file__", str(tmp_path / "cache.py"))
    return digest


@pytest.mark.parametrize(
    "statement",
    [
        "from fastqn.kernels.third.callee import a",
        "from fastqn.kernels.third import other, callee as b",
        "from fastqn.kernels.third import (\n    other,  # a remark\n    callee,\n)",
        "def later():\n    import fastqn.kernels.third.callee",
    ],
)
def test_a_change_to_a_callees_callee_in_another_folder_moves_the_cache(kernel_tree, statement):
    sources = {
        "first/caller.py": "from fastqn.kernels import middle",
        "middle.py": statement,
        "third/other.py": "",
        "third/callee.py": "x = 1",
        "first/callee.py": "x = 1",
    }
    before = kernel_tree(sources)
    assert kernel_tree({"first/callee.py": "x = 2"}) == before
    assert kernel_tree({"third/callee.py": "x = 2"}) != before


@pytest.mark.needs_jit
def test_a_kernel_whose_callee_has_no_source_is_not_cached(kernel_tree, tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError):
        kernel_tree({"first/caller.py": "from fastqn.kernels.absent import a"})

    def increment(value):
        return value + 1

    increment.__module__ = "fastqn.kernels.first.caller"
    monkeypatch.setattr(cache, "writable_root", lambda: tmp_path / "kept")
    (tmp_path / "kept" / cache._build_name()).mkdir(parents=True)
    assert jit.kernel(increment)(1) == 2
    assert list(tmp_path.rglob("*.pickle")) == []


def test_compile_refuses_a_cache_that_it_cannot_write(tmp_path):
    (tmp_path / "file").touch()
    run = [sys.executable, "-m", "fastqn", "compile"]
    variables = os.environ | {"FASTQN_CACHE_DIR": str(tmp_path / "file" / "cache")}
    done = subprocess.run(run, env=variables, capture_output=True, text=True, check=False)
    assert (done.returncode, "FASTQN_CACHE_DIR" in done.stderr) == (1, True)
