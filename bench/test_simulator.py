"""Customers simulated a second. The time of warm-up counts against fastqn; its customers do not."""

import pytest

import fastqn as fq

SYMMETRIC = "Simulator, 5-node network"
TRUTH = 7.24


def test_symmetric(timed):
    model, customers = fq.example("symmetric"), 50_000_000

    def run():
        return fq.simulate(model, customers=customers, seed=1, progress=False)

    found = timed(SYMMETRIC, "fastqn", run, customers, "customers")
    assert found.sojourn_time.mean == pytest.approx(TRUTH, rel=0.005)


def test_symmetric_in_cpp(timed, event_list):
    run = event_list.runner(fq.example("symmetric"), 3_000_000)
    found = timed(SYMMETRIC, "C++ event list", run, 3_000_000, "customers", target=10)
    assert found == pytest.approx(TRUTH, rel=0.02)


@pytest.mark.filterwarnings("ignore")
def test_symmetric_in_ciw(timed):
    pytest.importorskip("ciw")
    from bench.baselines.ciw_network import sojourn_time

    found = timed(
        SYMMETRIC, "Ciw", lambda: sojourn_time(30_000), 30_000, "customers", 2, warm=False
    )
    assert found == pytest.approx(TRUTH, rel=0.12)
