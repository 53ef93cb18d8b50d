"""Seeded requests to the method "auto", of kinds whose cheapest routes differ widely."""

import numpy as np

import fastqn as fq
from fastqn._engines import catalog
from tests.reference.feature_models import random_draw
from tests.reference.random_models import load_limit, log_uniform, random_model, switch

_SHAPES = (
    {"dist": "erlang", "shape": 2},
    {"dist": "erlang", "shape": 4},
    {"dist": "hyperexponential", "cv": 2},
    {"dist": "hyperexponential", "cv": 4},
)


def _pool(rng, servers, waiting, load, **fields):
    service = _SHAPES[rng.integers(4)]
    node = fq.Node(buffer=servers + waiting, service_rates=[1.0], servers=servers, service=service)
    return fq.Network(nodes=[node], arrival_rate=load * servers, **fields)


def _load(rng):
    return rng.choice([0.3, 0.6, 0.85, 0.95])


def _loaded(model, load):
    return model.with_values({"arrival_rate": load * load_limit(model)})


def _ring(rng, size, places, **fields):
    nodes = [switch(rng, 2, places) for _ in range(size)]
    routing = 0.4 * np.roll(np.eye(size), 1, axis=1)
    return fq.Network(nodes=nodes, routing=routing, arrival_rate=1.0, **fields)


def phases(rng):
    servers, waiting = int(log_uniform(rng, 2, 40)), rng.choice([5, 200, 100_000])
    return _pool(rng, servers, waiting, _load(rng), interarrival=_SHAPES[rng.integers(4)]), {}


def phases_with_orbit(rng):
    orbit = {"rate": log_uniform(rng, 0.02, 50)}
    return _pool(rng, int(log_uniform(rng, 2, 40)), rng.integers(4), _load(rng), orbit=orbit), {}


def small_network(rng):
    orbit = {"rate": log_uniform(rng, 0.02, 50), "policy": rng.choice(["classical", "constant"])}
    return _loaded(_ring(rng, rng.integers(2, 4), 6, orbit=orbit), _load(rng)), {}


def classes(rng):
    count, node = rng.integers(2, 4), fq.Node(buffer=int(rng.integers(2, 6)), service_rates=[1, 2])
    kinds = [
        fq.CustomerClass(arrival_rate=rate, split=[rng.dirichlet([2, 2])])
        for rate in rng.dirichlet(np.full(count, 3.0))
    ]
    model = fq.Network(nodes=[node], classes=kinds, orbit={"rate": log_uniform(rng, 0.1, 10)})
    return _loaded(model, 0.8 * _load(rng)), {}


def retry_limits(rng):
    servers = int(log_uniform(rng, 1, 30))
    orbit = {"rate": log_uniform(rng, 0.1, 10), "max_retrials": int(rng.integers(1, 6))}
    node = fq.Node(buffer=servers + int(rng.integers(4)), service_rates=[1.0], servers=servers)
    model = fq.Network(nodes=[node], arrival_rate=1.2 * _load(rng) * servers, orbit=orbit)
    return model, {"precision_of": rng.choice(["sojourn_time", "delivered_time"])}


def large_pool(rng):
    servers = int(log_uniform(rng, 100, 5000))
    patience = {"abandonment_rate": 0.5} if rng.random() < 0.5 else {}
    node = fq.Node(buffer=servers + 50, service_rates=[1.0], servers=servers, **patience)
    orbit = {"rate": log_uniform(rng, 0.1, 10), "persistence": rng.choice([0.7, 1.0])}
    return fq.Network(nodes=[node], arrival_rate=rng.uniform(0.8, 0.98) * servers, orbit=orbit), {}


def one_customer(rng):
    """Measures that need the chain of a tagged customer."""
    orbit = {"rate": log_uniform(rng, 0.2, 5), "persistence": 0.8}
    model = _ring(rng, rng.integers(1, 3), 5, orbit=orbit)
    asked = rng.choice(["delivered_time", "waiting_time", "quantiles.1.sojourn_time"])
    return model.with_values({"arrival_rate": rng.uniform(0.4, 1.2)}), {"precision_of": asked}


def sources(rng):
    size = rng.integers(6, 19)
    model = fq.FiniteSource(
        request_rates=log_uniform(rng, 0.3, 1.5, size) / size,
        service_rates=log_uniform(rng, 0.5, 2, size),
        retrial_rates=log_uniform(rng, 0.1, 10) * log_uniform(rng, 0.5, 2, size),
    )
    return model, {}


def any_network(rng):
    return random_model(int(rng.integers(10**6))), {}


def any_features(rng):
    features = catalog.EXACT_CHAIN.scopes[0].features
    return random_draw(rng, (fq.Network, fq.Tandem, fq.RetrialQueue), features).model, {}


KINDS = (
    phases,
    phases_with_orbit,
    small_network,
    classes,
    retry_limits,
    large_pool,
    one_customer,
    any_network,
    any_features,
    sources,
)


def request(seed):
    """The name of its kind, a model, and the options of `solve`."""
    rng, kind = np.random.default_rng([3, seed]), KINDS[seed % len(KINDS)]
    model, options = kind(rng)
    precision = rng.choice([0.03, 0.01, 0.01, 0.003])
    return kind.__name__, model, {"precision_of": "sojourn_time", "precision": precision} | options
