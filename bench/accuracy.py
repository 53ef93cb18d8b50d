"""Seeded random retrial networks, and their true sojourn times."""

import numpy as np

import fastqn as fq
from fastqn._engines.exact.small_network import size_problem
from fastqn._models.usage import log_phases

LOADS = (0.3, 0.5, 0.7, 0.8, 0.9, 0.95)
NETWORKS = 300


def random_network(seed):
    """One to forty unlike nodes; a quarter have a single entry, and a fifth a constant orbit."""
    rng = np.random.default_rng([9, seed])
    size, queues = int(rng.choice([1, 2, 3, 5, 8, 15, 40])), int(rng.choice([1, 2, 4]))
    nodes = fq.NodeArray(
        buffer=np.ceil(rng.choice([2, 5, 10, 16]) * rng.uniform(0.6, 1.4, size)),
        service_rates=rng.uniform(0.6, 1.6, (size, queues)),
        servers=rng.choice([1, 1, 1, 3]),
    )
    shape, leave = rng.choice(["complete", "ring", "random", "none"]), rng.uniform(0.3, 0.8)
    routing = None
    if shape != "none" and (size > 1 or shape == "complete"):
        degree = {"degree": min(2, size - 1), "seed": seed} if shape == "random" else {}
        routing = fq.Topology(topology=str(shape), exit=leave, **degree)
    entry = np.eye(size)[0] if rng.random() < 0.25 else rng.dirichlet(np.full(size, 8.0))
    model = fq.Network(nodes=nodes, arrival_rate=1, entry=entry, routing=routing, orbit={"rate": 1})
    orbit = {"rate": 10 ** rng.uniform(-1.3, 0.7)}
    if rng.random() < 0.2:
        orbit = {
            "rate": rng.uniform(0.3, 3) * fq.stability(model).max_arrival_rate,
            "policy": "constant",
        }
    return model.with_values({"orbit": orbit})


def case(seed):
    """The network at its share of its true limit, that share, and its true sojourn time."""
    model, load = random_network(seed), LOADS[seed % len(LOADS)]
    small = log_phases(model._flat) < np.log(700) and not size_problem(model._flat, dense=True)
    found = fq.stability(model, "exact" if small else "decomposition")
    if found.basis != "exact":
        near = model.with_values({"arrival_rate": 0.9 * found.max_arrival_rate})
        precision = 0.005 if load > 0.85 else 0.02
        found = fq.stability(near, "simulation", precision=precision, seed=seed, progress=False)
    model = model.with_values({"arrival_rate": load * found.max_arrival_rate})
    if small:
        return model, load, fq.solve(model, "exact", tolerance=1e-6).sojourn_time
    simulated = fq.simulate(model, precision=0.008, customers=1e8, seed=seed, progress=False)
    return model, load, simulated.sojourn_time.mean
