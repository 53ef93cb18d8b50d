"""The jobs of the other benchmarks, through public names alone, so that any release can run them.

As a script, it runs the job named on each line of its input, and answers with a line of JSON.
"""

import json
import sys
import time
from functools import lru_cache, partial
from pathlib import Path

# The checkout comes last, so that `fastqn` is the one that this interpreter has installed.
sys.path.append(str(Path(__file__).parents[1]))

import numpy as np

import fastqn as fq
from bench import models, release_sweeps
from tests.reference.rare_models import MODELS as RARE

QUIET = {"progress": False}
WEIBULL = {"interarrival": {"dist": "weibull", "shape": 2}}


def example(name, values=None):
    return lambda: fq.example(name).with_values(values or {})


def sparse(size, values=None):
    return lambda: models.large_network(size, 0.8, queues=2, buffer=10).with_values(values or {})


def solved(build, method=None, **options):
    return build, lambda model: fq.solve(model, method, **options).mean_number, 1e-6


def simulated(build, seeds=1, **options):
    def run(model):
        found = (fq.simulate(model, seed=seed, **QUIET, **options) for seed in range(seeds))
        return np.mean([each[options.get("rare", "sojourn_time")].mean for each in found])

    return build, run, 0.15 if "rare" in options else 0.03


def swept(build, axes, measure="mean_number", **options):
    return build, lambda m: np.nanmean(fq.sweep(m, axes, **QUIET, **options)[measure]), 1e-6


def traced(build, duration, **options):
    return build, lambda m: fq.trace(m, duration, **QUIET, **options).orbit_size.mean.mean(), 0.03


def tandem(stages, policy):
    orbit = fq.Orbit(rate=20 if policy == "constant" else 2, policy=policy)
    model = fq.Tandem(arrival_rate=1, service_rates=np.linspace(4, 6, stages), orbit=orbit)
    return model.with_values({"arrival_rate": 0.95 * fq.stability(model, "exact").max_arrival_rate})


def agents(lines, load):
    node = fq.Node(buffer=lines, servers=2000, service_rates=[1.0], abandonment_rate=1)
    return fq.Network(nodes=[node], arrival_rate=load, orbit=fq.Orbit(rate=0.3, persistence=0.6))


def switch(loads, values):
    node = fq.Node(buffer=1000, service_rates=1.0, split=np.array(loads) / sum(loads))
    return fq.Network(nodes=[node], arrival_rate=sum(loads)).with_values(values)


def pool(servers, buffer, retrial, rates):
    changes = [
        {"at": at, "set": {"arrival_rate": r}} for at, r in zip((5, 20), rates[1:], strict=False)
    ]
    node = fq.Node(buffer=buffer, servers=servers, service_rates=[1.0])
    return fq.Network(
        nodes=[node], arrival_rate=rates[0], orbit={"rate": retrial}, schedule=changes
    )


def groups(rates, counts):
    return fq.FiniteSource(request_rates=rates, service_rates=2, retrial_rates=0.4, counts=counts)


def boundary(model, retrials, **options):
    axes = {"retrial_rate": retrials, "service_rate": [1.0, 20.0]}
    found = fq.stability_map(model, axes, **QUIET, **options)
    return found["simulation" if options else "exact"].value.mean()


