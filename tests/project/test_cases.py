"""The command against values from independent solvers."""

import json
from pathlib import Path

import numpy as np
import pytest

CASES = json.loads((Path(__file__).parents[1] / "cases" / "expected.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['model']} {case['run']}")
def test_case(cli, cases, case):
    verb, *options = case["run"].split()
    done = cli(verb, cases / case["model"], *options, "--json")
    assert done.status == 0, done.err
    for path, truth in case["expect"].items():
        found = json.loads(done.out)
        for key in path.split("."):
            found = found[key]
        if verb == "simulate":
            width = np.subtract(found["high"], found["low"])
            assert np.all(np.abs(np.subtract(found["mean"], truth)) <= width), path
            assert np.all(width <= 2 * case["rtol"] * np.abs(truth)), path
        else:
            np.testing.assert_allclose(found, truth, rtol=case["rtol"], err_msg=path)
