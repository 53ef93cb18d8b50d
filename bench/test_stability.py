"""Boundaries of stability, against the plain way to find each."""

import math

import numpy as np
from scipy import integrate, optimize

import fastqn as fq
from fastqn._engines.simulation.saturation import Saturation

BOUNDARY = "An exact boundary of Weibull/M/1/0 at 500 points"
AXES = {"retrial_rate": np.linspace(0.1, 10, 500), "service_rate": [1.0, 20.0]}


def exact_boundary():
    return fq.stability_map(fq.example("weibull-queue"), AXES)["exact"].value


def test_boundary(timed):
    model = fq.example("weibull-queue")
    found = timed(BOUNDARY, "fastqn", lambda: fq.stability_map(model, AXES), rounds=30)
    assert np.isfinite(found["exact"].value).all()


def test_boundary_by_quad(timed):
    rate = 1 / math.gamma(1.25)

    def criterion(service, retrial):
        total = service + retrial
        transform, _ = integrate.quad(
            lambda x: 4 * x**3 * math.exp(-(x**4) - total * x),
            0,
            math.inf,
            epsabs=1e-8,
            epsrel=1e-8,
        )
        return (
            rate * total**2 / (service * (rate * service * (1 - transform) + retrial * total)) - 1
        )

    def run():
        ends = AXES["service_rate"]
        return [
            optimize.brentq(criterion, *ends, (r,), rtol=1e-8)
            for r in AXES["retrial_rate"].tolist()
        ]

    found = timed(BOUNDARY, "quad inside brentq", run, rounds=3, target=50)
    np.testing.assert_allclose(found, exact_boundary(), rtol=1e-8)


def test_simulated_boundary(figure):
    """The grid's every point gets the least run that decides one step from the boundary."""
    values = {"interarrival.shape": 3, "arrival_rate": 1.1198, "service": "deterministic"}
    model, retrials = fq.example("weibull-queue").with_values(values), np.geomspace(0.3, 10, 8)
    axes = {"retrial_rate": retrials, "service_rate": [1.0, 10.0]}
    found = fq.stability_map(model, axes, precision=0.005, seed=1)["simulation"]
    events = 0
    for retrial, edge in zip(retrials, found.value, strict=True):
        column, needed = model.with_values({"retrial_rate": retrial}), []
        for service in (edge * 0.99, edge * 1.01):
            run = Saturation(column.with_values({"service_rate": service})._network, 2, 2e7)
            assert run.decide(2e7) == (service > edge)
            needed.append(run.events)
        events += np.mean(needed) * math.log(10) / math.log(1.01)
    text = f"{found.events:,} events; a grid in steps of 1% takes {events / found.events:.0f}x"
    figure(
        "A simulated boundary of Weibull/D/1/0 to 1% (target 10x fewer events)", "8 points", text
    )
    assert np.all(found.high < 1.0101 * found.low)
