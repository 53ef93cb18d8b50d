import itertools

import numpy as np
import pytest

import fastqn as fq
from tests.reference import chain
from tests.reference.builders import tandem


@pytest.mark.parametrize("fixed", [False, True])
def test_the_best_order_against_trying_all(fixed):
    rates, blocking = np.array([9.0, 5.0, 12.0, 7.0]), np.array([0.3, 0.1, 0.05, 0.2])

    def time(order):
        options = {"method": "mean-value", "blocking": blocking[list(order)]} if fixed else {}
        return fq.solve(tandem(rates[list(order)]), **options).sojourn_time

    best = min(itertools.permutations(range(4)), key=time)
    assert fq.best_order(tandem(rates), blocking=blocking if fixed else None) == best


def test_the_best_order_of_pools():
    rates, servers = np.array([1.0, 1.5, 0.9]), np.array([3, 2, 4])
    order = list(fq.best_order(given := tandem(rates, servers=servers)))
    best = tandem(rates[order], servers=servers[order])
    assert fq.solve(best).sojourn_time < fq.solve(given).sojourn_time


@pytest.mark.parametrize(
    ("servers", "options"),
    [(1, {}), ([1, 2, 1], {}), (1, {"method": "mean-value", "blocking": [0.3, 0.2, 0.4]})],
)
def test_no_shift_of_capacity_improves_the_allocation(servers, options):
    best = fq.allocate_capacity(tandem([1, 2, 3], servers=servers), 15, **options)
    assert best.service_rates.sum() == pytest.approx(15)
    for shift in itertools.permutations([0.01, -0.01, 0]):
        other = best.with_values({"service_rates": best.service_rates + shift})
        assert fq.solve(other, **options).sojourn_time > fq.solve(best, **options).sojourn_time


def test_too_little_capacity_is_overloaded():
    with pytest.raises(fq.OverloadError):
        fq.allocate_capacity(tandem([1, 1, 1]), 8)


def test_equal_capacities_are_not_quite_best_for_three_queues():
    def time(rates):
        return chain.solve(tandem(rates)._network, 40)["sojourn_time"]

    best = fq.allocate_capacity(tandem([5, 5, 5]), method="exact").service_rates
    assert best.sum() == pytest.approx(15)
    assert (least := time(best)) < time([5, 5, 5])
    for shift in itertools.permutations([2e-4, -2e-4, 0]):
        assert time(best + shift) > least
    # The manual's page on tandems quotes this optimum, which the chain has just confirmed.
    assert best == pytest.approx([4.9972, 4.9972, 5.0056], abs=1e-4)
