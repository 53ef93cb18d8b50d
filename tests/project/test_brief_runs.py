"""Every engine, briefly. These pass with the JIT off too, so `make coverage` sees every kernel."""

import numpy as np
import pytest

from tests.reference.brief_runs import RUNS


@pytest.mark.parametrize("name", RUNS)
def test_a_brief_run_agrees_with_the_reference(name):
    found, truth, tolerance = RUNS[name]()
    np.testing.assert_allclose(found, truth, rtol=tolerance)
