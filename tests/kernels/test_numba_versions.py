"""A version of Numba that has not been tested gets its plain compiler, and the user is told."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

from fastqn.kernels.numba_versions import IS_TESTED, TESTED_VERSIONS
from tests.reference.processes import python

pytestmark = pytest.mark.needs_jit

ROOT = Path(__file__).parents[2]
UNTESTED = f"""
import json, sys, numba
numba.__version__ = "0.999.0"
sys.path.insert(0, {str(ROOT)!r})
"""
NOTICE = "Numba 0.999.0 has not been tested"


def test_the_oldest_numba_allowed_is_the_oldest_tested():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert f"numba>={TESTED_VERSIONS[0]}" in project["dependencies"]


def test_an_untested_numba_gets_its_plain_compiler_and_cache(tmp_path):
    script = """
import fastqn
from fastqn.kernels.product_form.node import log_normalization
found = fastqn.log_normalization([2.0, 1.0], 3, servers=[2, 1])
compiled = log_normalization.dispatcher()
private = [name for name in sys.modules if name.endswith(("kernels.pipeline", "kernels.lowering"))]
private += [name for name in ("_nrt", "no_cfunc_wrapper") if name in compiled.targetoptions]
print(json.dumps([found, private, sum(compiled.stats.cache_hits.values())]))
"""
    for loaded in 0, 1:
        run = python(UNTESTED + script, FASTQN_CACHE_DIR=str(tmp_path))
        # The pool's weights are 1, 2, 2 and 2, and the other queue's are all 1.
        assert json.loads(run.stdout) == [pytest.approx(np.log(16)), [], loaded]
        assert (run.stderr.count(NOTICE), run.stderr.count("\n")) == (1, 1)


def test_workers_do_not_repeat_the_notice():
    child = UNTESTED + "import fastqn.kernels.jit"
    parent = f"{child}, subprocess; subprocess.run([sys.executable, '-c', {child!r}], check=True)"
    assert python(parent).stderr.count(NOTICE) == 1


@pytest.mark.skipif(not IS_TESTED, reason="the installed Numba has not been tested")
def test_a_tested_numba_gets_the_short_pipeline_and_no_notice():
    run = python("from fastqn.kernels.jit import CALLEE; print(CALLEE['pipeline_class'].__name__)")
    assert (run.stdout, run.stderr) == ("CalleeCompiler\n", "")
