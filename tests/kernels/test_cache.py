import inspect
import tempfile

import pytest

from fastqn.kernels import cache, jit
from tests.reference.processes import python

SCRIPT = "import fastqn; print(fastqn.log_normalization([0.5], 1))"


@pytest.mark.needs_jit
def test_the_first_run_compiles_only_what_it_needs_and_the_second_nothing(tmp_path):
    first, second = (python(SCRIPT, FASTQN_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first.stderr.count("compiling") == 1
    assert second.stderr == ""
    assert first.stdout == second.stdout
    assert [path.name.split("-")[0] for path in tmp_path.rglob("*.nbi")] == [
        "node.log_normalization"
    ]


@pytest.mark.needs_jit
def test_a_damaged_cache_is_compiled_again(tmp_path):
    whole = python(SCRIPT, FASTQN_CACHE_DIR=str(tmp_path))
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:100])
    again = python(SCRIPT, FASTQN_CACHE_DIR=str(tmp_path))
    assert (again.stdout, "compiling" in again.stderr) == (whole.stdout, True)
    assert python(SCRIPT, FASTQN_CACHE_DIR=str(tmp_path)).stderr == ""


def test_kernels_run_where_nothing_is_writable(tmp_path, monkeypatch):
    blocked = tmp_path / "a-file"
    blocked.touch()
    for name in ("FASTQN_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked))
    monkeypatch.setattr(tempfile, "tempdir", str(blocked))
    monkeypatch.setattr(cache, "cache_folder", cache.cache_folder.__wrapped__)
    assert cache.cache_folder() is None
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
def test_a_kernel_whose_callee_has_no_source_is_not_cached(kernel_tree):
    with pytest.raises(FileNotFoundError):
        kernel_tree({"first/caller.py": "from fastqn.kernels.absent import a"})

    def increment(value):
        return value + 1

    increment.__module__ = "fastqn.kernels.first.caller"
    assert jit.kernel(increment).stats.cache_path is None
