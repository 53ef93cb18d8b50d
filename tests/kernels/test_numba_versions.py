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
# For each folder of kernels: what to compile of it, and a brief run that calls that. The plain
# compiler takes many minutes for all kernels, so the others run as Python here, and the largest
# kernels are represented by their steps. `make numba-version` compiles them all.
FAMILIES = {
    "by_attempts": ("retry_sums.retry_sums", "decomposition by attempts"),
    "customers": ("nodes.admit", "attempts with failures"),
    "decomposition": ("trust.diagnose", "decomposition, classical"),
    "exact": ("gauss_seidel.", "exact, classical"),
    "finite_source": ("identical_sources.", "identical sources"),
    "linear_algebra": ("flow_balance.balance_flows", "sensitivity"),
    "paths": ("source_paths.", "trace of sources"),
    "product_form": ("node.", "normalization"),
    "rare_events": ("residual_times.draw_beyond", "residual time"),
    "refined": ("aggregated_chain.", "refined, classical"),
    "simulation": ("lanes.", "lanes, classical"),
}
PARTLY_COMPILED = """
import numpy as np
from fastqn.kernels import jit

compiled, dispatcher_of = [], jit.cached_dispatcher

def name(function):
    return f"{function.__module__}.{function.__name__}"

def dispatcher_or_python(function, **options):
    if not name(function).startswith(CHOSEN):
        return function
    compiled.append(dispatcher_of(function, **options))
    return compiled[-1]

jit.cached_dispatcher = dispatcher_or_python
for kind in "step", "routine":
    usual = getattr(jit, kind)
    setattr(jit, kind, lambda f, usual=usual: (jit.kernel if name(f) == CHOSEN else usual)(f))

from tests.reference.brief_runs import RUNS

def residual_time():
    # An exponential time has the hazard 1, and no memory. Splitting itself is too slow as Python.
    from fastqn.kernels.rare_events.residual_times import Hazards, draw_beyond
    hazards = Hazards(np.array([0, 2]), np.array([0.0, 50.0]), np.array([0.0, 50.0]))
    return draw_beyond(hazards, 0, 2.0, 0.5), 2 + np.log(2), 1e-12

with np.errstate(all="ignore"):
    found, truth, tolerance = (RUNS | {"residual time": residual_time})[RUN]()
np.testing.assert_allclose(found, truth, rtol=tolerance)
print(sum(len(each.signatures) for each in compiled))
"""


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


@pytest.mark.parametrize(
    "family", [path.parent.name for path in ROOT.glob("kernels/*/__init__.py")]
)
def test_each_family_of_kernels_gives_right_answers_by_the_plain_compiler(family):
    chosen, run = FAMILIES[family]
    settings = f"CHOSEN, RUN = 'fastqn.kernels.{family}.{chosen}', {run!r}"
    done = python(UNTESTED + settings + PARTLY_COMPILED)
    assert int(done.stdout) > 0
    assert "Warning" not in done.stderr
