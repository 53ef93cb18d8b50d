"""The command against values from independent solvers."""

import json

import numpy as np
import pytest

from tests.reference.expected import CASES


def marked(case):
    # Simulations, deep buffers and chains of thousands of states are slow as plain Python.
    slow = case["run"].startswith(("simulate", "trace")) or case["model"].startswith(
        ("deep", "sources", "pool-", "mixed", "tandem-clockwork")
    )
    return pytest.param(case, marks=[pytest.mark.needs_jit] if slow else [])


@pytest.mark.parametrize(
    "case", [marked(case) for case in CASES], ids=lambda case: f"{case['model']} {case['run']}"
)
def test_case(cli, cases, case):
    verb, *options = case["run"].split()
    done = cli(verb, cases / case["model"], *options, "--json")
    assert done.status == 0, done.err
    if json.loads(done.out)["warnings"] and "warnings" in case:
        # An approximation may be wrong if it says so, but an exact answer must not warn.
        assert case["warnings"] == "excuse", done.err
        return
    for path, truth in case["expect"].items():
        found = json.loads(done.out)
        for key in path.split("."):
            found = found[key]
        if verb == "simulate":
            width = np.subtract(found["high"], found["low"])
            assert np.all(np.abs(np.subtract(found["mean"], truth)) <= width), path
            assert np.all(width <= 2 * case["rtol"] * np.abs(truth)), path
        elif verb == "trace":
            truth = np.array(truth, float)
            known = ~np.isnan(truth)
            mean = np.array(found["mean"], float)
            np.testing.assert_allclose(mean[known], truth[known], rtol=case["rtol"], err_msg=path)
        else:
            np.testing.assert_allclose(found, truth, rtol=case["rtol"], err_msg=path)
