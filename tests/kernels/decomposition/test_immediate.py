import numpy as np
import pytest

import fastqn as fq
from fastqn.kernels.decomposition.immediate import Line, SlowNode, gap_to_immediate


@pytest.mark.parametrize("load", [1.5, 2.6])
def test_the_waiting_line_is_the_exact_chain_with_very_fast_retrials(load):
    rate, gives_up = 1e5, 0.3
    model = fq.Network(
        nodes=[fq.Node(buffer=4, servers=2, service_rates=[1.0])],
        arrival_rate=load,
        orbit=fq.Orbit(rate=rate, persistence=1 - gives_up / rate),
    )
    exact, ratios = fq.solve(model, "exact"), 1 / np.array([1.0, 2, 2, 2])
    gap = gap_to_immediate(ratios, SlowNode(load, 2.0, 0.0, 1.0), Line(1.0, gives_up), np.empty(5))
    assert gap.number == pytest.approx(exact.nodes.mean_number[0], rel=1e-3)
    assert max(load - 2, 0) / gives_up + gap.varying == pytest.approx(exact.orbit_size, rel=1e-3)
