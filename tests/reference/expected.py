"""The values from independent solvers in `tests/cases/expected.json`."""

import json
from pathlib import Path

CASES = json.loads((Path(__file__).parents[1] / "cases" / "expected.json").read_text())


def expected(model, command="solve"):
    """The measures by dotted path, for the one case that runs this command on this model file."""
    (case,) = (c for c in CASES if (c["model"], c["run"].split()[0]) == (model, command))
    return case["expect"]
