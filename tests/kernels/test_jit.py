import json
from importlib import import_module
from pathlib import Path

import pytest
from numba.extending import is_jitted

import fastqn as fq
from tests.reference.processes import python

ROOT = Path(__file__).parents[2]
# Only other kernels call these, so they are not compiled when their callers come from the cache.
INNER = {
    "fastqn.kernels.linear_algebra.flow_balance._iterate",
    "fastqn.kernels.multiclass.equations._balance_classes",
}


@pytest.mark.needs_jit
def test_the_kernels_give_the_same_answer_with_the_jit_off(symmetric):
    script = "import fastqn as fq; print(fq.solve(fq.example('symmetric')).sojourn_time)"
    plain = float(python(script, NUMBA_DISABLE_JIT="1").stdout)
    assert plain == pytest.approx(fq.solve(symmetric).sojourn_time, rel=1e-12)


def signature_counts():
    """For each kernel, by module and qualified name, how many sets of types it is compiled for."""
    counts = {}
    for path in sorted((ROOT / "kernels").rglob("[!_]*.py")):
        module = ".".join(["fastqn", *path.relative_to(ROOT).with_suffix("").parts])
        for value in vars(import_module(module)).values():
            # A `view` is a dispatcher too, but is only ever inlined.
            if is_jitted(value) and value.targetoptions.get("inline") != "always":
                counts[f"{value.__module__}.{value.__qualname__}"] = len(value.signatures)
    return counts


@pytest.mark.needs_jit
def test_every_kernel_is_called_with_one_set_of_types():
    # In a fresh process, so that no other test's call stands in for a missing one.
    script = f"""
import json, runpy, sys
sys.path.insert(0, {str(ROOT)!r})
from tests.reference.brief_runs import RUNS
for run in RUNS.values():
    run()
print(json.dumps(runpy.run_path({__file__!r})["signature_counts"]()))
"""
    counts = json.loads(python(script).stdout)
    sources = (path.read_text(encoding="utf-8") for path in (ROOT / "kernels").rglob("*.py"))
    assert len(counts) == sum(source.count("\n@kernel\n") for source in sources)
    assert {name: count for name, count in counts.items() if count > 1} == {}
    assert {name for name, count in counts.items() if count == 0} <= INNER <= set(counts)
