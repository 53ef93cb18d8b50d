import numpy as np
import pytest

import fastqn as fq
from tests.reference import chain

# Vinarskiy 2018, Tables I and II: load, then T, a node's input and output, and its mean time.
PRINTED = [
    ("symmetric", 2.0, [3.335, 0.8, 0.799, 1.663]),
    ("symmetric", 3.0, [5.025, 1.212, 1.198, 2.393]),
    ("symmetric", 3.6, [7.142, 1.512, 1.437, 3.06]),
    ("symmetric", 4.0, [9.914, 1.805, 1.599, 3.67]),
    ("ring", 3.0, [3.34, 1.003, 0.999, 1.978]),
    ("ring", 3.5, [4.019, 1.178, 1.166, 2.3]),
    ("ring", 4.0, [5.02, 1.369, 1.332, 2.739]),
    ("ring", 4.5, [6.643, 1.607, 1.499, 3.272]),
]


@pytest.mark.parametrize(("name", "load", "printed"), PRINTED)
def test_the_papers_tables(name, load, printed):
    found = fq.solve(fq.example(name).with_values({"arrival_rate": load}))
    node = [found.nodes.offered_rate[0], found.nodes.carried_rate[0], found.nodes.mean_time[0]]
    assert found.sojourn_time == pytest.approx(printed[0], rel=1e-3)
    np.testing.assert_allclose(node, printed[1:], rtol=1e-2)


def test_a_single_loss_node_is_exact():
    node = fq.Node(
        buffer=5, service_rates=[1.0, 0.4, 2.0], split=[0.3, 0.2, 0.5], servers=[1, 3, 2]
    )
    model = fq.Network(nodes=[node], arrival_rate=3.0)
    found = fq.solve(model)
    for path, truth in chain.solve(model).items():
        np.testing.assert_allclose(found[path], truth, rtol=1e-11, err_msg=path)


def test_large_buffers_give_a_jackson_network(symmetric):
    found = fq.solve(symmetric.with_values({"nodes.buffer": 5000}))
    assert found.sojourn_time == pytest.approx(2 / (1 - 0.72), rel=1e-12)
    np.testing.assert_allclose(
        found.queue_distribution("switch-2", 1)[:9], 0.28 * 0.72 ** np.arange(9)
    )


def test_what_no_traffic_reaches_is_empty_and_takes_its_service_time():
    nodes = [fq.Node(buffer=3, service_rates=[2.0, 4.0], split=[1.0, 0.0], count=2)]
    model = fq.Network(nodes=nodes, arrival_rate=1.0, entry=[1, 0], orbit=fq.Orbit(rate=1.0))
    found, simulated = fq.solve(model), fq.simulate(model, customers=10_000, seed=1)
    assert found.nodes.offered_rate[1] == found.nodes.blocking[1] == 0
    assert found.nodes.mean_time[1] == simulated.nodes.mean_time.mean[1] == 0.5
    assert list(found.queues.mean_time[1:]) == [0.25, 0.5, 0.25]
    assert list(simulated.queues.mean_time.high[1:]) == [0.25, 0.5, 0.25]
    assert simulated.nodes.offered_rate.high[1] == simulated.nodes.blocking.high[1] == 0
    assert list(found.node_distribution(1)) == [1, 0, 0, 0]