def analytic_jobs():
    symmetric, loads = example("symmetric"), np.random.default_rng(1).uniform(0.1, 1.0, 64)
    yield "solve symmetric", solved(symmetric)
    yield "log_normalization", (lambda: loads, lambda own: fq.log_normalization(own, 1000), 1e-9)
    for name in "symmetric", "ring", "tandem":
        loaded = partial(lambda own: models.at_load(fq.example(own), 0.95), name)
        yield f"refined {name}", solved(loaded, "refined")
    for stages, policy in (8, "constant"), (8, "classical"), (11, "constant"), (10, "classical"):
        yield f"exact, {stages} queues, {policy}", solved(partial(tandem, stages, policy), "exact")
    for name, build in ("5", symmetric), ("1,000", partial(models.large_network, 1000)):
        yield (
            f"sensitivities, {name} nodes",
            (build, lambda m: fq.sensitivities(m).arrival_rate, 1e-6),
        )
    for size in 10**4, 10**5, 10**6:
        yield f"{size:,} nodes", solved(partial(models.large_network, size))
    for count in 10, 30, 100:
        for name, orbit in ("losses", None), ("retrials", fq.Orbit(rate=1.0)):
            yield (
                f"{count} classes, {name}",
                solved(partial(models.many_classes, 1000, count, orbit)),
            )
    complete = fq.Topology(topology="complete", exit=0.5)
    for size in 100, 1000:
        dense = partial(models.large_network, size, 0.7, complete, queues=2, buffer=10)
        yield f"substitution, {size:,} dense nodes", solved(dense, algorithm="substitution")
    for size in 16, 20:
        yield f"{size} unlike sources", solved(partial(models.unlike_sources, size))
    yield "three groups of 50", solved(partial(groups, [0.005, 0.01, 0.02], 50))
    yield "one group of 100,000", solved(partial(groups, [0.9e-5], 100_000))
    for lines, load in (2100, 2000), (2200, 2200), (4000, 2200):
        yield f"exact, {lines:,} lines", solved(partial(agents, lines, load), "exact")
    cold = np.linspace(0.4, 0.8, 31)
    for name, ports, values in [
        ("limits of 100", [0.9, *cold], {"nodes.queue_limits": 100}),
        ("a hot port", [1.5, *cold], {"nodes.queue_limits": 500}),
        ("all ports hot", [0.4, *cold + 0.8], {"nodes.queue_limits": 900}),
        ("reservations", [1.5, *cold], {"nodes.queue_limits": 300, "nodes.reserved": 8}),
        ("limits and retrials", [0.9, *cold], {"nodes.queue_limits": 100, "orbit": {"rate": 0.1}}),
    ]:
        yield f"switch, {name}", solved(partial(switch, ports, values))
    exact = partial(boundary, retrials=np.linspace(0.1, 10, 500))
    yield "exact boundary", (example("weibull-queue"), exact, 1e-6)


