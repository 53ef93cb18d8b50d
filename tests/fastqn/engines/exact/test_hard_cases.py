"""Models at the edges of the exact method."""

import numpy as np
import pytest
from scipy import linalg, sparse

import fastqn as fq
from fastqn._engines.exact.passage import Passage

ERLANG = {"dist": "erlang", "shape": 3}


def queue(orbit, arrival_rate=0.5, node=None, **fields):
    nodes = [{"buffer": 2, "service_rates": [1.0], **(node or {})}]
    return fq.Network(nodes=nodes, arrival_rate=arrival_rate, orbit=orbit, **fields)


@pytest.mark.parametrize("backoff", [1.01, 2])
def test_a_capped_backoff_leaves_the_limit_at_the_servers_capacity(backoff):
    orbit = {"rate": 1, "backoff": backoff, "max_delay": 100}
    found = fq.stability(queue(orbit, node={"buffer": 10, "abandonment_rate": 1}))
    assert found.basis == "exact"
    assert found.max_arrival_rate == pytest.approx(1, rel=1e-12)


def test_the_exact_limit_refuses_a_list_of_persistence_with_too_many_stages():
    model = queue({"rate": 1, "persistence": list(np.linspace(0.999, 1, 300))})
    with pytest.raises(fq.InputError, match="stages"):
        fq.stability(model, "exact")


def test_an_exact_trace_counts_flows_while_arrivals_with_phases_pause():
    pause = [{"at": 2, "set": {"arrival_rate": 0}}]
    model = queue({"rate": 1}, interarrival=ERLANG, schedule=pause)
    found = fq.trace(model, 4, method="exact", points=3)
    assert found.arrival_rate.mean[1:] == pytest.approx([0.5, 0], abs=1e-9)
    present = found.in_nodes.mean[-1] + found.orbit_size.mean[-1]
    assert 4 * found.totals["throughput"].mean + present == pytest.approx(1, rel=1e-8)


def test_an_exact_trace_refuses_a_backoff_that_only_the_schedule_makes_act():
    faster = [{"at": 2, "set": {"orbit.rate": 10}}]
    model = queue({"rate": 0.2, "backoff": 2, "max_delay": 1}, schedule=faster)
    with pytest.raises(fq.InputError, match=r"orbit\.backoff"):
        fq.trace(model, 4, method="exact")


def test_quantiles_far_below_the_mean_need_few_steps():
    """Nearly all times are short, and a few last as long as a slow random walk."""
    size = 400
    steps = np.geomspace(1e3, 1e-6, size - 1)
    rates = sparse.diags_array([steps, steps], offsets=[1, -1], format="csr")
    start, tails = 0.99 * np.eye(size)[10] + 0.01 * np.eye(size)[-1], np.array([0.9, 0.5])
    leak = 1e3 * np.eye(size)[0]
    passage = Passage(rates, leak, np.zeros(size, np.int64))
    times = passage.quantiles(start, np.ones(size), tails, 1e8)
    generator = rates.toarray() - np.diag(rates.sum(axis=1) + leak)
    left = [start @ linalg.expm(time * generator).sum(axis=1) for time in times]
    assert left == pytest.approx(tails, rel=1e-7)


@pytest.mark.parametrize("persistence", [[0.4, 1], [0.5, 0.8, 1]])
def test_the_limit_counts_only_the_arrivals_that_persist(persistence):
    model = queue({"rate": 1, "persistence": persistence})
    limit = 1 / np.prod(persistence)
    assert fq.stability(model).max_arrival_rate == pytest.approx(limit, rel=1e-12)
    swept = fq.sweep(model, {"arrival_rate": [0.5, 2]}, task="stability")
    assert swept["max_arrival_rate"] == pytest.approx(limit, rel=1e-12)
