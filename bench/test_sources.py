"""Finite sources: against stormpy, and how cost grows with their number."""

import pytest

import fastqn as fq
from bench.baselines import storm
from bench.memory import measured
from bench.models import unlike_sources

SIXTEEN = "solve, 16 unlike sources"
UTILIZATION = {16: 0.4411687994, 20: 0.5407574766}


def test_solve(timed):
    model = unlike_sources(16)
    found = timed(SIXTEEN, "fastqn", lambda: fq.solve(model))
    assert found.utilization == pytest.approx(UTILIZATION[16], abs=1e-10)


def test_storm(timed, figure):
    pytest.importorskip("stormpy")
    model = unlike_sources(16)
    found = timed(
        SIXTEEN, "stormpy", lambda: storm.utilization(model), rounds=2, target=30, warm=False
    )
    figure(SIXTEEN, "stormpy's relative error", f"{abs(found / UTILIZATION[16] - 1):.1g}")
    assert found == pytest.approx(UTILIZATION[16], rel=1e-2)


@pytest.mark.parametrize("size", [16, 20, 24])
def test_growth_with_sources(figure, size):
    setup = "import fastqn as fq, bench.models as m; fq.solve(m.unlike_sources(15))"
    taken, peak, utilization = measured(setup, f"fq.solve(m.unlike_sources({size})).utilization")
    each = 1e9 * taken / (size**2 * 2**size)
    text = f"{taken:.3g} s, {each:.1f} ns × K²·2^K; {peak:.2f} GB; utilization {utilization:.10f}"
    figure("solve, by unlike sources (target: K²·2^K, and 4 GB)", str(size), text)
    assert utilization == pytest.approx(UTILIZATION.get(size, utilization), abs=1e-10)
    assert 0 < utilization < 1


@pytest.mark.parametrize(
    ("request_rates", "counts"), [([0.005, 0.01, 0.02], 50), ([0.9e-5], 100_000)]
)
def test_groups(seconds, figure, request_rates, counts):
    model = fq.FiniteSource(
        request_rates=request_rates, service_rates=2.0, retrial_rates=0.4, counts=counts
    )
    label = f"{len(request_rates)} of {counts:,}"
    figure("solve, groups of like sources", label, f"{seconds(lambda: fq.solve(model)):.3g} s")
    assert fq.solve(model).residual < 1e-10


def test_simulate(timed):
    model = unlike_sources(5000).with_values({"request_rates": 0.01})
    found = timed(
        "simulate, 5,000 unlike sources",
        "fastqn",
        lambda: fq.simulate(model, customers=1e7, seed=1, progress=False),
        work=1e7,
        unit="customers",
        rounds=2,
    )
    assert found.utilization.mean == pytest.approx((0.01 / model.service_rates).sum(), rel=0.02)
