"""The large networks that the benchmarks use."""

import numpy as np

import fastqn as fq


def unlike_nodes(size, queues=8, buffer=64):
    rates = np.random.default_rng(1).uniform(0.5, 2.0, (size, queues))
    return fq.NodeArray(buffer=buffer, service_rates=rates)


def random_routes(seed=0):
    return fq.Topology(topology="random", exit=0.5, degree=10, seed=seed)


def at_load(model, share):
    return model.with_values({"arrival_rate": share * fq.stability(model).max_arrival_rate})


def large_network(size, load=0.95, routing=None, **nodes):
    """Unlike nodes with ten routes each, at a share of the limit."""
    model = fq.Network(
        nodes=unlike_nodes(size, **nodes),
        arrival_rate=1.0,
        routing=random_routes() if routing is None else routing,
        orbit=fq.Orbit(rate=0.1),
    )
    return at_load(model, load)


def many_classes(size, classes, orbit):
    """Classes with their own routes and splits, at the same total load however many."""
    rng = np.random.default_rng(2)
    kinds = [
        fq.CustomerClass(
            arrival_rate=2.2 * size / classes,
            routing=random_routes(seed),
            split=rng.dirichlet(np.full(8, 20.0), size),
        )
        for seed in range(classes)
    ]
    return fq.Network(nodes=unlike_nodes(size), classes=kinds, orbit=orbit)


def unlike_sources(size):
    at = np.arange(size)
    return fq.FiniteSource(
        request_rates=0.05 + 0.01 * at, service_rates=2 + 0.25 * at, retrial_rates=0.3 + 0.1 * at
    )