def simulation_jobs():
    symmetric, losses = example("symmetric"), example("symmetric", {"orbit": None})
    for name, build, precision, customers in [
        ("symmetric at 4.1", example("symmetric", {"arrival_rate": 4.1}), 0.001, 3e7),
        ("losses", losses, 0.001, 1e7),
        ("Weibull arrivals", example("symmetric", WEIBULL), 0.005, 5e6),
        ("100 nodes", sparse(100), 0.005, 4e6),
        ("100 nodes, Weibull arrivals", sparse(100, WEIBULL), 0.005, 2e6),
    ]:
        yield f"{name}, to {precision:.1%}", simulated(build, 4, precision=precision)
        yield f"{name}, {customers:,.0f} customers", simulated(build, customers=customers)
    yield "no control variates", simulated(symmetric, customers=3e7, control_variates=False)
    yield "1,000 nodes", simulated(sparse(1000), customers=5e6)
    clockwork = example("symmetric", {"interarrival": "deterministic"})
    yield "events", simulated(clockwork, customers=3e6)
    yield "events on two cores", simulated(clockwork, customers=1e7, n_jobs=2)
    yield "lanes on two cores", simulated(symmetric, customers=1e8, n_jobs=2)
    near = example("symmetric", {"arrival_rate": 4.3})
    yield "auto", (near, lambda m: fq.solve(m, "auto", seed=1).mean_number, 0.03)
    full = partial(fq.load, release_sweeps.CASES / "nearly-full.toml")
    yield "a queue at 99%", simulated(full, 4, precision=0.02)
    sources = partial(models.unlike_sources(5000).with_values, {"request_rates": 0.01})
    yield "5,000 sources", simulated(sources, customers=2e6)
    small = {"nodes.api.servers": 3, "nodes.database.servers": 3, "nodes.buffer": 12}
    for name, values in [
        ("as shipped", {}),
        ("in a storm", {"arrival_rate": 1200}),
        ("small pools", small | {"timeout": 0.03, "arrival_rate": 170}),
    ]:
        yield f"grpc-service, {name}", simulated(example("grpc-service", values), customers=1e6)
    yield "redials", simulated(example("redials"), customers=1e7)
    for name in "line with feedback", "dynamic threshold", "Erlang service":
        build = partial(lambda own: RARE[own][0], name)
        yield f"splitting, {name}", simulated(build, 6, rare="loss_probability", precision=0.1)
    values = {"interarrival.shape": 3, "arrival_rate": 1.1198, "service": "deterministic"}
    by_runs = partial(boundary, retrials=np.geomspace(0.3, 10, 8), precision=0.005, seed=1)
    yield "simulated boundary", (example("weibull-queue", values), by_runs, 0.02)
    for spike in (2, 4, 0.5, [1.2, 3.0, 1.0]), (20, 25, 0.2, [15, 24, 12]):
        for name, measures in ("the orbit", "orbit_size"), ("every measure", None):
            job = traced(partial(pool, *spike), 60, paths=10_000, seed=1, measures=measures)
            yield f"trace of {name}, {spike[0]} servers", job
    for *values, orbit in (100, 124, 0.2, [90], 776), (4, 9, 0.005, [2], 9976):
        options = {"method": "exact", "tolerance": 1e-12, "orbit_size": orbit, "level": 10**6}
        yield (
            f"exact trace, {values[0]} servers",
            traced(partial(pool, *values), 10, points=11, **options),
        )


def sweep_jobs():
    symmetric = example("symmetric")
    yield "sweep of loads", swept(symmetric, {"arrival_rate": np.linspace(0.23, 4.5, 200_000)})
    for name in release_sweeps.JOBS:
        points = 400 if "refined" in name or "loop" in name else 40_000
        yield (
            f"sweep, {name}",
            (tuple, lambda _, n=name, p=points: release_sweeps.run(n, p)[1], 1e-6),
        )
    region = {"nodes.service_rates": np.linspace(0.5, 2, 1000), "nodes.buffer": range(1, 1001)}
    yield (
        "a region of 1,000 × 1,000",
        swept(symmetric, region, "max_arrival_rate", task="stability"),
    )
    limits = {"nodes.queue_limits": range(8, 65), "arrival_rate": np.linspace(1, 8, 100)}
    yield "sweep of hot-port", swept(example("hot-port"), limits)
    day = {"arrival_rate": 10 + 12 * np.sin(np.linspace(0, np.pi, 48))}
    search = {
        "task": "optimize",
        "vary": "nodes.servers",
        "target": {"nodes.service_level": ">=0.8"},
    }
    for name, values in [
        ("redials", {}),
        ("abandonment", {"orbit": None}),
        ("neither", {"orbit": None, "nodes.abandonment_rate": 0}),
    ]:
        centre = example("redials", {"nodes.buffer": 500, **values})
        yield f"staffing, {name}", swept(centre, day, "nodes.servers", **search)


# By name: what builds the model, what runs the job and gives a number, and that number's tolerance.
JOBS = dict([*analytic_jobs(), *simulation_jobs(), *sweep_jobs()])


def serve():
    built = lru_cache(maxsize=1)(lambda name: JOBS[name][0]())
    for line in sys.stdin:
        name, times, began = line.strip(), [], time.perf_counter()
        model = built(name)
        while not times or time.perf_counter() - began < 0.1:
            start, value = time.perf_counter(), JOBS[name][1](model)
            times.append(time.perf_counter() - start)
        print(json.dumps([min(times), float(value)]), flush=True)


if __name__ == "__main__":
    serve()
