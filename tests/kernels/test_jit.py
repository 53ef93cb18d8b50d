import sys

import pytest

import fastqn as fq
from tests.reference.processes import python


def test_the_kernels_give_the_same_answer_with_the_jit_off(symmetric):
    script = "import fastqn as fq; print(fq.solve(fq.example('symmetric')).sojourn_time)"
    plain = float(python(script, NUMBA_DISABLE_JIT="1").stdout)
    assert plain == pytest.approx(fq.solve(symmetric).sojourn_time, rel=1e-12)


def test_every_kernel_is_called_with_one_set_of_types(symmetric):
    for model in (symmetric, symmetric.with_values({"orbit": None}), fq.example("overflow")):
        fq.solve(model, algorithm="substitution").queue_distribution(0, 0)
        fq.stability(model)
        fq.simulate(model, customers=1000, seed=1)
        fq.sweep(model, {"arrival_rate": [1.0], "nodes.buffer": [3]})
    modules = [module for name, module in sys.modules.items() if name.startswith("fastqn.kernels.")]
    kernels = [value for module in modules for value in vars(module).values()]
    counts = {k.__name__: len(k.signatures) for k in kernels if hasattr(k, "signatures")}
    assert counts["newton"] == 1
    assert {name for name, count in counts.items() if count > 1} == set()
