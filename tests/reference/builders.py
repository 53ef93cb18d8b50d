"""Small models that the tests of several packages build."""

from unittest import mock

import numpy as np

import fastqn as fq

NODE = {"buffer": 3, "service_rates": [1.0, 2.0]}


def two_nodes(**fields):
    return fq.Network(**{"nodes": [NODE, {**NODE, "name": "b"}], "arrival_rate": 1.0, **fields})


def with_classes(*classes, **fields):
    return two_nodes(
        arrival_rate=None, classes=[{"arrival_rate": 1.0} | k for k in classes], **fields
    )


def tandem(rates, policy="constant", retrial_rate=20.0, **fields):
    orbit = fq.Orbit(rate=retrial_rate, policy=policy)
    return fq.Tandem(arrival_rate=1.0, service_rates=rates, orbit=orbit, **fields)


def sources(request, service, retrial, counts=1, servers=1):
    return fq.FiniteSource(
        request_rates=request,
        service_rates=service,
        retrial_rates=retrial,
        counts=counts,
        servers=servers,
    )


def unlike(size, retrials=1.0):
    at = np.arange(size)
    return sources(0.05 + 0.01 * at, 2 + 0.25 * at, (0.3 + 0.1 * at) * retrials)


def always_the_chain():
    """Make "refined" answer by its aggregated chain, even where it would prefer another way."""
    return mock.patch.multiple(
        "fastqn._engines.refined.solution",
        _exactly=lambda model: None,
        trusted=lambda errors: False,
    )
