"""Models whose exact answers are known, and how often a simulation's intervals hold them."""

from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

import fastqn as fq
from tests.reference import chain

SMALL = Path(__file__).parents[1] / "cases" / "small.toml"


def classical_queue(load, retrial_rate=0.5, service=None, second_moment=2.0, **options):
    """The M/G/1 retrial queue with mean service 1 (Falin and Templeton)."""
    model = fq.RetrialQueue(
        arrival_rate=load,
        service_rate=1,
        retrial_rate=retrial_rate,
        policy="classical",
        service=service,
    )
    wait = load * (second_moment / 2 + 1 / retrial_rate) / (1 - load)
    truth = {
        "sojourn_time": 1 + wait,
        "orbit_size": load * wait,
        "throughput": load,
        "retrials_per_customer": retrial_rate * wait,
        "queues.utilization": load,
    }
    return model, truth, options


def small_network(share, values=None, **options):
    model = fq.load(SMALL)
    rate = share * fq.stability(model).max_arrival_rate
    model = model.with_values({"arrival_rate": rate, **(values or {})})
    truth = chain.solve(model, largest_orbit=60 if share < 0.7 else 700)
    # These are the same in every run.
    constant = ["loss_probability"] if model.orbit else ["orbit_size", "retrials_per_customer"]
    for path in [*constant, "queues.mean_time", "nodes.mean_time"]:
        del truth[path]
    return model, truth, options


def two_classes(**options):
    """Classes that differ only in name, so that each has the sojourn time of the whole."""
    model, truth, _ = small_network(0.8)
    routes = {"entry": model.entry, "routing": model.routing}
    kinds = [{"arrival_rate": share * model.arrival_rate, **routes} for share in (0.2, 0.8)]
    truth = {path: truth[path] for path in ("sojourn_time", "orbit_size", "nodes.blocking")}
    model = fq.Network(nodes=model.nodes, orbit=model.orbit, classes=kinds)
    return model, truth | {"classes.sojourn_time": truth["sojourn_time"]}, options


def erlang_pool(service, servers, load, **options):
    """A pool with no waiting room. Erlang's formula holds for any service time."""
    node = fq.Node(buffer=servers, servers=servers, service_rates=[1.0], service=service)
    loss = stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)
    truth = {"loss_probability": loss, "sojourn_time": 1 - loss}
    return fq.Network(nodes=[node], arrival_rate=load), truth, options


def long_tailed_pool(service=None):
    return erlang_pool(service or {"dist": "lognormal", "cv": 2}, 1000, 980)


SHORT, LONG = {"customers": 100_000}, {"customers": 1_000_000}
SETTINGS = {
    "M/M/1 retrial, 30%": partial(classical_queue, 0.3, **SHORT),
    "M/M/1 retrial, 90%": partial(classical_queue, 0.9, **SHORT),
    "M/M/1 retrial, 95%": partial(classical_queue, 0.95, **LONG),
    "M/M/1 retrial, 90%, to a precision": partial(classical_queue, 0.9, precision=0.02),
    "M/D/1 retrial, 30%": partial(classical_queue, 0.3, 0.5, "deterministic", 1.0, **SHORT),
    "M/D/1 retrial, 90%": partial(classical_queue, 0.9, 0.5, "deterministic", 1.0, **SHORT),
    "M/E3/1 retrial, 90%": partial(
        classical_queue, 0.9, 0.5, {"dist": "erlang", "shape": 3}, 4 / 3, **SHORT
    ),
    "M/H2/1 retrial, 70%": partial(
        classical_queue, 0.7, 0.5, {"dist": "hyperexponential", "cv": 2}, 5.0, **SHORT
    ),
    "M/E3/1 retrial, 20%": partial(
        classical_queue, 0.2, 0.5, {"dist": "erlang", "shape": 3}, 4 / 3, **SHORT
    ),
    "M/U/1 retrial, 90%": partial(classical_queue, 0.9, 0.5, "uniform", 4 / 3, **SHORT),
    "M/H2/20/20": partial(erlang_pool, {"dist": "hyperexponential", "cv": 3}, 20, 16, **SHORT),
    "Two nodes, 10%": partial(small_network, 0.1, **SHORT),
    "Two nodes, 60%, 5,000 customers": partial(small_network, 0.6, customers=5000),
    "Two nodes, 80%, to a precision": partial(small_network, 0.8, precision=0.001),
    "Two nodes, 80%, two classes": partial(two_classes, **SHORT),
    "Two nodes, 30%": partial(small_network, 0.3, **SHORT),
    "Two nodes, 90%": partial(small_network, 0.9, **SHORT),
    "Two nodes, 95%": partial(small_network, 0.95, **LONG),
    "Two nodes with losses": partial(small_network, 0.6, {"orbit": None}, **SHORT),
    "M/G/1000/1000, lognormal": long_tailed_pool,
    "M/G/1000/1000, Weibull": partial(long_tailed_pool, {"dist": "weibull", "shape": 0.5}),
}


def coverage(model, truth, seeds, **options):
    """For each measure, the share of seeds whose interval holds its true value."""
    hits = {path: [] for path in truth}
    for seed in seeds:
        found = fq.simulate(model, seed=seed, progress=False, **options)
        for path, value in truth.items():
            hits[path].append(
                np.atleast_1d((found[path].low <= value) & (value <= found[path].high))
            )
    return {path: np.mean(held, axis=0) for path, held in hits.items()}
