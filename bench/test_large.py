"""Large networks: against substitution, and how cost grows with nodes, classes and routes."""

import pytest

import fastqn as fq
from bench.baselines import substitution
from bench.memory import measured
from bench.models import large_network, many_classes

HUNDRED_THOUSAND = "solve, 100,000 unlike nodes at 95% of the limit"


def test_solve(timed):
    model = large_network(100_000)
    assert timed(HUNDRED_THOUSAND, "fastqn", lambda: fq.solve(model)).convergence.error <= 1e-10


def test_solve_by_substitution(timed):
    model, small = large_network(100_000), large_network(20)
    substitution.sojourn_time(small.arrival_rate, *substitution.arguments(small))

    def run():
        return substitution.sojourn_time(model.arrival_rate, *substitution.arguments(model))

    label = "plain Numba sparse substitution"
    found = timed(HUNDRED_THOUSAND, label, run, rounds=2, target=30, warm=False)
    assert found == pytest.approx(fq.solve(model).sojourn_time, rel=1e-7)


@pytest.mark.parametrize("size", [10_000, 100_000, 1_000_000])
def test_growth_with_nodes(seconds, figure, size):
    model = large_network(size)
    taken = seconds(lambda: fq.solve(model))
    setup = "import fastqn, bench.models as m"
    _, peak, _ = measured(setup, f"fastqn.solve(m.large_network({size})).throughput")
    text = f"{taken:.3g} s, {1e6 * taken / size:.2f} µs a node; {peak:.2f} GB with the model"
    figure("solve, by nodes (target: linear, and a million in 4 GB)", f"{size:,}", text)
    assert fq.solve(model).throughput == pytest.approx(model.arrival_rate)


@pytest.mark.parametrize("classes", [10, 30, 100])
@pytest.mark.parametrize("blocked", ["losses", "retrials"])
def test_growth_with_classes(seconds, figure, blocked, classes):
    model = many_classes(1000, classes, fq.Orbit(rate=1.0) if blocked == "retrials" else None)
    taken = seconds(lambda: fq.solve(model))
    text = f"{taken:.3g} s, {1e3 * taken / classes:.1f} ms a class"
    figure(f"solve, 1,000 nodes with {blocked}, by classes (target: linear)", str(classes), text)
    assert fq.solve(model).convergence.error <= 1e-10


@pytest.mark.parametrize("size", [100, 250, 500, 1000, 2000, 4000])
def test_growth_with_dense_routing(seconds, figure, size):
    complete = fq.Topology(topology="complete", exit=0.5)
    model = large_network(size, load=0.7, routing=complete, queues=2, buffer=10)
    iterations = fq.solve(model, algorithm="substitution").convergence.iterations
    each = seconds(lambda: fq.solve(model, algorithm="substitution")) / iterations
    text = f"{1e3 * each:.3g} ms, {1e9 * each / size**2:.2f} ns × W²"
    figure("An iteration of substitution with dense routing, by W", f"{size:,}", text)
    assert iterations > 20
