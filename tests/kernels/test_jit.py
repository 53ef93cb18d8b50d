import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import fastqn as fq
from fastqn.kernels import jit
from tests.reference.processes import python

ROOT = Path(__file__).parents[2]


@pytest.mark.needs_jit
def test_the_kernels_give_the_same_answer_with_the_jit_off(symmetric):
    script = "import fastqn as fq; print(fq.solve(fq.example('symmetric')).sojourn_time)"
    plain = float(python(script, NUMBA_DISABLE_JIT="1").stdout)
    assert plain == pytest.approx(fq.solve(symmetric).sojourn_time, rel=1e-12)


def signatures():
    """For each kernel, by module and name, the sets of types that it has been called with."""
    found = {}
    for path in sorted((ROOT / "kernels").rglob("*.py")):
        if "\n@kernel\n" not in path.read_text(encoding="utf-8"):
            continue
        module = ".".join(["fastqn", *path.relative_to(ROOT).with_suffix("").parts])
        for value in vars(import_module(module)).values():
            if hasattr(value, "dispatcher"):
                found[f"{value.__module__}.{value.__name__}"] = list(
                    map(str, value.dispatcher().signatures)
                )
    return found


def signatures_after(runs):
    # In a fresh process, so that no other test's call stands in for a missing one.
    script = f"""
import json, runpy, sys
sys.path.insert(0, {str(ROOT)!r})
from fastqn._cli.compile_command import _GROUPS
from tests.reference.brief_runs import RUNS
for run in {runs}.values():
    run()
print(json.dumps(runpy.run_path({__file__!r})["signatures"]()))
"""
    return json.loads(python(script).stdout)


@pytest.mark.needs_jit
def test_every_kernel_has_only_its_presets_and_the_compile_command_reaches_it():
    tested, compiled = signatures_after("RUNS"), signatures_after("_GROUPS")
    sources = (path.read_text(encoding="utf-8") for path in (ROOT / "kernels").rglob("*.py"))
    assert len(tested) == sum(source.count("\n@kernel\n") for source in sources)
    presets = {name.rpartition(".")[2]: len(own) for name, own in tested.items() if len(own) != 1}
    assert presets == {"advance_attempts": 2, "advance_lanes": 3}
    assert [name for name in tested if set(compiled[name]) != set(tested[name])] == []


@pytest.mark.needs_jit
def test_indexing_in_a_kernel_means_what_it_does_in_python():
    def shuffle(rows, flags, narrow):
        rows[-1, -2], rows[np.uint64(0), 1] = rows[0, -1] + rows.size, rows.shape[1] + narrow[-1]
        flags[-1], narrow[np.int8(-2)] = rows[1, 0] > 2, rows[1][1]
        return flags[0], narrow[0]

    compiled, plain = (
        [np.arange(6.0).reshape(2, 3), np.zeros(2, bool), np.int8([-3, 4, -5])] for _ in "ab"
    )
    assert jit.kernel(shuffle)(*compiled) == shuffle(*plain)
    for ours, theirs in zip(compiled, plain, strict=True):
        np.testing.assert_array_equal(ours, theirs)
