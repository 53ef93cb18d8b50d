"""Simulations that any release can run. As a script, it times the named one and prints JSON."""

import json
import sys
import time
from pathlib import Path

import fastqn as fq

CASES = Path(__file__).parents[1] / "tests" / "cases"
LOGNORMAL = {"dist": "lognormal", "cv": 1}


def example(name, **values):
    return lambda: fq.example(name).with_values(values)


def many_nodes(count, service=None):
    node = fq.Node(buffer=10, service_rates=[1.0, 1.5], count=count, service=service)
    routing = fq.Topology(topology="random", exit=0.5, degree=10, seed=0)
    orbit = fq.Orbit(rate=0.1)
    return lambda: fq.Network(nodes=[node], arrival_rate=0.7 * count, routing=routing, orbit=orbit)


def fast_retrials():
    return fq.RetrialQueue(arrival_rate=0.8, service_rate=1, retrial_rate=100, policy="classical")


def served(service):
    return lambda: fq.example("symmetric").with_values({"nodes.service": service})


def crossing():
    # At its own load this example falls into a retry storm in some long runs.
    model = fq.example("crossing")
    return model.with_values({"arrival_rate": 0.9 * sum(c.arrival_rate for c in model.classes)})


# The model, the options of `simulate`, and the lead wanted over release 0.1.0.
JOBS = {
    "symmetric at 4.1, to 0.1%": (example("symmetric", arrival_rate=4.1), {"precision": 1e-3}, 30),
    "uneven, to 0.2%": (lambda: fq.load(CASES / "uneven.toml"), {"precision": 0.002}, 15),
    "symmetric at 1, to 0.1%": (example("symmetric", arrival_rate=1), {"precision": 1e-3}, 0.9),
    "30 nodes, to 0.3%": (many_nodes(30), {"precision": 0.003}, 0.9),
    "100 nodes": (many_nodes(100), {"customers": 4e6}, 0.9),
    "1,000 nodes": (many_nodes(1000), {"customers": 4e6}, 0.9),
    "symmetric": (example("symmetric"), {"customers": 3e7}, 0.9),
    "fast retrials": (fast_retrials, {"customers": 5e5}, 10),
    "losses": (example("symmetric", orbit=None), {"customers": 4e6}, 3),
    "crossing": (crossing, {"customers": 2e6}, 2),
    "fat-tree": (example("fat-tree"), {"customers": 1e6}, 1.4),
    "quantiles": (example("symmetric"), {"customers": 2e6, "tails": True}, 2),
    "lognormal service": (served(LOGNORMAL), {"customers": 2e6}, 1.4),
    "Erlang service, to 0.3%": (served({"dist": "erlang", "shape": 3}), {"precision": 0.003}, 1.4),
    "deterministic service": (served("deterministic"), {"customers": 2e6}, 1.4),
    "fast retrials, deterministic service": (
        lambda: fast_retrials().with_values({"service": "deterministic"}),
        {"customers": 2e5},
        10,
    ),
    "fast retrials, quantiles": (fast_retrials, {"customers": 2e5, "tails": True}, 10),
    "100 nodes, lognormal service": (many_nodes(100, LOGNORMAL), {"customers": 1e6}, 1.4),
}


def measure(name):
    build, options, _ = JOBS[name]
    model, times = build(), []
    fq.simulate(model, customers=1000, tails=options.get("tails", False), seed=0, progress=False)
    for seed in range(3):
        began = time.perf_counter()
        found = fq.simulate(model, seed=seed, progress=False, **options)
        times.append(time.perf_counter() - began)
    # The length of a run to a precision depends on its seed.
    seconds = sum(times) / len(times) if "precision" in options else min(times)
    estimate = found.sojourn_time
    return {"seconds": seconds, "mean": estimate.mean, "width": estimate.high - estimate.low}


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
